"""That "converged" is true, and that hard energies get there at default settings."""

import warnings

import cvxpy as cp
import extreme
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from cases import u
from outcomes import outcome
from reference import assert_solved, camera, flat, gaussian, optimum, partials, rand, randn, tv
from torch.testing import assert_close

from torchpd import (
    ConicSolver,
    ConvergenceWarning,
    ForwardBackwardSolver,
    PrecisionWarning,
    PrimalDualSolver,
    Status,
)
from torchpd.operators import Blur, Gradient, LinearMap, Matrix
from torchpd.terms import KL, L1, TGV, TV, Ball, Box, Equal, Linear, LInf, NonNegative, SquaredL2

SOLVERS = [PrimalDualSolver, ForwardBackwardSolver]


def noisy(size=16):
    return camera(size) + 0.1 * randn(1, 1, size, size)


def rof(f, weight=0.1):
    return SquaredL2(u - f) + TV(u, weight)


def best_rof(f, weight=0.1):
    x, n = cp.Variable(f.numel()), f.shape[-1]
    return optimum(cp.sum_squares(x - flat(f)) / 2 + weight * tv(x, n, n))


def least_squares(A, y):
    return (A @ torch.linalg.lstsq(A, y.T, driver="gelsd").solution - y.T).square().sum().item() / 2


@pytest.mark.parametrize("seed", range(24))
def test_the_first_energies_of_the_benchmark(seed):
    found = outcome(seed)
    assert found.status is found.expected
    assert not found.is_false


@pytest.mark.parametrize("seed", [601020, 601932, 602136])
def test_duals_that_overflow_or_a_far_start_do_not_hide_infeasibility(seed):
    found = outcome(seed)
    assert found.status is Status.INFEASIBLE
    assert found.iterations < 1000


@pytest.mark.parametrize("seed", range(8))
def test_a_far_minimiser_or_start(seed):
    found = outcome(seed, extreme.drawn)
    assert found.status is Status.CONVERGED
    assert not found.is_false


@pytest.mark.parametrize("periods", [15, 27])
def test_a_chain_of_doubling_bounds_is_not_called_unbounded(periods):
    chain = Box(u[:, :, 1:] - 2 * u[:, :, :-1], -torch.inf, 0.0) + Box(u[:, :, :1], 0, 1)
    with warnings.catch_warnings(action="ignore"):
        solution = PrimalDualSolver().solve(
            Linear(u[:, :, -1:], -1.0) + chain, 0 * rand(1, 1, periods)
        )
    share = solution.energy.item() / -(2 ** (periods - 1))
    assert solution.status[0] in (Status.CONVERGED, Status.MAX_ITER)
    assert (0.99 if periods == 15 else 0) <= share < 1.01


@pytest.mark.parametrize("margin", [1e-3, 1e-5, 1e-6])
def test_the_conic_solver_does_not_call_a_narrow_margin_infeasible(margin):
    points = randn(40, 2)
    points[:, 0] = margin * (1 + points[:, 0].abs())
    points[:2] = points.new_tensor([[margin, 1], [margin, -1]])
    energy = SquaredL2(u) + Box(Matrix(points) @ u, 1.0, torch.inf)
    with warnings.catch_warnings(action="ignore"):
        solution = ConicSolver().solve(energy, 0 * points[:1])
    # Clarabel cannot resolve the narrower ones, and has to say so.
    is_exact = solution.x[0, 0].item() == pytest.approx(1 / margin, rel=1e-4)
    assert solution.status[0] is (Status.CONVERGED if is_exact else Status.INACCURATE)
    assert is_exact or margin < 1e-4


