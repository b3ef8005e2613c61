"""What holds of the models with either learned regulariser."""

import copy
from functools import partial
from importlib import resources

import pytest
import torch
import torch.nn.functional as F
from cases import u
from model_table import COLOUR, GREY, learned, noisy, plain
from reference import gaussian, psnr, rand
from torch.testing import assert_close

from torchpd import LearnedSteps, PrimalDualSolver, models
from torchpd.operators import Blur
from torchpd.terms import SquaredL2

KERNEL, GRAIN = torch.eye(7) / 7, Blur(gaussian(5, 0.7).float())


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
    "one frame": (partial(models.SuperResolve, 2, blur="box"), lambda x: (F.avg_pool2d(x, 2),)),
    "burst": (partial(models.MultiFrameSuperResolve, 2), burst),
}


@pytest.fixture(params=[models.LearnedPrior, models.LearnedRegularizer])
def regularizer(request):
    return request.param


@pytest.mark.parametrize("scene", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("name", TASKS)
def test_it_beats_the_default(name, scene, regularizer):
    kind, inputs = TASKS[name][0], TASKS[name][1](scene)
    found, default = learned(kind, regularizer)(*inputs), plain(kind())(*inputs)
    # On one clean frame in colour, the convex one only draws level.
    is_level = name == "one frame" and scene is COLOUR and regularizer is models.LearnedRegularizer
    assert psnr(found, scene) > psnr(default, scene) + (-0.1 if is_level else 0.2)
    assert not found.requires_grad


@pytest.mark.parametrize("fidelity", ["l1", "huber"])
@pytest.mark.parametrize("kernel", [None, gaussian(5, 1.0).float()])
def test_outliers_do_not_pass_for_detail(kernel, fidelity, regularizer):
    f = noisy(GREY if kernel is None else Blur(kernel)(GREY), 0.02)
    f = torch.where(torch.rand_like(f) < 0.02, 1, f)
    kind, more = (models.Denoise, []) if kernel is None else (models.Deconvolve, [kernel])
    found = learned(kind, regularizer, fidelity=fidelity)(f, *more)
    assert psnr(found, GREY) > psnr(f, GREY) + 4


@pytest.mark.parametrize("name", ["faint noise", "blur", "holes", "one frame"])
def test_it_follows_the_range_and_keeps_samples_apart(name, regularizer):
    kind, (first, *others) = TASKS[name][0], TASKS[name][1](GREY[..., :16, :20].double())
    model = learned(kind, regularizer)
    both = model(torch.cat([first, 1000 * first.flip(-1)]), *others)
    assert_close(both[:1], model(first, *others))
    assert_close(both[1:] / 1000, model(first.flip(-1), *others))


@pytest.mark.parametrize("name", ["faint noise", "blur", "holes", "one frame", "burst"])
def test_a_constant_or_tiny_image_stays_as_it_is(name, regularizer):
    kind, (first, *others) = TASKS[name][0], TASKS[name][1](GREY[..., :2, :4])
    found = learned(kind, regularizer)(torch.full_like(first, 0.3), *others)
    assert_close(found, torch.full_like(found, 0.3))


def test_gradients_match_finite_differences_and_every_parameter_learns(regularizer):
    # Denoising leaves the network's schedule out.
    kind = partial(models.SuperResolve, 2) if regularizer is models.LearnedPrior else models.Denoise
    model = learned(kind, regularizer, learnable=True).double()
    f, direction = noisy(GREY[..., :12, :12].double(), 0.1).requires_grad_(), rand(1, 1, 12, 12)
    slopes = torch.autograd.grad(model(f).square().sum(), [f, *model.parameters()])
    assert all(slope.isfinite().all() and slope.any() for slope in slopes)
    with torch.no_grad():
        above, below = (model(f + step * direction).square().sum() for step in (1e-7, -1e-7))
    assert_close((slopes[0] * direction).sum(), (above - below) / 2e-7, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("folder", "most"), [("prior", 4e6), ("regularizer", 2e5)])
def test_the_weights_are_small(folder, most):
    assert (
        len(resources.files(f"torchpd.models.learned.{folder}").joinpath("weights.pt").read_bytes())
        < most
    )


def test_a_fine_tuning_is_saved_and_not_shared(regularizer):
    tuned, fresh = (learned(models.Denoise, regularizer, learnable=True) for _ in range(2))
    f = noisy(GREY[..., :16, :16], 0.1)
    for parameter in tuned.learned.parameters():
        parameter.data *= 1.05
    assert not torch.equal(tuned(f), fresh(f))
    for other in (models.LearnedPrior, models.LearnedRegularizer):
        (model := learned(models.Denoise, other, learnable=True)).load_state_dict(
            tuned.state_dict()
        )
        assert torch.equal(tuned(f), model(f))


def test_a_training_resumes_with_an_optimiser_that_was_made_before_loading(regularizer):
    def built(regularizer):
        network = torch.nn.Sequential(learned(models.Denoise, regularizer, learnable=True))
        return network, torch.optim.Adam(network.parameters())

    def step(network, optimiser):
        optimiser.zero_grad()
        (network(f) - GREY[..., :12, :12]).square().sum().backward()
        optimiser.step()

    f, first, second = (
        noisy(GREY[..., :12, :12], 0.1),
        built(regularizer),
        built(models.LearnedPrior),
    )
    step(*first)
    for saved, resumed in zip(first, second, strict=True):
        resumed.load_state_dict(copy.deepcopy(saved.state_dict()))
    for pair in (first, second):
        step(*pair)
    assert_close(second[0].state_dict(), first[0].state_dict())


def test_a_network_is_given_as_an_object_and_no_solver_exchanges_it():
    solver = PrimalDualSolver(3, None, LearnedSteps(3), compile=False)
    convex = models.Denoise(regularizer=models.LearnedRegularizer(), solver=solver)
    convex(noisy(GREY, 0.1)).square().sum().backward()
    assert solver.steps.log_tau.grad.any()
    assert convex.regularizer == "learned"
    assert isinstance(models.Denoise(None, "l2", "learned", 2, solver).learned, models.LearnedPrior)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.Denoise(regularizer="learned", ndim=3), "2-D"),
        (lambda: models.Denoise(rand(8, 8), regularizer="learned")(rand(8, 8)), "per sample"),
        (lambda: models.LearnedRegularizer()(SquaredL2(u), rand(8, 8), 0.1), "shape"),
        (lambda: models.LearnedPrior()(SquaredL2(u), rand(8, 8), 0.1), "shape"),
        (lambda: models.LearnedPrior().denoise(rand(2, 1, 8, 8), rand(3)), "one per sample"),
        (lambda: models.LearnedPrior().denoise(rand(2, 1, 8, 8), -1), "negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
