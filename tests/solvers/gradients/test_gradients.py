import copy
import warnings

import pytest
import torch
from cases import CONVEX, OPERATORS, SMALL, TERMS, u
from reference import camera, gaussian, rand, randn
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

from torchpd import (
    ConicSolver,
    ConvergenceWarning,
    ForwardBackwardSolver,
    LearnedSteps,
    PrimalDualSolver,
)
from torchpd.operators import Blur, Gradient, LinearMap, Matrix, Warp
from torchpd.terms import L1, TGV, TV, Ball, Box, Huber, Linear, Nuclear, Simplex, SquaredL2

SOLVERS = [PrimalDualSolver, ForwardBackwardSolver]
MODES = ["unrolled", "checkpoint", "implicit"]
# test_fused_energies.py holds the fused gradient of each term and operator against this one.
PLAIN = PrimalDualSolver(8, None, compile=False)


def as_function(solve):
    """`solve(t)` as a function of all the tensors that it asks `t` for, and values for them."""
    made = []

    def record(*shape):
        made.append(rand(*shape).requires_grad_())
        return made[-1]

    def function(*tensors):
        remaining = iter(tensors)
        return solve(lambda *shape: next(remaining))

    solve(record)
    return function, tuple(made)


@pytest.mark.parametrize("dualised", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_gradcheck_of_terms(name, dualised):
    def solve(t):
        e = Blur(t(1, 2)) @ u if dualised else u
        energy = SquaredL2(u - (2 * t(*SMALL) - 0.5)) + TERMS[name](t, e, 0.3 * t(2)) + TV(u, 0.1)
        return PLAIN(energy, t(*SMALL))

    assert gradcheck(*as_function(solve), fast_mode=True)


@pytest.mark.parametrize("name", OPERATORS)
def test_gradcheck_of_operators(name):
    build, shape, _ = OPERATORS[name]

    def solve(t):
        energy = SquaredL2(u - t(*shape)) + L1(build(t) @ u, 0.2)
        return PLAIN(energy, t(*shape))

    assert gradcheck(*as_function(solve), fast_mode=True)


@pytest.mark.parametrize("mode", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("kind", SOLVERS)
def test_second_derivatives(kind, mode):
    def solve(t):
        f, A = t(1, 1, 4, 4), Blur(t(2, 2)) @ Warp(t(1, 2, 4, 4))
        return kind(8, None, gradient=mode)(SquaredL2(A @ u - f) + TV(u, t(1), delta=0.3), f)

    assert gradgradcheck(*as_function(solve), fast_mode=True)


@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize("kind", SOLVERS)
def test_checkpoints_give_the_same_numbers(kind, tol):
    f, weight = rand(2, 1, 8, 8).requires_grad_(), torch.tensor([0.01, 0.2]).requires_grad_()
    energy, found = SquaredL2(u - f) + TV(u, weight, delta=0.05), []
    for mode in ("unrolled", "checkpoint"):
        x = kind(60 if tol is None else 1000, tol, gradient=mode)(energy, f)
        found.append((x, *grad(x.square().sum(), (f, weight))))
    assert_close(*found, rtol=1e-12, atol=1e-14)
    with torch.no_grad():
        assert_close(kind(60 if tol is None else 1000, tol)(energy, f), x)


def deblurring(t):
    return SquaredL2(Blur(gaussian(3, 0.6) + t(3, 3) / 20) @ u - t(1, 1, 8, 8))


IMPLICIT = {
    "rof": lambda t: SquaredL2(u - t(1, 1, 8, 8)) + TV(u, 0.1 * t(1, 1, 8, 8)),
    "tgv": lambda t: SquaredL2(u - t(1, 1, 5, 5)) + TGV(u, 0.05 + 0.05 * t(), 0.03),
    "kernel": lambda t: deblurring(t) + TV(u, 0.02),
    "fourier prox": lambda t: (
        SquaredL2(Blur(t(3, 3) / 4, "circular") @ u - t(1, 1, 8, 8)) + TV(u, 0.02)
    ),
    "labels": lambda t: (
        Linear(u, t(1, 3, 6, 6)) + Simplex(u) + SquaredL2(u, 0.3) + TV(u, 0.1 * t())
    ),
    "smooth bounds": lambda t: deblurring(t) + TV(u, 0.1, delta=0.1) + Box(u, 0.4 * t(8, 8), 0.6),
    "smooth flow": lambda t: (
        Huber(Warp(t(1, 2, 6, 6)) @ u - t(1, 1, 6, 6), delta=0.1) + SquaredL2(u, 1 + t())
    ),
}


@pytest.mark.parametrize(
    ("kind", "name"),
    [(PrimalDualSolver, name) for name in IMPLICIT]
    + [(ForwardBackwardSolver, name) for name in IMPLICIT if name.startswith("smooth")],
)
def test_implicit_gradients_match_central_differences(kind, name):
    function, tensors = as_function(lambda t: kind(50_000, 1e-11)(IMPLICIT[name](t)))
    x = function(*tensors)
    cotangent, step = torch.randn_like(x), 1e-5
    for k, gradient in enumerate(grad(x, tensors, cotangent)):
        direction = torch.randn_like(gradient)
        with torch.no_grad():
            above, below = (
                function(*tensors[:k], tensors[k] + h * direction, *tensors[k + 1 :])
                for h in (step, -step)
            )
        expected = ((above - below) * cotangent).sum() / (2 * step)
        assert_close((gradient * direction).sum(), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", SOLVERS)
def test_implicit_gradients_match_ridge_regression(kind):
    inputs = A, y, weight = [x.requires_grad_() for x in (randn(7, 5), randn(2, 7), rand())]
    x = kind(tol=1e-10)(SquaredL2(Matrix(A) @ u - y) + SquaredL2(u, weight))
    exact = torch.linalg.solve(A.T @ A + weight * torch.eye(5), A.T @ y.T).T
    assert_close(grad(x.sin().sum(), inputs), grad(exact.sin().sum(), inputs), rtol=1e-4, atol=1e-6)


def test_the_implicit_gradient_of_soft_thresholding():
    f, weight = randn(1, 20).requires_grad_(), torch.tensor(0.5).double().requires_grad_()
    x, exact = PrimalDualSolver()(SquaredL2(u - f) + L1(u, weight), f), f - f.clamp(-weight, weight)
    assert_close(grad(x.sum(), (f, weight)), grad(exact.sum(), (f, weight)), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_gradients_reach_tensors_inside_a_users_function(mode):
    f, gain = rand(1, 6), torch.tensor(2.0).double().requires_grad_()
    energy = SquaredL2(LinearMap(lambda x: gain * x) @ u - f) + SquaredL2(u)
    x = PrimalDualSolver(200, None, gradient=mode)(energy, f)
    assert_close(grad(x.sum(), gain), grad((gain * f / (1 + gain**2)).sum(), gain))


def test_the_energy_of_a_solution_has_the_envelope_gradient():
    f, weight = rand(1, 1, 8, 8), torch.tensor(0.1).double().requires_grad_()
    solution = PrimalDualSolver(tol=1e-9).solve(SquaredL2(u - f) + TV(u, weight), f)
    assert_close(grad(solution.energy, weight)[0], TV(u)(solution.x)[0], rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["rof", "deblurring", "strong", "ball"])
def test_implicit_gradients_at_default_settings_in_float32(name):
    clean, blur = camera(14) * (6 if name == "strong" else 1), Blur(gaussian(7, 1.5))
    f = blur(clean) + 0.01 * randn(14, 14) if name == "deblurring" else clean + 0.1 * randn(14, 14)
    weight = {"rof": 0.1, "deblurring": 1e-3, "strong": 0.8, "ball": 1.3}[name]

    def loss(solver, f, weight):
        e = (blur @ u if name == "deblurring" else u) - f
        energy = TV(u) + Ball(e, weight) if name == "ball" else SquaredL2(e) + TV(u, weight)
        return (solver(energy, f.detach()) - clean).square().sum()

    leaves = f.float().requires_grad_(), torch.tensor(weight, requires_grad=True)
    in_f, in_weight = grad(loss(PrimalDualSolver(), *leaves), leaves)
    exact = ConicSolver(tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-11)
    with warnings.catch_warnings(action="ignore"):
        for found, df, dw in (
            (in_f.norm(), in_f / in_f.norm(), 0),
            (weight * in_weight, 0, weight),
        ):
            above, below = (loss(exact, f + h * df, weight + h * dw) for h in (1e-4, -1e-4))
            assert_close(found.double(), (above - below) / 2e-4, rtol=0.01, atol=0)


@pytest.mark.parametrize("kind", SOLVERS)
def test_an_implicit_gradient_refuses_a_second_derivative(kind):
    f, weight = rand(1, 1, 4, 4), torch.tensor(1.0).double().requires_grad_()
    x = kind()(SquaredL2(u - f) + SquaredL2(Gradient() @ u, weight), f)
    for loss in (x[0, 0, 0, 0], x.square().sum()):
        (first,) = grad(loss, weight, create_graph=True)
        with pytest.raises(RuntimeError, match='gradient="unrolled"'):
            grad(first, weight, retain_graph=True)


def test_a_nan_sample_spoils_only_its_own_implicit_gradient():
    f = rand(2, 1, 6, 6)
    f[1, 0, 2, 2] = torch.nan
    good = f[:1].clone().requires_grad_()
    (expected,) = grad(
        PrimalDualSolver()(SquaredL2(u - good) + TV(u, 0.1), good).square().sum(), good
    )
    with pytest.warns(ConvergenceWarning, match="NaN"):
        x = PrimalDualSolver()(SquaredL2(u - f.requires_grad_()) + TV(u, 0.1), f)
    assert_close(grad(x.square().sum(), f)[0][:1], expected)


def test_a_short_backward_solve_warns():
    f = camera(16).requires_grad_()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        x = PrimalDualSolver(max_iter=8)(SquaredL2(u - f) + TV(u, 0.5), f)
    with pytest.warns(ConvergenceWarning, match=r"backward solve of samples \[0\]"):
        x.square().sum().backward()


@pytest.mark.parametrize("mode", ["unrolled", "implicit"])
@pytest.mark.parametrize(("value", "weight"), [(0.0, 0.1), (0.5, 0.1), (0.0, 0.0), (None, 0.0)])
@pytest.mark.parametrize("name", [*CONVEX, "nuclear TV"])
def test_gradients_are_finite_at_kinks(name, value, weight, mode):
    f = (torch.rand(SMALL) if value is None else torch.full(SMALL, value)).requires_grad_()
    w = torch.tensor(weight, requires_grad=True)
    term = TERMS[name](rand, u, w) if name in TERMS else Nuclear(Gradient() @ u, w)
    # Second derivatives take long to compile; these terms have all kinds of kinks between them.
    fuses = name in ("L1", "L21", "KL", "Box", "Simplex")
    solver = PrimalDualSolver(8, None, gradient=mode, compile=fuses)
    x = solver(SquaredL2(u - f) + term + TV(u, w), f)
    assert not any(g.any() for g in grad(x, (f, w), torch.zeros_like(x), retain_graph=True))
    first = grad((x - 0.3).square().sum(), (f, w), create_graph=mode == "unrolled")
    second = grad(first[0].square().sum() + first[1], (f, w)) if mode == "unrolled" else ()
    assert all(g.isfinite().all() for g in (*first, *second))


def test_learned_steps_start_at_the_automatic_ones_and_learn():
    clean = camera(24).float()
    f = clean + 0.1 * torch.randn_like(clean)
    energy, solver = SquaredL2(u - f) + TV(u, 0.03), PrimalDualSolver(7, None, LearnedSteps(7, 2))
    assert_close(solver(energy, f), PrimalDualSolver(7, None)(energy, f))
    optimiser, losses = torch.optim.Adam(solver.parameters(), 0.05), []
    for _ in range(25):
        optimiser.zero_grad()
        losses.append((solver(energy, f) - clean).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.7 * losses[0]
    assert all(p.grad.abs().sum() > 0 for p in solver.parameters())
    with torch.no_grad():
        assert torch.equal(copy.deepcopy(solver)(energy, f), solver(energy, f))
    with pytest.raises(ValueError, match="terms=2"):
        solver(energy + L1(u), f)


def rof_gradient(tol, scale=1.0):
    f = (camera(24) + 0.1 * torch.randn(24, 24, generator=torch.Generator().manual_seed(0))).float()
    solution = PrimalDualSolver(tol=tol).solve(SquaredL2(u - f.requires_grad_()) + TV(u, 0.1), f)
    seed = (solution.x.detach() - camera(24)).float() * scale
    return torch.autograd.grad(solution.x, f, seed)[0].double() / scale, solution.iterations


@pytest.mark.parametrize("scale", [1e-28, 1e28])
def test_an_implicit_gradient_is_right_at_any_scale_of_the_loss(scale):
    found, expected = rof_gradient(1e-4, scale)[0], rof_gradient(1e-4)[0]
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_a_rough_tol_gets_a_rough_gradient_soon():
    (rough, few), (finer, more), (exact, many) = map(rof_gradient, (1e-2, 1e-3, 1e-4))
    assert 2 * few < more < many / 2
    assert (finer - exact).norm() < (rough - exact).norm() < 0.3 * exact.norm()