def test_deblurring_from_strong_noise():
    blur = Blur(gaussian(7, 1.0).float())
    energy = SquaredL2(blur @ u - blur(camera(24).float())) + TV(u, 1e-3)
    near, far = (
        PrimalDualSolver().solve(energy, s * randn(1, 1, 24, 24).float()) for s in (0, 1e4)
    )
    assert far.converged.all()
    assert_close(far.energy, near.energy, rtol=2e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", ["diagonal", "rotated", "a user's"])
@pytest.mark.parametrize("kind", SOLVERS)
def test_a_slow_direction_behind_a_fast_one(kind, form, dtype):
    A, y = torch.tensor([[1, 0], [0, 1e-3], [0, 0]], dtype=dtype), torch.ones(1, 3, dtype=dtype)
    A = A if form == "diagonal" else A @ torch.tensor([[0.6, 0.8], [-0.8, 0.6]], dtype=dtype)
    operator = LinearMap(lambda x: x @ A.T.to(x)) if form == "a user's" else Matrix(A)
    solution = kind(30_000).solve(SquaredL2(operator @ u - y), 0 * y[:, :2])
    assert solution.converged
    assert solution.energy - 0.5 <= 1e-4


@pytest.mark.filterwarnings("ignore::torchpd.PrecisionWarning")
@pytest.mark.parametrize("kind", SOLVERS)
def test_an_operator_that_takes_only_float32_is_left_in_it(kind):
    A, y = torch.tensor([[0.6, 0.8], [-0.008, 0.006], [0, 0]]), torch.ones(1, 3)
    solution = kind().solve(SquaredL2(LinearMap(lambda x: x @ A.T) @ u - y), 0 * y[:, :2])
    assert solution.status[0] in (Status.CONVERGED, Status.PRECISION)
    assert solution.energy - 0.5 <= 5e-5


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("kind", SOLVERS)
def test_warm_starts_along_a_regularisation_path(kind, resumes):
    A, y = randn(30, 8) @ torch.logspace(0, -2, 8).diag().double() @ randn(8, 8), randn(1, 30)
    x, state = torch.zeros(1, 8).double(), None
    for weight in (1e-2, 3e-3, 1e-3, 9e-4):
        found = kind().solve(SquaredL2(Matrix(A) @ u - y) + L1(u, weight), x, state)
        x, state, v = found.x, found.state if resumes else None, cp.Variable(8)
        assert_solved(
            found, optimum(cp.sum_squares(A.numpy() @ v - flat(y)) / 2 + weight * cp.norm1(v))
        )


@pytest.mark.parametrize(("dtype", "offset"), [(torch.float32, 300), (torch.float64, 1e9)])
@pytest.mark.parametrize("is_cold", [False, True])
def test_an_offset_excuses_no_error(is_cold, dtype, offset):
    f = (noisy() + offset).to(dtype)
    solution = PrimalDualSolver().solve(rof(f), 0 * f if is_cold else f)
    plain = f.double() - offset
    assert solution.converged
    assert rof(plain)(solution.x.double() - offset) <= best_rof(plain) * (1 + 1e-4)


@pytest.mark.parametrize(("offset", "tol"), [(1e5, 1e-4), (1e6, 1e-4), (0, 1e-11)])
def test_float32_says_when_it_cannot_reach_tol(offset, tol):
    f = (noisy() + offset).float()
    with pytest.warns(PrecisionWarning, match="float64"):
        solution = PrimalDualSolver(tol=tol).solve(rof(f), f)
    assert solution.status == [Status.PRECISION]
    assert solution.residual > tol
    assert PrimalDualSolver(tol=tol).solve(rof(f), f.double()).converged


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_a_far_start_and_a_state_in_other_units(scale):
    f, solver = noisy().float(), PrimalDualSolver()
    state, best = solver.solve(rof(scale * f, 0.1 * scale), scale * f).state, best_rof(f.double())
    assert_solved(solver.solve(rof(f), f, state), best)
    assert_solved(solver.solve(rof(f), scale * f), best)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("energy", "answer"),
    [
        (rof(torch.full((1, 1, 8, 8), 0.7)), 0.7),
        (L1(u - 3.0) + TGV(u, 0.1), 3.0),
        (KL(u, 2.0) + TV(u, 0.1), 2.0),
        (SquaredL2(Blur(gaussian(3, 0.5)) @ u) + L1(u, 1e-3), 0.0),
        (SquaredL2(u) + TV(u), 0.0),
    ],
)
def test_an_optimum_of_zero_is_reached_quietly_from_any_start(energy, answer, dtype):
    solution = PrimalDualSolver().solve(energy, torch.rand(1, 1, 8, 8, dtype=dtype))
    assert solution.converged
    assert_close(solution.x, torch.full_like(solution.x, answer), rtol=0, atol=1e-5)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("kind", SOLVERS)
def test_badly_scaled_columns(kind, layout):
    A, y = (randn(40, 15) * torch.logspace(-3, 3, 15)).float(), torch.randn(1, 40)
    operator = Matrix(A if layout == "dense" else A.to_sparse())
    assert_solved(kind().solve(SquaredL2(operator @ u - y)), least_squares(A.double(), y.double()))


def test_badly_scaled_columns_of_a_matrix_too_large_to_factorise():
    n = 2100
    A = sp.vstack([sp.eye(n), sp.random(n, n, 0.002, random_state=0)]) @ sp.diags(
        np.logspace(-2, 2, n)
    )
    y, scaled = randn(1, 2 * n), A @ sp.diags(np.logspace(2, -2, n))
    best = sp.linalg.lsqr(scaled, flat(y), atol=1e-12, btol=1e-12)[3] ** 2 / 2
    assert_solved(PrimalDualSolver().solve(SquaredL2(Matrix(A) @ u - y)), best)


def test_a_chebyshev_fit():
    t, x = torch.linspace(-1, 1, 150), cp.Variable(7)
    A, y = torch.vander(t, 7), t.abs().sqrt()[None]
    best = optimum(cp.norm_inf(A.numpy() @ x - flat(y)))
    assert_solved(PrimalDualSolver().solve(LInf(Matrix(A) @ u - y)), best)


