"""The solver for smooth terms plus a prox."""

from __future__ import annotations

from torchpd.solvers.iteration.first_order import FirstOrderSolver
from torchpd.solvers.methods.base import Method
from torchpd.solvers.methods.forward_backward import ForwardBackward
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.routes.forward_backward import ForwardBackwardRoutes


class ForwardBackwardSolver(FirstOrderSolver):
    """Minimises smooth terms plus one joint prox per variable. It finds the split and the step.

    The arguments are those of `PrimalDualSolver`.
    """

    _routes_kind = ForwardBackwardRoutes

    def _method(self, problem: Problem) -> Method:
        return ForwardBackward(problem)
