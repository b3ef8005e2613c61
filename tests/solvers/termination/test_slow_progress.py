"""Points that move little, although they are far from the minimum."""

import warnings

import cvxpy as cp
import pytest
import torch
from cases import u
from reference import camera, flat, optimum, partials, tv
from releases import scrambled

from torchpd import ConicSolver, DiagonalSteps, ForwardBackwardSolver, PrimalDualSolver
from torchpd.operators import Divergence, Fourier, Gradient, Matrix
from torchpd.terms import L1, L21, TV, Ball, Box, Equal, Huber, Linear, LInf, SquaredL2

DTYPES = [torch.float32, torch.float64]


def solve_quietly(solver, energy, start):
    with warnings.catch_warnings(action="ignore"):
        return solver.solve(energy, start)


def assert_not_falsely_converged(solution, energy, best):
    """The energy is taken in float64."""
    assert not solution.converged or energy(solution.x.double()) <= best * (1 + 2e-4)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("weak", ["ridge", "l1", "tv"])
def test_a_weak_term_moves_the_entries_that_a_maximum_leaves_free(weak, dtype):
    f, x = camera(12) + 0.1 * scrambled(1, 1, 12, 12), cp.Variable(144)
    ours, theirs = {
        "ridge": (SquaredL2(u, 1e-3), 1e-3 / 2 * cp.sum_squares(x)),
        "l1": (L1(u, 1e-3), 1e-3 * cp.norm1(x)),
        "tv": (TV(u, 1e-4), 1e-4 * tv(x, 12, 12)),
    }[weak]
    energy = 10 * LInf(u - f) + ours + Box(u, 0, 0.625)
    solution = PrimalDualSolver().solve(energy, torch.zeros_like(f, dtype=dtype))
    best = optimum(10 * cp.norm_inf(x - flat(f)) + theirs, x >= 0, x <= 0.625)
    assert solution.converged
    assert_not_falsely_converged(solution, energy, best)


@pytest.mark.parametrize("steps", ["auto", DiagonalSteps()])
@pytest.mark.parametrize("cost", [1e-9, 1e-6])
def test_steps_that_are_too_short_for_the_cost_find_only_a_feasible_flow(cost, steps):
    f = torch.zeros(1, 1, 8, 8).double()
    f[..., 3, 1], f[..., 3, 6] = 1, -1
    energy = L21(u, cost, dim=2) + Equal(Divergence() @ u, f)
    solution = solve_quietly(PrimalDualSolver(2500, steps=steps), energy, Gradient()(0 * f))
    assert solution.converged == (steps == "auto")
    assert not solution.converged or solution.energy <= 5 * cost * (1 + 2e-4)


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
def test_a_start_far_above_data_with_an_offset(kind):
    """Each step gains the same, which is little beside the energy."""
    f = camera(12) + 1e6
    energy = Huber(u - f, delta=0.05) + SquaredL2(Gradient() @ u)
    best = energy(PrimalDualSolver(tol=1e-7)(energy, f))
    assert_not_falsely_converged(solve_quietly(kind(200), energy, 1024 * f), energy, best)


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
def test_a_hole_that_lags_behind_a_far_start(kind):
    f, known = camera(16), torch.ones(16, 16)
    known[4:9, 4:9] = 0
    energy = SquaredL2(known * u - known * f) + TV(u, 0.01, delta=0.02)
    best = energy(PrimalDualSolver(tol=1e-7)(energy, f))
    assert_not_falsely_converged(solve_quietly(kind(300), energy, 1e8 * f), energy, best)


@pytest.mark.parametrize("offset", [10, 100])
def test_a_maximum_of_data_whose_offset_takes_most_digits_of_float32(offset):
    f = (torch.linspace(0, 1, 300) + 0.1 * scrambled(1, 1, 300) + offset).double()
    energy, x = 10 * LInf(u - f) + SquaredL2(Gradient(1) @ u, 0.04), cp.Variable(300)
    fit = 10 * cp.norm_inf(x - flat(f - offset))
    best = optimum(fit + 0.02 * cp.sum_squares(partials(300)[0] @ x))
    assert_not_falsely_converged(solve_quietly(PrimalDualSolver(), energy, f.float()), energy, best)


