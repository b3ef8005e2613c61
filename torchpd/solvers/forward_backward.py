"""The solver for smooth terms plus a prox."""

from __future__ import annotations

from typing import Any

from torchpd.solvers.first_order import FirstOrderSolver
from torchpd.solvers.methods.fista import FISTA
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.steps import LearnedSteps
from torchpd.solvers.steps.lipschitz import LipschitzStepper
from torchpd.solvers.steps.policy import FISTAPolicy
from torchpd.solvers.steps.stepper import Stepper


class ForwardBackwardSolver(FirstOrderSolver):
    """Minimises smooth terms plus one joint prox per variable. It finds the split and the step.

    Args:
        max_iter: The most iterations of one call.
        tol: The relative distance to the optimal energy at which a sample stops. With None,
            exactly `max_iter` iterations run, and a GPU is not synchronised.
        gradient: How it is differentiated, as in `PrimalDualSolver`.
        compile: Whether to fuse the iteration into kernels, as in `PrimalDualSolver`.
        steps: `LearnedSteps`, whose τ is a factor on the step, σ one on the gradient alone, and θ
            one on the momentum.

    Examples:
        >>> u, A = Variable("u"), Matrix(torch.tensor([[1.0, 0.0], [0.0, 2.0]]))
        >>> lasso = SquaredL2(A @ u - torch.tensor([[3.0, 0.1]])) + L1(u, 1.0)
        >>> ForwardBackwardSolver()(lasso, torch.zeros(1, 2)).round(decimals=1)
        tensor([[2., 0.]])
    """

    steps: LearnedSteps | None
    _policy_kind = FISTAPolicy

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
        self.steps = steps
        self._refuse_idle(steps)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "steps" and not (value is None or isinstance(value, LearnedSteps)):
            raise ValueError(f"steps of ForwardBackwardSolver must be LearnedSteps, not {value!r}")
        if name == "tol" and isinstance(value, str):
            raise ValueError(f"tol of ForwardBackwardSolver must be a number, not {value!r}")
        super().__setattr__(name, value)

    def _stepper(self, problem: Problem) -> Stepper:
        return LipschitzStepper(FISTA(problem), rule=self.steps)
