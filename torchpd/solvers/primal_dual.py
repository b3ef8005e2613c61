"""The solver for any energy."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchpd.solvers.closed_forms.exact import Exact
from torchpd.solvers.closed_forms.squares import of_circular_blurs
from torchpd.solvers.closed_forms.variation import of_signal
from torchpd.solvers.first_order import FirstOrderSolver
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.steps import DiagonalSteps, FixedSteps, LearnedSteps, StepRule
from torchpd.solvers.steps.diagonal import first_stepper
from torchpd.solvers.steps.policy import PDHGPolicy
from torchpd.solvers.steps.rules import NAMED_RULES, SWITCHING_RULES
from torchpd.solvers.steps.stepper import Stepper


class PrimalDualSolver(FirstOrderSolver):
    """Minimises any energy. It dualises the terms that need it, and chooses its own steps.

    Args:
        max_iter: The most iterations of one call.
        tol: The relative distance to the optimal energy at which a sample stops. `"picture"` stops
            much sooner, once an image no longer changes visibly; a solve that needs gradients
            then has the default `tol`. With None, exactly `max_iter` iterations run, and a GPU
            is not synchronised.
        steps: `"auto"` takes the steps that suit the energy. `"diagonal"`, `"circulant"` and
            `"conjugate"` each name one kind of them. `FixedSteps`, `DiagonalSteps` and
            `LearnedSteps` are rules of your own.
        gradient: `"unrolled"`, `"checkpoint"` or `"implicit"`. `"auto"` unrolls when `tol` is
            None, and is implicit otherwise.
        compile: Whether to fuse the iteration into kernels. `"auto"` does wherever there are
            kernels for the device; `True` raises where there are none.

    Examples:
        >>> u, f = Variable("u"), torch.tensor([[[0.0, 0.0, 1.0, 1.0]]])
        >>> energy = SquaredL2(u - f) + TV(u, 0.2, ndim=1)
        >>> PrimalDualSolver()(energy, x0=f).round(decimals=1)
        tensor([[[0.1000, 0.1000, 0.9000, 0.9000]]])
    """

    _policy_kind = PDHGPolicy

    def __init__(
        self,
        max_iter: int = 10_000,
        tol: float | str | None = 1e-4,
        steps: StepRule = "auto",
        gradient: str = "auto",
        compile: bool | str = "auto",
    ) -> None:
        super().__init__(max_iter, tol, gradient, compile)
        self.steps = steps
        self._refuse_idle(steps)

    def __setattr__(self, name: str, value: Any) -> None:
        rules = FixedSteps, DiagonalSteps, LearnedSteps
        if name == "steps" and value not in NAMED_RULES and not isinstance(value, rules):
            raise ValueError(
                f"steps must be {', '.join(map(repr, NAMED_RULES))}, FixedSteps, DiagonalSteps or "
                f"LearnedSteps, not {value!r}"
            )
        if name == "steps":
            # torch would let no name take the place of a module.
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    def _stepper(self, problem: Problem) -> Stepper:
        return first_stepper(problem, self.steps, self.tol is not None)

    def _closed_form(self, problem: Problem) -> Exact | None:
        is_plain = not (problem.has_foreign_code or problem.domain.is_split)
        if not (self.steps == "auto" and is_plain and len(problem.x0) == 1):
            return None
        # A fixed count is a layer, which has to compute the same on every device.
        has_kernels = self.tol is not None and self.compilation
        return of_circular_blurs(problem) or (of_signal(problem) if has_kernels else None)

    @property
    def _has_free_steps(self) -> bool:
        return self.tol is not None or self.steps in SWITCHING_RULES

    @property
    def _implied_norm(self) -> float | None:
        steps = self.steps
        if not isinstance(steps, FixedSteps):
            return None
        # No step follows from it, so for tensors any number will do.
        if isinstance(steps.tau, Tensor) or isinstance(steps.sigma, Tensor):
            return 1.0
        return (steps.tau * steps.sigma) ** -0.5
