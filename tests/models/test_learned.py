"""The learned regulariser: that it is the energy it claims, and that it beats the plain ones."""

from functools import partial
from importlib import resources

import pytest
import skimage.data
import torch
import torch.nn.functional as F
from cases import u
from model_table import photo, plain
from reference import gaussian, psnr, rand
from torch.testing import assert_close

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver, models
from torchpd.models.regularizer import frame, network, situations
from torchpd.operators import Blur, Fourier
from torchpd.terms import TV, SquaredL2

GREY = photo(size=64)
COLOUR = torch.tensor(skimage.data.astronaut()[None, 90:138, 180:228]).permute(0, 3, 1, 2) / 255
KERNEL, GRAIN = torch.eye(7) / 7, Blur(gaussian(5, 0.7).float())


def noisy(x, sigma):
    return x + sigma * torch.randn_like(x)


def burst(x):
    views = [x.roll(shift, (2, 3)) for shift in ((0, 1), (0, 0), (1, 0))]
    return (noisy(torch.stack([F.avg_pool2d(view, 2) for view in views], 1), 0.02),)


# name: (model, its inputs for a scene)
TASKS = {
    "faint noise": (models.Denoise, lambda x: (noisy(x, 0.03),)),
    "strong noise": (models.Denoise, lambda x: (noisy(x, 0.2),)),
    "grain": (models.Denoise, lambda x: (x + 0.1 * GRAIN(torch.randn_like(x)),)),
    "counts": (
        partial(models.Denoise, fidelity="poisson"),
        lambda x: (torch.poisson(60 * x) / 60,),
    ),
    "blur": (models.Deconvolve, lambda x: (noisy(Blur(KERNEL)(x), 0.01), KERNEL)),
    "holes": (models.Inpaint, lambda x: (x, torch.rand(x.shape[2:]) < 0.3)),
    "one frame": (partial(models.SuperResolve, 2), lambda x: (F.avg_pool2d(x, 2),)),
    "burst": (partial(models.MultiFrameSuperResolve, 2), burst),
}


def ridges_of(guide):
    level = torch.full((len(guide),), 0.1).to(guide)
    return models.LearnedRegularizer().network(
        guide, situations.noisy(level, 2 * level, 1 + level), 1
    )


