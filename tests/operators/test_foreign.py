"""A user's operator in a solve: what is probed, what is kept, and what stands in for it."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from cases import u
from kornia.filters import filter2d, gaussian_blur2d
from kornia.geometry import rotate
from reference import camera, randn
from torch.testing import assert_close
from torchvision.transforms.v2.functional import InterpolationMode, resize

from torchpd import ConicSolver, FixedSteps, PrimalDualSolver
from torchpd.operators import Blur, Downsample, LinearMap, foreign
from torchpd.terms import TV, SquaredL2

KERNEL = torch.rand(7, 5, generator=torch.Generator().manual_seed(0)).double() / 17
FREELY = foreign.Probing(True, None, True)
MAPS = {
    "blur": partial(gaussian_blur2d, kernel_size=(5, 5), sigma=(1.2, 1.2)),
    "rotation": lambda x: rotate(x, x.new_full((len(x),), 20)),
    "resizing": partial(resize, size=[12, 10]),
}


@pytest.fixture(autouse=True)
def _nothing_kept():
    foreign._kept.cache_clear()


def energy(function, f, weight=0.01, **options):
    return SquaredL2(LinearMap(function, **options) @ u - f) + TV(u, weight)


@pytest.mark.parametrize("name", MAPS)
def test_kornia_and_torchvision_reach_the_minimiser(name):
    x = camera(20).double()
    found = PrimalDualSolver().solve(problem := energy(MAPS[name], MAPS[name](x)), 0 * x)
    assert not found.x.requires_grad
    assert_close(found.energy, ConicSolver().solve(problem, x).energy, rtol=2e-4, atol=0)


@pytest.mark.parametrize(("theirs", "ours"), [("reflect", "mirror"), ("constant", "zero")])
def test_a_convolution_is_solved_as_a_blur_is(theirs, ours):
    blur = partial(filter2d, kernel=KERNEL[None], border_type=theirs, behaviour="conv")
    f, solver = blur(camera(32).double()), PrimalDualSolver()
    assert_close(f, Blur(KERNEL, ours)(camera(32).double()))
    expected = solver.solve(SquaredL2(Blur(KERNEL, ours) @ u - f) + TV(u, 0.01), f)
    found = solver.solve(energy(blur, f), f)
    assert found.iterations == expected.iterations
    assert_close(found.x, expected.x)


def test_a_map_that_is_only_nearly_a_convolution_is_not_taken_for_one():
    x, shade = camera(24).double(), torch.ones(24, 24).double()
    shade[3, 4] = 0.999
    A = LinearMap(lambda x: shade * MAPS["blur"](x))
    assert_close(foreign.probed(A, x, FREELY)(x), A(x), rtol=0, atol=1e-14)


def test_it_is_probed_again_only_once_it_has_changed():
    f, gain, calls = camera(16), [1.0], []

    def scaled(x):
        calls.append(1)
        return gain[0] * x.cumsum(-1)

    def counted(solver, **options):
        calls.clear()
        return solver(energy(scaled, f, **options), f), len(calls)

    solver = PrimalDualSolver(5, None)
    (first, many), (second, few) = counted(solver), counted(solver)
    assert torch.equal(first, second)
    assert few < many - 40
    gain[0] = 30.0
    changed, count = counted(solver)
    assert count == many
    assert changed.abs().max() < 10
    gain[0] = 0.01
    assert counted(solver, norm=0.2)[1] <= few
    assert counted(PrimalDualSolver(5, None, FixedSteps(0.3, 0.3)))[1] <= few


@pytest.mark.parametrize("name", MAPS)
def test_gradients_pass_through_a_map_without_parameters(name):
    x, solver = camera(20).double(), PrimalDualSolver(4, None)

    def loss(weight):
        return solver(energy(MAPS[name], MAPS[name](x), weight), x.flip(-1)).square().sum()

    weight = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, weight)
    assert torch.autograd.gradgradcheck(loss, weight)


def test_a_tensor_that_a_map_closes_over_gets_its_gradient():
    f, solver = camera(12).double(), PrimalDualSolver(4, None)

    def loss(kernel):
        return solver(energy(lambda x: F.conv2d(x, kernel, padding=1), f), f).square().sum()

    assert torch.autograd.gradcheck(loss, randn(1, 1, 3, 3).requires_grad_())


def test_a_resizing_stops_about_when_downsample_does():
    x, shrink = camera(48), partial(resize, size=[24, 24], interpolation=InterpolationMode.BICUBIC)
    f, solver = shrink(x) + 0.02 * torch.randn(24, 24), PrimalDualSolver()
    expected = solver.solve(SquaredL2(Downsample(2, "bicubic") @ u - f) + TV(u, 0.01), 0 * x)
    found = solver.solve(energy(shrink, f), 0 * x)
    assert found.iterations <= 2 * expected.iterations
    assert_close(found.energy, expected.energy, rtol=2e-4, atol=0)


@pytest.mark.parametrize(
    "function", [lambda x: x - 0.99 * x.mean(), lambda x: torch.arange(32) * x]
)
def test_a_map_that_may_have_a_slow_mode_is_no_stencil(function):
    assert not foreign.probed(LinearMap(function), camera(32), FREELY).is_stencil
