"""Gradients that could be wrong without a sign: each is right, or raises."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from cases import u
from reference import rand
from torch import nn
from torch.testing import assert_close

from torchpd import ConvergenceWarning, ForwardBackwardSolver, PrimalDualSolver, models
from torchpd.operators import Blur, Gradient, LinearMap
from torchpd.terms import KL, L1, TGV, TV, Box, Prior, SquaredL2

WIDE = Blur(torch.ones(6, 6) / 36)


@pytest.mark.parametrize(
    ("kind", "blur"),
    [(PrimalDualSolver, u), (PrimalDualSolver, WIDE @ u), (ForwardBackwardSolver, u)],
)
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_going_on_from_a_state_keeps_the_gradient(kind, blur, gradient):
    f, weight, state = rand(2, 1, 8, 8), torch.tensor(0.1).double().requires_grad_(), None
    energy = SquaredL2(blur - f) + TV(u, weight, delta=0.1)
    for count in (2, 4, 1, 6):
        solution = kind(count, None, gradient=gradient, compile=False).solve(energy, f, state)
        state = solution.state
    pair = solution.x, kind(13, None, compile=False)(energy, f)
    assert_close(*(torch.autograd.grad(x.sin().sum(), weight) for x in pair))


def test_a_state_is_a_constant_once_it_is_saved_copied_or_its_graph_is_used():
    def solve(weight, state=None):
        return PrimalDualSolver(3, None).solve(SquaredL2(u - f) + TV(u, weight), f, state)

    f, weight = rand(1, 1, 6, 6), torch.tensor(0.1, requires_grad=True)
    first = solve(weight)
    torch.save(first.state, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert solve(0.1, first.state).x.requires_grad
    assert not any(solve(0.1, x).x.requires_grad for x in (loaded, copy.deepcopy(first.state)))
    first.x.sum().backward()
    pair = (solve(weight, state).x.sin().sum() for state in (first.state, loaded))
    assert_close(*(torch.autograd.grad(x, weight) for x in pair))


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("part", ["forward", "both ways", "denoiser"])
def test_a_closure_that_changes_gives_the_right_gradient_or_an_error(gradient, part):
    def masked(x):
        return masks[0] * x

    def slope(is_changed):
        if part == "denoiser":
            energy = SquaredL2(u - f) + Prior(u, masked)
        else:
            A = LinearMap(masked, masked if part == "both ways" else None)
            energy = SquaredL2(A @ u - f) + TV(u, 0.1, delta=0.1)
        x = PrimalDualSolver(30, None, gradient=gradient)(energy, f)
        masks[0] = 1 - masks[0] if is_changed else masks[0]
        return torch.autograd.grad(x.sin().sum(), f)

    f, masks = rand(1, 1, 6, 6).requires_grad_(), [rand(1, 1, 6, 6)]
    expected = slope(False)
    if gradient == "unrolled" and part != "forward":
        assert_close(slope(True), expected)
    else:
        with pytest.raises(RuntimeError, match="has changed since the solve"):
            slope(True)


def test_the_check_for_a_change_bears_dropout_and_takes_no_random_numbers():
    f, after = rand(1, 1, 4, 4).requires_grad_(), []
    for gradient in ("unrolled", "checkpoint"):
        torch.manual_seed(0)
        solver = PrimalDualSolver(4, None, gradient=gradient, compile=False)
        x = solver(SquaredL2(u - f) + Prior(u, nn.Dropout()), f)
        after.append([*torch.autograd.grad(x.sum(), f), torch.rand(3)])
    assert_close(*after)


def test_an_operator_that_mixes_samples_is_refused():
    f = torch.rand(3, 1, 16, 16)
    for mixing in (lambda x: x + 0.3 * x.roll(1, 0), lambda x: x.mean(0, True).expand_as(x)):
        with pytest.raises(ValueError, match="mixes the samples"):
            PrimalDualSolver()(SquaredL2(LinearMap(mixing) @ u - f) + TV(u, 0.01), f)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_dim_plane_that_is_no_convolution_is_not_taken_for_one(axis):
    def forward(x):
        bright, dim = x.chunk(2, axis)
        return torch.cat([F.avg_pool2d(bright, 3, 1, 1), 1e-7 * ramp * dim], axis)

    ramp, truth = torch.linspace(1, 3, 16), torch.cat([torch.rand(1, 1, 16, 16)] * 2, axis)
    weights = torch.tensor([1, 1e14]).view(*(2 if k == axis else 1 for k in range(4)))
    energy = SquaredL2(LinearMap(forward) @ u - forward(truth), weights) + SquaredL2(u - truth)
    assert_close(PrimalDualSolver(9, None)(energy, truth), truth)


TINY = {
    "TV": lambda f, w: SquaredL2(u - f) + TV(u, w),
    "Huber": lambda f, w: SquaredL2(u - f) + TV(u, w, delta=0.1),
    "TGV": lambda f, w: SquaredL2(u - f) + TGV(u, w),
    "a blur": lambda f, w: SquaredL2(WIDE @ u - f) + TV(u, w),
    "the data": lambda f, w: L1(u - f, w) + TV(u, 0.1),
}


@pytest.mark.parametrize("name", TINY)
@pytest.mark.parametrize("compile", [True, False])
def test_tiny_weights_have_finite_gradients(name, compile):
    weights = torch.logspace(-45, -5, 21).requires_grad_()
    f = torch.rand(21, 1, 8, 8).requires_grad_()
    x = PrimalDualSolver(13, None, compile=compile)(TINY[name](f, weights), f)
    assert all(g.isfinite().all() for g in torch.autograd.grad(x.square().sum(), (weights, f)))


@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize("spoilt", ["data", "counts", "start", "map"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_sample_that_the_loss_leaves_out_spares_shared_gradients(tol, spoilt, value):
    def solved(data, counts, start, map):
        energy = SquaredL2(Blur(kernel) @ u - data, map) + KL(u, counts) + TV(u, weight) + Box(u, 0)
        return PrimalDualSolver(400 if tol else 9, tol, compile=False)(energy, start)

    kernel, weight = rand(2, 2).requires_grad_(), torch.tensor(0.1).double().requires_grad_()
    given = {name: 0.5 + rand(3, 1, 4, 4) for name in ("data", "counts", "start", "map")}
    given[spoilt][1, 0, 2, 2] = value
    with pytest.warns(ConvergenceWarning, match="sample 1: non-finite"):
        found = solved(**given)
    pair = found[::2], solved(**{name: x[::2] for name, x in given.items()})
    assert not found[1].isfinite().all()
    assert_close(
        *(torch.autograd.grad(x.sin().sum(), (kernel, weight)) for x in pair), atol=1e-4, rtol=0
    )


def test_a_spacing_that_wants_a_gradient_is_refused():
    size = nn.Parameter(torch.tensor(0.5))
    for build in (
        lambda: Gradient(2, (size, 1)),
        lambda: TV(u, spacing=size),
        lambda: models.Denoise(spacing=size),
    ):
        with pytest.raises(TypeError, match="spacing is a constant"):
            build()
