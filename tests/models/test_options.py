"""An option of a model changes what it names, and nothing else."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from model_table import COLOUR, GREY, MODELS, SHAKE, make, noisy, plain
from reference import psnr
from torch.testing import assert_close

from torchpd import LearnedSteps, PrimalDualSolver, models
from torchpd.operators import Blur

SMALL = GREY[..., :32, :32]


@pytest.mark.parametrize("name", MODELS)
def test_learnable_and_untrained_steps_start_at_the_plain_model(name):
    model, inputs = make(name, PrimalDualSolver(3, None, "diagonal", compile=False))
    solver = PrimalDualSolver(3, None, LearnedSteps(3), compile=False)
    assert_close(make(name, solver, learnable=True)[0](*inputs), model(*inputs))


def test_learnable_counts_take_the_default_steps_and_get_their_gradient():
    f, kernel = torch.poisson(200 * SMALL).double(), torch.eye(3).double() / 3
    usual, learnable = (
        plain(models.Deconvolve(None, "poisson", learnable=b)) for b in (False, True)
    )
    assert_close(found := learnable.double()(f, kernel), usual(f, kernel))
    (slope,) = torch.autograd.grad(found.square().sum(), learnable.log_gain)
    usual.strength = 1 + 1e-6
    change = usual(f, kernel).square().sum() - found.square().sum()
    assert_close(slope, change / 1e-6, rtol=1e-3, atol=0)


def test_a_subclass_is_its_parent():
    class Mine(models.Denoise):
        pass

    f, mine, parent = noisy(SMALL, 0.1), plain(Mine()), plain(models.Denoise())
    mine.strength = parent.strength = 4
    assert torch.equal(mine(f), parent(f))
    assert mine(f[:0]).shape == f[:0].shape
    with pytest.raises(ValueError, match="fidelity"):
        mine.fidelity = "l3"


def test_assigning_each_setting_to_itself_changes_nothing():
    model, f = plain(models.Deconvolve()), noisy(Blur(SHAKE)(SMALL), 0.01)
    before = model(f, SHAKE)
    for thing in (model, model.solver):
        for name in [name for name in (*vars(thing), *thing._modules) if name[0] != "_"]:
            setattr(thing, name, getattr(thing, name))
    assert torch.equal(model(f, SHAKE), before)
    model.solver.tol = 1e-2
    assert not torch.equal(model(f, SHAKE), before)


def test_learned_weights_need_not_count_the_constraint_of_a_clipped_highlight():
    solver = PrimalDualSolver(3, None, LearnedSteps(3, terms=2), compile=False)
    f = Blur(SHAKE)(3 * GREY).clamp(max=1)
    models.Deconvolve(0.01, solver=solver)(f, SHAKE).sum().backward()
    assert solver.steps.log_weights.grad.any(0).all()


@pytest.mark.parametrize("regularizer", ["tv", "learned"])
def test_a_given_noise_spares_a_texture_that_looks_like_noise(regularizer):
    texture = 0.5 + 0.1 * torch.randn(1, 1, 32, 32)
    f = noisy(texture, 0.005)
    found = plain(models.Denoise(regularizer=regularizer, noise=0.005))(f)
    assert psnr(found, texture) > psnr(f, texture) - 2 > 40


@pytest.mark.parametrize(
    ("kind", "camera", "others"),
    [
        (models.Denoise, torch.clone, []),
        (models.Deconvolve, Blur(SHAKE), [SHAKE]),
        (
            partial(models.Deconvolve, gamma=2.2),
            lambda x: Blur(SHAKE)(x**2.2) ** (1 / 2.2),
            [SHAKE],
        ),
        (partial(models.BlindDeconvolve, regularizer="tv"), Blur(SHAKE), [SHAKE]),
        (partial(models.SuperResolve, 2), partial(F.avg_pool2d, kernel_size=2), []),
    ],
)
def test_the_true_noise_does_as_well_as_the_estimate_and_is_per_sample(kind, camera, others):
    f = noisy(camera(GREY), 0.03)
    both = plain(kind(noise=torch.tensor([0.03, 0.2])))(f.repeat(2, 1, 1, 1), *others)
    assert psnr(both[:1], GREY) > psnr(plain(kind())(f, *others), GREY) - 0.5
    assert psnr(both[1:], GREY) < psnr(both[:1], GREY) - 1


def test_the_noise_of_integers_is_in_their_units_or_a_share_of_white():
    f = (255 * noisy(SMALL, 0.1)).clamp(0, 255).byte()
    expected = plain(models.Denoise(noise=0.1))(f / 255)
    for noise in (25.5, 0.1):
        assert_close(plain(models.Denoise(noise=noise))(f), expected)
    with pytest.raises(ValueError, match="one per sample"):
        models.Denoise(noise=torch.ones(3))(f)


def test_a_denoiser_is_told_the_noise_that_was_found():
    told, f = [], noisy(COLOUR, 0.05).repeat(2, 1, 1, 1)

    def denoiser(image, sigma):
        told.append(sigma)
        return image / 2

    assert torch.equal(models.Denoise(regularizer=denoiser)(f), f / 2)
    assert_close(torch.cat(told), torch.full((2, 1, 1, 1), 0.05), rtol=0.15, atol=0)
    with pytest.raises(ValueError, match=r"\(image, sigma\)"):
        models.Denoise(regularizer=torch.nn.Identity())


@pytest.mark.parametrize("task", ["blur", "holes", "samples", "outliers"])
def test_a_good_denoiser_beats_the_convex_default(task):
    x = GREY
    kind, given = {
        "blur": (models.Deconvolve, [noisy(Blur(SHAKE)(x), 0.01), SHAKE]),
        "holes": (models.Inpaint, [x, torch.rand(64, 64) < 0.5]),
        "samples": (partial(models.SuperResolve, 2), [F.avg_pool2d(x, 2)]),
        "outliers": (
            partial(models.Denoise, None, "huber"),
            [noisy(x, 0.05).where(torch.rand_like(x) > 0.02, 1)],
        ),
    }[task]
    found = plain(kind(regularizer=models.LearnedPrior().denoise))(*given)
    assert psnr(found, x) > psnr(plain(kind())(*given), x) + 0.2


def test_a_denoiser_that_is_a_module_moves_trains_and_takes_volumes_in_tiles():
    class Smoother(torch.nn.Conv3d):
        def forward(self, image, sigma):
            return image + sigma * super().forward(image)

    model = models.Denoise(None, "l2", Smoother(1, 1, 3, padding=1), 3, noise=0.1).double()
    whole = model(f := torch.rand(4, 8, 200).double())
    whole.sum().backward()
    assert model.regularizer.weight.grad.any()
    model.memory = 120 * f.nbytes * 0.7
    assert_close(model(f), whole)
