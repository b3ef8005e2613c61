"""Which steps? The rules that a user can choose, and the automatic balance."""

from torchpd.solvers.steps.rules import DiagonalSteps, FixedSteps, LearnedSteps, StepRule

__all__ = ["DiagonalSteps", "FixedSteps", "LearnedSteps", "StepRule"]