@pytest.mark.parametrize("scene", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("name", TASKS)
def test_it_beats_the_default(name, scene):
    kind, inputs = TASKS[name][0], TASKS[name][1](scene)
    learned, default = (
        plain(kind(**options))(*inputs) for options in ({"regularizer": "learned"}, {})
    )
    assert psnr(learned, scene) > psnr(default, scene) + 0.2
    assert not learned.requires_grad


@pytest.mark.parametrize("fidelity", ["l1", "huber"])
@pytest.mark.parametrize("kernel", [None, gaussian(5, 1.0).float()])
def test_outliers_do_not_pass_for_detail(kernel, fidelity):
    f = noisy(GREY if kernel is None else Blur(kernel)(GREY), 0.02)
    f = torch.where(torch.rand_like(f) < 0.02, 1, f)
    kind, more = (models.Denoise, []) if kernel is None else (models.Deconvolve, [kernel])
    found = plain(kind(None, fidelity, "learned"))(f, *more)
    assert psnr(found, GREY) > psnr(f, GREY) + 4


@pytest.mark.parametrize("name", ["faint noise", "blur", "holes", "one frame"])
def test_it_follows_the_range_and_keeps_samples_apart(name):
    kind, (first, *others) = TASKS[name][0], TASKS[name][1](GREY[..., :16, :20].double())
    model = plain(kind(regularizer="learned"))
    both = model(torch.cat([first, 1000 * first.flip(-1)]), *others)
    assert_close(both[:1], model(first, *others))
    assert_close(both[1:] / 1000, model(first.flip(-1), *others))


@pytest.mark.parametrize("name", ["faint noise", "blur", "holes", "one frame", "burst"])
def test_a_constant_or_tiny_image_stays_as_it_is(name):
    kind, (first, *others) = TASKS[name][0], TASKS[name][1](GREY[..., :2, :4])
    found = plain(kind(regularizer="learned"))(torch.full_like(first, 0.3), *others)
    assert_close(found, torch.full_like(found, 0.3))


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_both_forms_are_one_energy_whose_minimiser_is_the_conic_one(channels):
    f = rand(1, channels, 4, 5)
    ridges, data = ridges_of(f), SquaredL2(u - f)
    assert_close(ridges.smooth_term(u)(f), ridges.term(u)(f))
    exact = ConicSolver()(data + ridges.term(u), f)
    found = ForwardBackwardSolver(300, None, compile=False)(data + ridges.smooth_term(u), f)
    assert_close(found, exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize("size", [(1, 1), (2, 7), (9, 8)])
def test_the_frame_has_its_adjoint_and_a_norm_of_at_most_one(size):
    x = rand(1, 3, *size)
    operator = frame._Frame(ridges_of(x).taps)
    y = torch.randn_like(operator(x))
    assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())
    matrix = operator(torch.eye(x.numel()).to(x).view(-1, *x.shape[1:])).flatten(1)
    assert torch.linalg.matrix_norm(matrix, 2) <= 1 + 1e-9


def test_strips_do_not_show(monkeypatch):
    f, model = (
        noisy(COLOUR[..., :20, :12].double(), 0.1),
        plain(models.Denoise(regularizer="learned")),
    )
    whole = model(f)
    monkeypatch.setattr(frame, "_STRIP", 100)
    monkeypatch.setattr(network, "_FEWEST_ROWS", 3)
    assert_close(model(f), whole)


def test_it_goes_on_a_users_operator():
    frequencies = torch.fft.fftfreq(64)
    mask = (torch.rand(64, 64) < 0.35) | (frequencies.hypot(frequencies[:, None]) < 0.1)
    y = mask * Fourier()(noisy(GREY, 0.01))
    data, start = SquaredL2(mask * (Fourier() @ u) - y), Fourier().adjoint(y).real
    regularizer, solver = models.LearnedRegularizer(), PrimalDualSolver(tol=1e-3, compile=False)
    found, by_tv = regularizer(data, start, noise=0.01), solver(data + TV(u, 0.002), start)
    assert psnr(found, GREY) > psnr(by_tv, GREY)
    assert psnr(solver(data + regularizer.term(u, found, 0.01), found), GREY) > psnr(by_tv, GREY)


@pytest.mark.parametrize("taps", [(1.0,), (0.1, 0.8, 0.1)])
def test_it_is_as_strong_as_a_mild_operator_needs(taps):
    A = Blur(torch.outer(*[torch.tensor(taps)] * 2))
    data = SquaredL2(A @ u - (f := noisy(A(GREY), 0.1)))
    solver = PrimalDualSolver(tol=1e-3, compile=False)
    by_tv = max(psnr(solver(data + TV(u, w), f), GREY) for w in (0.02, 0.04, 0.08))
    assert psnr(models.LearnedRegularizer()(data, f, 0.1), GREY) > by_tv + 0.5


def test_gradients_match_finite_differences_and_every_parameter_learns():
    model = plain(models.Denoise(regularizer="learned", learnable=True)).double()
    f, direction = noisy(GREY[..., :12, :12].double(), 0.1).requires_grad_(), rand(1, 1, 12, 12)
    slopes = torch.autograd.grad(model(f).square().sum(), [f, *model.parameters()])
    assert all(slope.isfinite().all() and slope.any() for slope in slopes)
    with torch.no_grad():
        above, below = (model(f + step * direction).square().sum() for step in (1e-7, -1e-7))
    assert_close((slopes[0] * direction).sum(), (above - below) / 2e-7, rtol=1e-4, atol=0)


def test_the_weights_are_small_and_a_fine_tuning_is_saved_and_not_shared():
    assert (
        len(resources.files("torchpd.models.regularizer").joinpath("weights.pt").read_bytes())
        < 200_000
    )
    tuned, fresh = (plain(models.Denoise(regularizer="learned", learnable=True)) for _ in range(2))
    f = noisy(GREY[..., :16, :16], 0.1)
    tuned.learned.network.by_stage.data += 0.1
    assert not torch.equal(tuned(f), fresh(f))
    fresh.load_state_dict(tuned.state_dict())
    assert torch.equal(tuned(f), fresh(f))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.Denoise(regularizer="learned", ndim=3), "2-D"),
        (lambda: models.Denoise(rand(8, 8), regularizer="learned")(rand(8, 8)), "per sample"),
        (lambda: models.LearnedRegularizer()(SquaredL2(u), rand(8, 8), 0.1), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
