"""The solver for smooth terms plus a prox."""

from __future__ import annotations

from torchpd.solvers.first_order import FirstOrderSolver
from torchpd.solvers.methods.fista import FISTA
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.steps import LearnedSteps
from torchpd.solvers.steps.lipschitz import LipschitzStepper
from torchpd.solvers.steps.stepper import Stepper


class ForwardBackwardSolver(FirstOrderSolver):
    """Minimises smooth terms plus one joint prox per variable. It finds the split and the step.

    The arguments are those of `PrimalDualSolver`. `steps` may be `LearnedSteps`. Its τ is a factor
    on the step, σ one on the gradient alone, and θ one on the momentum.

    Examples:
        >>> u, A = Variable("u"), Matrix(torch.tensor([[1.0, 0.0], [0.0, 2.0]]))
        >>> lasso = SquaredL2(A @ u - torch.tensor([[3.0, 0.1]])) + L1(u, 1.0)
        >>> ForwardBackwardSolver()(lasso, torch.zeros(1, 2)).round(decimals=1)
        tensor([[2., 0.]])
    """

    steps: LearnedSteps | None

    def __init__(
        self,
        max_iter: int = 10_000,
        tol: float | None = 1e-4,
        gradient: str = "auto",
        compile: bool | str = "auto",
        *,
        steps: LearnedSteps | None = None,
    ) -> None:
        super().__init__(max_iter, tol, gradient, compile)
        if not (steps is None or isinstance(steps, LearnedSteps)):
            raise ValueError(f"steps of ForwardBackwardSolver must be LearnedSteps, not {steps!r}")
        self._refuse_idle(steps)
        self.steps = steps

    def _stepper(self, problem: Problem) -> Stepper:
        # A user's subclass may have `steps` of its own making.
        rule = self.steps if isinstance(self.steps, LearnedSteps) else None
        return LipschitzStepper(FISTA(problem), rule=rule)
