"""The primal weights."""

import pytest
import torch
from cases import u
from reference import rand, randn
from scipy.optimize import linprog

from torchpd import ForwardBackwardSolver, PrimalDualSolver
from torchpd.operators import Divergence, Gradient, Matrix
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.steps import adaptation
from torchpd.solvers.steps.diagonal import first_stepper
from torchpd.solvers.steps.primal_weights import Lengths
from torchpd.terms import L21, TV, Box, Equal, Huber, Linear

RULES = [adaptation.adapted, adaptation.safeguarded]
ONE = torch.ones(1, 1)


def after_many_checks(rule, lengths):
    weights, omega = (
        first_stepper(Problem(TV(u), torch.rand(1, 1, 4, 4), True, None), "auto", True).weights,
        ONE,
    )
    for _ in range(60):
        omega = rule(weights, omega, lengths)
    return omega.item()


@pytest.mark.parametrize(("rule", "bias"), zip(RULES, (1.3, 1), strict=True))
def test_it_goes_to_the_ratio_of_the_displacements(rule, bias):
    assert after_many_checks(rule, Lengths(ONE, ONE, 25 * ONE, ONE)) == pytest.approx(5 * bias)


@pytest.mark.parametrize("rule", RULES)
def test_a_variable_that_rests_at_zero_does_not_overflow_it(rule):
    """As the excess over clipped lamps does, once the picture itself explains them."""
    assert 1e9 < after_many_checks(rule, Lengths(0 * ONE, 0 * ONE, ONE, ONE)) < torch.inf


@pytest.mark.parametrize("rule", RULES)
def test_displacements_within_rounding_leave_it_alone(rule):
    assert after_many_checks(rule, Lengths(1e-20 * ONE, ONE, 1e-15 * ONE, ONE)) == 1


def test_the_units_of_a_constraint_do_not_change_the_count():
    f, counts = torch.zeros(1, 1, 8, 8).double(), set()
    f[..., 1, 1], f[..., 6, 4] = 1, -1
    for mass, cost in ((1, 1), (2**-20, 1), (1, 2**-20), (2**20, 2**20)):
        energy = L21(u, cost, dim=2) + Equal(Divergence() @ u, mass * f)
        counts.add(PrimalDualSolver().solve(energy, Gradient()(0 * f)).iterations.item())
    assert len(counts) == 1


def test_a_linear_program_whose_prices_dwarf_its_variables():
    A, prices = randn(18, 6), rand(1, 18)
    upper = randn(1, 6) @ A.T + rand(18)
    energy = Linear(u, -1e11 * prices @ A) + Box(Matrix(A) @ u, upper=1e-6 * upper)
    best = linprog((-prices @ A)[0].numpy(), A.numpy(), upper[0].numpy(), bounds=(None, None)).fun
    found = PrimalDualSolver().solve(energy, torch.zeros(1, 6).double())
    assert found.energy.item() == pytest.approx(1e5 * best, rel=2e-4)


def test_fista_returns_from_far_off_where_the_energy_is_linear():
    f = rand(1, 1, 8, 8)
    energy, solver = Huber(u - f, delta=0.05) + TV(u, 0.1, delta=0.02), ForwardBackwardSolver(600)
    near, far = (solver.solve(energy, start).energy.item() for start in (f, 1e8 * f))
    assert far == pytest.approx(near, rel=2e-4)
