"""Energies without a minimiser say so, and those that nearly have none do not."""

import pytest
import torch
from cases import u
from reference import camera, rand, randn
from torch.testing import assert_close

from torchpd import (
    ConicSolver,
    ConvergenceWarning,
    ForwardBackwardSolver,
    PrimalDualSolver,
    Status,
    Term,
    Variable,
)
from torchpd.operators import Divergence, Gradient, Matrix
from torchpd.terms import (
    KL,
    L1,
    L21,
    TV,
    Ball,
    Box,
    Equal,
    Exp,
    Linear,
    NegLog,
    NonNegative,
    SecondOrderCone,
    Simplex,
    SquaredL2,
)

w, PAIRS = Variable("w"), Matrix(torch.tensor([[1.0, 1, 0, 0], [0, 0, 1, 1]]))


class Hinge(Term):
    def value(self, z):
        return z.relu()

    def prox(self, z, step):
        return z - z.relu().minimum(step)


# Each takes the unit of length.
INFEASIBLE = {
    "two boxes": lambda s: Box(u, 0, s) + Box(u, 2 * s, 3 * s),
    "negative sum": lambda s: L1(u) + NonNegative(u) + Equal(u.sum(), -s),
    "two values": lambda s: Equal(u[:, 0], s) + Equal(u[:, 0], 1.01 * s),
    "two balls": lambda s: SquaredL2(u) + Ball(u, s) + Ball(PAIRS @ u - 3 * s, s),
    "simplex": lambda s: Simplex(u / s) + Box(PAIRS @ u, 0.6 * s),
    "cone": lambda s: SecondOrderCone(u) + Equal(u[:, :2], s * torch.tensor([1.0, 2])),
    "domain of KL": lambda s: KL(PAIRS @ u, s) + Box(u, -2 * s, -s),
    "two variables": lambda s: Equal(u - w, s) + Box(u, upper=0.0) + NonNegative(w),
}
UNBOUNDED = {
    "cost": lambda s: Linear(u, s),
    "weak norm": lambda s: Linear(u, -s) + NonNegative(u) + L1(PAIRS @ u, s / 2),
    "null space": lambda s: Linear(u, s * torch.arange(4.0)) + SquaredL2(PAIRS @ u - s),
    "equations": lambda s: Linear(u, torch.arange(4.0)) + Equal(PAIRS @ u, s),
    "exponential": lambda s: Linear(u, s) + Exp(PAIRS @ u / s),
    "a user's term": lambda s: Linear(u, -s) + Hinge(PAIRS @ u, s / 2),
}


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e-5), (torch.float64, 1e5)])
@pytest.mark.parametrize("name", [*INFEASIBLE, *UNBOUNDED])
def test_the_status_and_the_warning_name_the_cause(name, dtype, scale):
    status = Status.INFEASIBLE if name in INFEASIBLE else Status.UNBOUNDED
    energy, start = (INFEASIBLE | UNBOUNDED)[name](scale), {"u": torch.zeros(1, 4, dtype=dtype)}
    with pytest.warns(ConvergenceWarning, match=f"sample 0: {status}"):
        assert PrimalDualSolver().solve(energy, start).status == [status]


@pytest.mark.parametrize("name", ["two boxes", "cost", "null space"])
def test_forward_backward_has_them_too(name):
    status = Status.INFEASIBLE if name in INFEASIBLE else Status.UNBOUNDED
    with pytest.warns(ConvergenceWarning):
        found = ForwardBackwardSolver().solve(
            (INFEASIBLE | UNBOUNDED)[name](1.0), torch.zeros(1, 4)
        )
    assert found.status == [status]


def test_a_cost_whose_mean_total_variation_does_not_see():
    f = camera(24).float()
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert PrimalDualSolver().solve(Linear(u, f) + TV(u), f).status == [Status.UNBOUNDED]
    assert PrimalDualSolver().solve(Linear(u, f) + TV(u) + Box(u, -1e6), f).converged


def test_only_the_sample_with_unequal_masses_is_infeasible():
    f = torch.zeros(2, 1, 8, 8)
    f[..., 2, 1], f[:, 0, 2, 6] = 1, torch.tensor([-1, -0.9])
    with pytest.warns(ConvergenceWarning, match="sample 1: infeasible"):
        found = PrimalDualSolver().solve(
            L21(u, dim=2) + Equal(Divergence() @ u, f), Gradient()(0 * f)
        )
    assert found.status == [Status.CONVERGED, Status.INFEASIBLE]
    assert_close(found.energy[0].item(), 5.0, rtol=2e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_feasible_point_far_away_is_found(dtype):
    """The two rows are all but opposite, and meet 1e4 away."""
    A = Matrix(torch.tensor([[1.0, 0], [-1, 1e-4]]))
    found = PrimalDualSolver().solve(L1(u) + Box(A @ u, 0.5), torch.zeros(1, 2, dtype=dtype))
    assert found.converged
    assert_close(found.energy.item(), 1e4, rtol=2e-4, atol=0)


def test_a_minimiser_far_away_is_found():
    cost = rand(1, 4) + 1
    found = PrimalDualSolver().solve(Linear(u, cost) + SquaredL2(Matrix(torch.eye(4)) @ u, 1e-9))
    assert found.converged
    assert_close(found.energy[0], -cost.square().sum() / 2e-9, rtol=2e-4, atol=0, check_dtype=False)


def test_a_logarithm_has_no_certificate_and_does_not_converge():
    with pytest.warns(ConvergenceWarning):
        found = PrimalDualSolver(1000).solve(NegLog(PAIRS @ u), torch.ones(1, 4).double())
    assert found.status[0] in (Status.MAX_ITER, Status.DIVERGED)


def test_a_conic_back_end_that_runs_off_has_not_converged(monkeypatch):
    """Clarabel has reported success at 1e59 for equations that contradict each other."""
    far = {"u": torch.full((1, 4), 1e59, dtype=torch.float64)}
    outcome = far, torch.tensor([Status.CONVERGED.code]), torch.tensor([9])
    monkeypatch.setattr(ConicSolver, "_solve_samples", lambda *given: outcome)
    with pytest.warns(ConvergenceWarning):
        found = ConicSolver().solve(Equal(Matrix(randn(8, 4)) @ u, randn(1, 8)), 0 * far["u"])
    assert found.status == [Status.INACCURATE]