def test_answers_that_are_flat_over_long_stretches():
    f = noisy(24).float()
    assert_solved(PrimalDualSolver().solve(rof(f, 30.0), f), f.var(correction=0).item() * 288)
    f, x = (torch.arange(1500) // 500 + torch.randn(1500)).view(1, 1, -1), cp.Variable(1500)
    best = optimum(cp.sum_squares(x - flat(f)) / 2 + 40 * cp.norm1(partials(1500)[0] @ x))
    assert_solved(PrimalDualSolver().solve(SquaredL2(u - f) + TV(u, 40.0, ndim=1), f), best)


@pytest.mark.parametrize("kind", SOLVERS)
def test_an_unfinished_solve_does_not_end_above_its_start(kind):
    f = noisy()
    energy = SquaredL2(u - f) + TV(u, 5.0, delta=1e-3)
    start = ConicSolver()(energy, f) + 1e-6 * randn(16, 16)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for count in (2, 5, 9):
            assert energy(kind(count)(energy, start)) <= energy(start)


@pytest.mark.parametrize("name", ["valid", "circular", "poisson", "inpainting", "tgv", "matrix"])
def test_a_mended_dual_point_gives_a_useful_gap(name):
    f, known = noisy(), rand(16, 16) < 0.5
    blur = Blur(gaussian(5, 1), name if name in ("valid", "circular") else "valid")
    energy = {
        "poisson": KL(blur @ u, torch.poisson(20 * blur(camera(16)))) + NonNegative(u) + TV(u, 0.2),
        "inpainting": TV(u) + Equal(u, f, known),
        "tgv": SquaredL2(u - f) + TGV(u, 0.1),
        "matrix": L1(Matrix(randn(300, 256)) @ u - randn(1, 300)),
    }.get(name, SquaredL2(blur @ u - blur(f)) + TV(u, 0.01))
    best = ConicSolver().solve(energy, f).energy
    for count in (3, 30):
        early = PrimalDualSolver(count, None).solve(energy, f)
        assert early.gap >= early.energy - best * (1 + 1e-7)
    for dtype in (torch.float32, torch.float64):
        solution = PrimalDualSolver().solve(energy, f.to(dtype))
        assert solution.energy - best * (1 + 1e-6) <= solution.gap <= 0.02 * best


@pytest.mark.parametrize(("scale", "offset"), [(1e9, 0), (1e-9, 0), (1, 1e5)])
@pytest.mark.parametrize("backend", ["CLARABEL", "SCS"])
def test_the_conic_solver_takes_any_units(backend, scale, offset):
    f = noisy(8)
    moved = scale * (f + offset)
    found = ConicSolver(backend)(rof(moved, 0.1 * scale), moved) / scale - offset
    assert_close(
        rof(f)(found).item(), best_rof(f), rtol=1e-6 if backend == "CLARABEL" else 1e-3, atol=0
    )


def test_a_failure_of_the_conic_back_end_costs_only_its_sample(monkeypatch):
    solve, calls = cp.Problem.solve, []

    def failing_once(problem, **options):
        calls.append(problem)
        if len(calls) == 1:
            raise cp.SolverError("numerical trouble")
        return solve(problem, **options)

    f = rand(2, 1, 4, 4)
    energy = L1(Gradient() @ u) + Ball(u - f, 0.5)
    expected = ConicSolver()(energy, f)
    monkeypatch.setattr(cp.Problem, "solve", failing_once)
    with pytest.warns(ConvergenceWarning, match="sample 0: the conic back end failed"):
        solution = ConicSolver().solve(energy, f)
    assert solution.status == [Status.FAILED, Status.CONVERGED]
    assert solution.x[0].isnan().all()
    assert torch.equal(solution.x[1], expected[1])


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(
    ("spread", "ridge"), [(2, 1e-2), (0, 1e-4)], ids=["badly scaled", "slight"]
)
def test_the_gradient_of_a_ridge_regression(spread, ridge, kind):
    A, y = randn(30, 20) * torch.logspace(-spread, spread, 20), randn(1, 30)
    weight = torch.tensor(ridge, dtype=torch.float64, requires_grad=True)
    exact = torch.linalg.solve(A.T @ A + weight * torch.eye(20), A.T @ y[0])
    found = kind()(SquaredL2(Matrix(A) @ u - y) + SquaredL2(u, weight), 0 * y[:, :20])[0]
    assert_close(found, exact, atol=1e-3, rtol=0)
    slopes = [torch.autograd.grad(x.square().sum(), weight)[0] for x in (found, exact)]
    assert_close(*slopes, atol=0, rtol=1e-2)


def test_a_state_that_ended_on_precision_does_not_resume_as_converged():
    f = (noisy() + 1e5).float()
    with pytest.warns(PrecisionWarning):
        state = PrimalDualSolver().solve(rof(f), f).state
    with pytest.warns(PrecisionWarning):
        assert PrimalDualSolver().solve(rof(f), f, state).status == [Status.PRECISION]
