"""A sample's answer does not depend on the rest of its batch, however unlike that is."""

from functools import partial

import pytest
import torch
from cases import u
from energies import Draw
from model_table import MODELS, noisy, photo, plain
from reference import gaussian
from torch.testing import assert_close

from torchpd import PrimalDualSolver, Variable, models
from torchpd.operators import Blur
from torchpd.terms import TV, NonNegative, SquaredL2

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("ignore::torchpd.ConvergenceWarning"),
]
SCENE, STREAK, GAUSSIAN = photo(size=36), torch.eye(7) / 7, gaussian(9, 1.5).float()
KNOWN = torch.arange(36 * 36).reshape(36, 36) % 7 > 2


def one_image(model, *others):
    return lambda f: model(f, *others)


def two_views(model):
    return lambda f: model(f, f.roll(-1, -1))


def burst(model):
    return lambda f: model(torch.stack([f.roll(1, -1), f], 1))


def segments(model):
    return lambda f: model(models.costs_from_means(f, [0.1, 0.5, 0.8]))


# name: (model, its call on a batch of images, the blur in those)
CALLS = {
    "Denoise": (models.Denoise, one_image, None),
    "Denoise poisson": (partial(models.Denoise, None, "poisson", "roughness"), one_image, None),
    "Denoise learned": (partial(models.Denoise, regularizer="learned"), one_image, None),
    **{
        f"Deconvolve {name}": (partial(models.Deconvolve, **options), one_image, kernel)
        for name, options, kernel in [
            ("streak", {}, STREAK),
            ("Gaussian", {}, GAUSSIAN),
            ("reflect l1", {"boundary": "reflect", "fidelity": "l1"}, STREAK),
            ("poisson", {"fidelity": "poisson"}, GAUSSIAN),
            ("learned", {"regularizer": "learned"}, STREAK),
        ]
    },
    "BlindDeconvolve": (partial(models.BlindDeconvolve, regularizer="tv"), one_image, None),
    "Inpaint": (models.Inpaint, lambda model: one_image(model, KNOWN), None),
    "SuperResolve": (partial(models.SuperResolve, 2), one_image, None),
    "MultiFrameSuperResolve": (partial(models.MultiFrameSuperResolve, 2), burst, None),
    "OpticalFlow": (models.OpticalFlow, two_views, None),
    "Stereo": (partial(models.Stereo, 4), two_views, None),
    "Segment": (models.Segment, segments, None),
}


def test_the_table_has_every_model():
    def kinds(table):
        return {getattr(build, "func", build) for build, *_ in table.values()}

    assert kinds(CALLS) == kinds(MODELS)


@pytest.mark.parametrize("name", CALLS)
def test_a_model_treats_each_image_as_if_it_were_alone(name):
    build, calling, kernel = CALLS[name]
    f = noisy(SCENE, 0.05) if kernel is None else noisy(Blur(kernel)(SCENE), 0.01)
    # Only the fused path takes a small blur without FFTs, which changes the steps.
    model = build() if "Deconvolve" in name else plain(build())
    call = calling(model) if kernel is None else calling(model, kernel)
    clipped, holed = (2 * f).clamp(max=1), f.masked_fill(~KNOWN, torch.nan)
    grainy, bright = noisy(0.5 + 0 * f, 0.3), 3e4 + 1e4 * f.flip(-1)
    together = call(torch.cat([f, clipped, holed, grainy, bright, 0 * f, torch.nan * f]))
    for found, image in zip(together, (f, clipped), strict=False):
        assert (found - call(image)[0]).square().mean().sqrt() < 1e-5


@pytest.mark.parametrize("steps", ["auto", "circulant"])
def test_an_empty_mask_leaves_the_steps_as_they_are_without_its_variable(steps):
    f, excess = Blur(STREAK)(SCENE).repeat(2, 1, 1, 1), Variable("excess")
    mask = torch.stack([f[0] < 0, f[1] > 0.5]).float()
    solver, residual = PrimalDualSolver(12, None, steps), Blur(STREAK, "circular") @ u - f
    masked = TV(residual - mask * excess) + NonNegative(excess) + SquaredL2(u - f, 0.1)
    expected = solver(TV(residual) + SquaredL2(u - f, 0.1), f)
    assert_close(solver(masked, {"u": f, "excess": 0 * f})["u"][0], expected[0])


@pytest.mark.parametrize("seed", range(16))
def test_a_random_energy_ends_as_it_does_alone(seed):
    draw = Draw(seed)

    def solved(f, weights):
        terms = draw.terms(f, torch.tensor(weights, dtype=draw.dtype), draw.scale, draw.offset)
        start = torch.zeros(len(f), *draw.truth.shape[1:], dtype=draw.dtype)
        return draw.solver(150, compile=False).solve(sum(terms), {"u": start})

    f, weight = draw.stored, draw.weight
    alone = solved(f, [weight])
    batch = solved(torch.cat([f, 0 * f, 300 * f.flip(-1), torch.nan * f]), [weight, 1, 1e-3, 1])
    assert batch.status[0] == alone.status[0]
    if draw.domain == "vector" or draw.operator == "rays":
        # The rounding of a matrix product depends on the batch, and a bad condition magnifies it.
        assert_close(
            *(draw.error({"u": s.x["u"][:1]}) for s in (batch, alone)), rtol=0.5, atol=1e-4
        )
    else:
        assert batch.iterations[0] == alone.iterations[0]
        assert_close(batch.x["u"][:1], alone.x["u"], rtol=1e-5, atol=1e-5 * draw.scale)