def test_a_ridge_whose_prox_is_lost_in_float32():
    """Along the second axis only the ridge acts, and `1 + τ μ` rounds to one."""
    A, y = torch.tensor([[1e3, 0.0], [0, 0]]), torch.tensor([[1e3, 1.0]])
    energy = SquaredL2(Matrix(A) @ u - y) + SquaredL2(u, 1e-2)
    solution = solve_quietly(ForwardBackwardSolver(300), energy, torch.tensor([[0.0, 1.0]]))
    assert_not_falsely_converged(solution, energy, 0.505)


def test_an_energy_of_zero_just_outside_a_ball():
    f = 1 + scrambled(1, 1, 40).double() / 10
    energy = TV(u, ndim=1) + Ball(u - f, 0.999 * (f - f.mean()).norm())
    x = cp.Variable(40)
    best = optimum(
        cp.norm1(partials(40)[0] @ x), cp.norm(x - flat(f)) <= 0.999 * (f - f.mean()).norm().item()
    )
    solution = PrimalDualSolver().solve(energy, 0 * f)
    assert solution.energy.item() == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
@pytest.mark.parametrize("slow", [3e-3, 1e-3])
@pytest.mark.parametrize("middle", [0.1, 0.2, 0.3])
def test_a_slow_mode_under_two_that_are_still_falling(middle, slow, kind):
    A = torch.tensor([[1, 0, 0], [0, middle, 0], [0, 0, slow], [0, 0, 0]]).double()
    energy = SquaredL2(Matrix(A) @ u - torch.tensor([[1, 1, 0.05, 1]]))
    assert_not_falsely_converged(solve_quietly(kind(400), energy, 0 * A[:1]), energy, 0.5)


@pytest.mark.parametrize("middle", [0.2, 0.3])
def test_a_slow_mode_from_a_map_of_factors(middle):
    factors = torch.tensor([[1, middle, 1e-3, 0]]).double()
    energy = SquaredL2(factors * u - torch.tensor([[1, 1, 0.05, 1]]))
    solution = solve_quietly(ForwardBackwardSolver(300), energy, 0 * factors)
    assert_not_falsely_converged(solution, energy, 0.5)


def test_a_slow_mode_that_is_too_slow_to_move_the_point_in_float32():
    A, y = torch.tensor([[1, 0], [0, 3e-4], [0, 0]]), torch.tensor([[30, 0.059, 1]])
    energy = SquaredL2(Matrix(A) @ u - y)
    solution = solve_quietly(ForwardBackwardSolver(300), energy, torch.tensor([[0, 30.0]]))
    assert_not_falsely_converged(solution, energy, 0.5)


@pytest.mark.parametrize("weak", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("term", [SquaredL2, Huber])
@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
def test_a_small_factor_in_a_map_is_a_slow_mode(term, weak, kind):
    factors = torch.tensor([[1, 0.5, weak, 0]]).double()
    data = torch.tensor([[1, 1, 0.02, 1]]).double()
    energy, best = term(factors * u - data), (data / factors).nan_to_num(0, 0)
    solution = solve_quietly(kind(), energy, 0 * data)
    assert_not_falsely_converged(solution, energy, energy(best))


@pytest.mark.parametrize("weight", [1e-4, 5e-4, 3e-3])
def test_a_ridge_beside_the_maximum_of_complex_entries(weight):
    f, mask = camera(10) + 0.1 * scrambled(1, 1, 10, 10), scrambled(10, 10) > -0.2
    energy = LInf(mask * (Fourier() @ u - Fourier()(f))) + SquaredL2(u, weight)
    best = ConicSolver().solve(energy, f).energy.item()
    assert_not_falsely_converged(solve_quietly(PrimalDualSolver(), energy, 0 * f), energy, best)


def test_a_slope_that_rounding_hides_far_out_is_no_minimum():
    energy, start = L1(u, 1e-10) + Linear(u, -2e-10), 1e12 * (2 + scrambled(1, 8))
    assert not solve_quietly(ForwardBackwardSolver(200), energy, start).converged
