"""Energies that take no iteration, against dense algebra and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import assert_solved, flat, optimum, rand, randn
from test_export import assert_exports
from torch.testing import assert_close

from torchpd import ConvergenceWarning, PrimalDualSolver, Status, Variable, fusion
from torchpd.fusion.cpu import compiler, simplex, target, variation
from torchpd.operators import Blur, Downsample
from torchpd.terms import TV, Box, Linear, SquaredL2
from torchpd.terms.geometry import simplex_threshold

u = Variable("u")
CAMERAS = {
    "blur": lambda k: Blur(k, "circular"),
    "stride": lambda k: Downsample(2, "stride") @ Blur(k, "circular"),
    "average": lambda k: -2 * Downsample(3) @ Blur(k, "circular") @ Blur(k.mT, "circular"),
}
EDGE = torch.tensor([[1.0, -1.0]], dtype=torch.float64)


def dense(operator, x):
    """One matrix for each sample."""
    basis = torch.eye(x[0].numel(), dtype=x.dtype).reshape(-1, 1, *x.shape[1:])
    return torch.stack([operator(e.expand(x.shape)).flatten(1) for e in basis], 2)


@pytest.mark.parametrize("camera", CAMERAS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_squares_of_circular_blurs_and_their_gradients(camera, dtype, tol):
    kernel, weight = rand(2, 1, 4, 3).requires_grad_(), rand(2).requires_grad_()
    z, A = torch.randn(2, 2, 6, 12, dtype=dtype, requires_grad=True), CAMERAS[camera](kernel)
    f, D = torch.randn_like(A(z)).requires_grad_(), Blur(EDGE, "circular")
    energy = SquaredL2(A @ u - f, 3.0) + SquaredL2(2 * u - z, weight) + SquaredL2(D @ u, 0.1)
    found = PrimalDualSolver(1, tol)(energy, z)

    M, E, w = dense(A, z), dense(D, z), weight[:, None, None]
    hessian = 3 * M.mH @ M + 4 * w * torch.eye(144) + 0.1 * E.mH @ E
    pull = 3 * M.mH @ f.flatten(1)[..., None] + 2 * w * z.flatten(1)[..., None]
    expected, seed = torch.linalg.solve(hessian, pull).reshape(z.shape), torch.randn_like(z)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x, (kernel, weight, z, f), seed) for x in (found, expected)))


@pytest.mark.parametrize("weight", [1e-3, 1e-8, 0.0])
def test_a_tiny_penalty_costs_no_digits_and_what_no_term_sees_stays(weight):
    kernel, z, f = torch.tensor([[1.0, 4.0, 1.0]]) / 6, rand(1, 1, 8, 8), rand(1, 1, 4, 4)
    A = CAMERAS["stride"](kernel)
    energy = SquaredL2(A @ u - f.float()) + SquaredL2(u - z.float(), weight)
    (M,) = dense(A, z)
    change = torch.linalg.solve(M @ M.T + weight * torch.eye(16), (f - A(z)).flatten()) @ M
    assert_close(PrimalDualSolver()(energy, z.float()), (z + change.view(z.shape)).float())


def signal(f, curvature=1.0, weight=0.5, spacing=1.0):
    return SquaredL2(u - f, curvature) + TV(
        u, weight, couple_channels=False, ndim=1, spacing=spacing
    )


@pytest.mark.parametrize("scale", [0.0, 0.05, 1.0, 1e12])
@pytest.mark.parametrize("length", [1, 2, 60])
def test_variation_of_a_signal_with_maps_and_bounds(scale, length):
    f, curvature, slope = randn(1, 1, length), 0.1 + rand(1, 1, length), 0.1 * randn(1, 1, length)
    weight = scale * rand(1, 1, length) * (rand(1, 1, length) > 0.1 * (scale < 2))
    energy = signal(f, curvature, weight, 0.5) + Linear(u, slope) + Box(u, -1.0, 0.8)
    solution, x = PrimalDualSolver().solve(energy, f), cp.Variable(length)
    objective = flat(curvature) @ cp.square(x - flat(f)) / 2 + flat(slope) @ x
    if length > 1:
        # From there on the answer is constant, and an interior-point method still works.
        objective += 2 * np.minimum(flat(weight)[:-1], 100) @ cp.abs(cp.diff(x))
    assert_solved(solution, optimum(objective, x >= -1, x <= 0.8), 1e-6)
    assert solution.iterations.item() == 1
    assert_close(solution.x.flatten(), torch.tensor(x.value), atol=1e-4, rtol=0)


@pytest.mark.parametrize("weight", [0.1, 300.0])
def test_a_long_signal_meets_the_conditions_of_optimality(weight):
    f = torch.linspace(0, 5, 2**15).double().square() + randn(3, 2, 2**15)
    solution = PrimalDualSolver().solve(signal(f, weight=weight), f)
    y, jumps = (solution.x - f).cumsum(-1), solution.x.diff()
    assert y.abs().max() <= weight + 1e-7 and y[..., -1].abs().max() < 1e-7
    assert_close(y[..., :-1][jumps != 0], weight * jumps[jumps != 0].sign())
    assert_close(solution.duals[1][..., 0, :-1], y[..., :-1], atol=1e-6, rtol=0)


def test_the_gradient_of_a_signal_is_exact():
    given = [x.requires_grad_() for x in (randn(2, 2, 9), 0.5 + rand(2, 1, 9), rand(2, 1, 9))]
    assert torch.autograd.gradcheck(lambda *x: PrimalDualSolver()(signal(*x), x[0]), given)


def test_a_gap_in_a_signal_is_left_to_the_iteration():
    f, known = torch.tensor([[[0.0, 9.0, 1.0]]]), torch.tensor([[[1.0, 0.0, 1.0]]])
    solution = PrimalDualSolver().solve(signal(f, known, 0.1), f)
    assert solution.iterations > 1 and abs(solution.energy.item() - 0.09) < 1e-4


def blurred(f, weight):
    return SquaredL2(Blur(EDGE[0], "circular", 1) @ u - f) + SquaredL2(u, weight)


@pytest.mark.parametrize("energy", [blurred, lambda f, weight: signal(f, weight=weight)])
def test_the_other_calls_agree_and_a_bad_sample_stays_apart(energy):
    f, weight, solver = randn(2, 1, 20), rand().requires_grad_(), PrimalDualSolver()
    solution = solver.solve(energy(f, weight), f, history=True)
    assert solution.status == [Status.CONVERGED] * 2 and len(solution.history.energy) == 1
    assert_close(solver(energy(f, weight), f), solution.x)
    assert_close(list(solver.iterates(energy(f, weight), f)), [solution.x])
    assert "closed form" in solver.explain(energy(f, weight), f)
    iterating = PrimalDualSolver(tol=1e-10, compile=False)
    with torch.no_grad():
        moved = (s.solve(energy(f + 1, 0.3), f, solution.state).x for s in (solver, iterating))
        assert_close(*moved, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="another energy"):
        solver.solve(energy(f[..., 1:], weight), f[..., 1:], solution.state)

    expected = torch.autograd.grad(solution.x[0].square().sum(), weight)
    f[1, 0, 3] = torch.nan
    with pytest.warns(ConvergenceWarning, match="sample 1"):
        found = solver(energy(f, weight), f)
    assert_close(found[0], solution.x[0])
    assert found[1].isnan().any()
    assert_close(torch.autograd.grad(found[0].square().sum(), weight), expected)


@pytest.mark.parametrize("shape", [(2, 25, 5, 7), (2, 150, 16), (3, 1001), (2, 40, 3)])
@pytest.mark.parametrize("spread", [0.0, 1e-3, 10.0])
def test_a_long_simplex_has_the_threshold_of_a_sort(shape, spread):
    z, total = spread * randn(*shape), rand(shape[0], 1, *shape[2:])
    total[0] = 0
    expected, by_kernel = simplex_threshold(z, total, 1), fusion.fused(simplex_threshold)
    assert_close(by_kernel(z, total, 1), expected)
    assert_close((z - expected).relu().sum(1, True), total)
    z[1] = torch.nan
    assert_close(by_kernel(z, total, 1)[0], expected[0])
    assert by_kernel(z, total, 1)[1].isnan().all()


def test_their_kernels_build_for_neon():
    arm = target.Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    texts = [simplex.emit(("simplex", torch.float32, way), arm, "k") for way in (False, True)]
    for text in (*texts, variation.emit(("variation", torch.float32), arm, "k")):
        assert compiler.build(text, arm, 1)[:4] == b"\x7fELF"


def test_squares_in_closed_form_go_to_onnx_with_a_dynamic_batch():
    class Step(torch.nn.Module):
        def forward(self, z):
            data = SquaredL2(Downsample(2) @ Blur(EDGE, "circular") @ u - z[..., ::2, ::2])
            return PrimalDualSolver(3, None)(data + SquaredL2(u - z, 0.1), z)

    assert_exports(Step(), (1, 4, 6))


@pytest.mark.parametrize("camera", CAMERAS)
def test_a_far_start_leaves_no_trace(camera):
    A, z = CAMERAS[camera](torch.rand(3, 3)), torch.rand(1, 1, 6, 6)
    energy = SquaredL2(A @ u - A(z.flip(3))) + SquaredL2(u - z, 0.1)
    assert_close(PrimalDualSolver()(energy, 1e12 * z), PrimalDualSolver()(energy, z))


def test_bounds_on_a_signal_that_contradict_each_other_are_infeasible():
    f = randn(1, 1, 20)
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        PrimalDualSolver()(signal(f) + Box(u, 0, 1) + Box(u, 2, 3), f)
