"""The solver for smooth terms plus a prox."""

from __future__ import annotations

from torchpd.solvers.first_order import FirstOrderSolver
from torchpd.solvers.methods.fista import FISTA
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.steps.lipschitz import LipschitzStepper
from torchpd.solvers.steps.stepper import Stepper


class ForwardBackwardSolver(FirstOrderSolver):
    """Minimises smooth terms plus one joint prox per variable. It finds the split and the step.

    The arguments are those of `PrimalDualSolver`.

    Examples:
        >>> u, A = Variable("u"), Matrix(torch.tensor([[1.0, 0.0], [0.0, 2.0]]))
        >>> lasso = SquaredL2(A @ u - torch.tensor([[3.0, 0.1]])) + L1(u, 1.0)
        >>> ForwardBackwardSolver()(lasso, torch.zeros(1, 2)).round(decimals=1)
        tensor([[2., 0.]])
    """

    def _stepper(self, problem: Problem) -> Stepper:
        return LipschitzStepper(FISTA(problem))
