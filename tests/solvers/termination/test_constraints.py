"""Constraints behind an operator: an energy of zero must not hide that they are violated."""

import pytest
import torch
from cases import u
from reference import flat, rand
from scipy.optimize import linprog
from torch.testing import assert_close

from torchpd import ConvergenceWarning, PrimalDualSolver
from torchpd.operators import Blur, Divergence, Gradient, LinearMap, Matrix
from torchpd.terms import L1, L21, TV, Ball, Box, Equal, Linear, NonNegative, SquaredL2

pytestmark = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
SCALES = [1e-9, 1e-3, 1e6]


def assert_optimal(solution, best):
    assert solution.converged
    assert_close(solution.energy.item(), best, rtol=2e-4, atol=0)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_basis_pursuit_whose_first_iterates_are_zero(start, scale, dtype):
    A, sparse = rand(30, 100) - 0.5, torch.tensor([1.0, -2, 3]).double()
    energy = L1(u) + Equal(Matrix(A) @ u, scale * A[:, :3] @ sparse)
    solution = PrimalDualSolver().solve(energy, torch.full((1, 100), start, dtype=dtype))
    assert_optimal(solution, 6 * scale)
    assert solution.infeasibility <= 3e-4 * scale


@pytest.mark.parametrize("mass", SCALES)
def test_transport_over_six_pixels(mass, dtype):
    f = torch.zeros(1, 1, 12, 12)
    f[..., 4, 2], f[..., 4, 8] = mass, -mass
    energy = L21(u, dim=2) + Equal(Divergence() @ u, f)
    assert_optimal(
        PrimalDualSolver().solve(energy, torch.zeros(1, 1, 2, 12, 12, dtype=dtype)), 6 * mass
    )


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("form", ["matrix", "a user's"])
def test_a_linear_program_with_rows_in_mixed_units(form, scale, dtype):
    A, cost, b, units = rand(12, 30), rand(1, 30) + 0.2, rand(12) + 1, torch.logspace(-3, 3, 12)
    M = units[:, None] * A
    K = Matrix(M) if form == "matrix" else LinearMap(lambda x: x @ M.T.to(x))
    energy = Linear(u, cost) + NonNegative(u) + Box(K @ u, scale * units * b)
    solution = PrimalDualSolver().solve(energy, torch.zeros(1, 30, dtype=dtype))
    assert_optimal(solution, scale * linprog(flat(cost), -A.numpy(), -flat(b)).fun)
    assert (solution.x.double() @ A.T >= scale * (b - 3e-4)).all()


@pytest.mark.parametrize("distance", [1, 300])
def test_constraints_alone_are_met_to_their_own_size(distance, dtype):
    start = distance * rand(1, 1, 16, 16).to(dtype)
    solution = PrimalDualSolver().solve(Box(Gradient() @ u, -0.5, 0.5), start)
    assert solution.converged
    assert Gradient()(solution.x).abs().max() <= 0.5 * (1 + 2e-4)


def test_a_cone_is_met_to_the_range_of_the_variables(dtype):
    f = rand(1, 20).to(dtype)
    solution = PrimalDualSolver().solve(SquaredL2(u - f) + Equal(u.sum(), 0.0), f)
    assert_optimal(solution, 10 * f.mean().item() ** 2)


def test_a_bound_that_is_all_but_zero_asks_for_no_more_than_zero_does(dtype):
    f = (rand(1, 1, 12, 12) - 0.3).to(dtype)
    zero, slight = (
        PrimalDualSolver().solve(SquaredL2(u - f) + Box(Blur(f.new_ones(2, 2) / 4) @ u, lower), f)
        for lower in (0.0, 1e-12)
    )
    assert slight.iterations <= 1.3 * zero.iterations


def test_rounding_at_a_far_start_does_not_hide_a_contradiction(dtype):
    rows = torch.tensor([[1.0, 0.5, -1], [0.25, 1, 1], [-0.625, -0.75, 0]])
    energy = Box(Matrix(rows) @ u, upper=torch.tensor([0.0, 0, -0.01]))
    with pytest.warns(ConvergenceWarning):
        found = PrimalDualSolver(500).solve(energy, 1e7 * (rand(16, 3) - 0.5).to(dtype))
    assert not found.converged.any()


def blurred_blocks(offset, noise, dtype):
    blur = Blur(torch.ones(3, 3).double() / 9, "valid")
    scene = rand(1, 1, 4, 4).repeat_interleave(6, 2).repeat_interleave(6, 3) + offset
    return blur, (blur(scene) + noise * (2 * rand(1, 1, 22, 22) - 1)).to(dtype)


@pytest.mark.filterwarnings("ignore::torchpd.ConvergenceWarning")
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("norm", [2, torch.inf])
def test_a_small_set_around_the_data_is_met_to_its_own_radius(norm, offset, dtype):
    blur, f = blurred_blocks(offset, 1e-3, dtype)
    radius = 1.1e-3 if norm == torch.inf else 0.014
    near = Ball(blur @ u - f, radius) if norm == 2 else Box(blur @ u - f, -radius, radius)
    solution = PrimalDualSolver().solve(TV(u) + near, torch.zeros(1, 1, 24, 24, dtype=dtype))
    distance = (blur(solution.x.double()) - f).flatten().norm(norm)
    # Rounding an answer of about 100 to float32 moves it by a share of 3e-3 of this box.
    assert solution.converged or (offset and dtype == torch.float32)
    assert not solution.converged or distance <= radius * (1 + 2e-4)


def test_a_ball_that_is_all_but_a_point_asks_for_no_more_than_an_equality(dtype):
    blur, f = blurred_blocks(0, 0, dtype)
    point, ball = (
        PrimalDualSolver().solve(TV(u) + Ball(blur @ u - f, radius), f.new_zeros(1, 1, 24, 24))
        for radius in (0.0, 1e-9)
    )
    assert ball.converged and ball.iterations <= 1.3 * point.iterations
