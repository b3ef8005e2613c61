"""Step sizes: the rules that a user can choose, the automatic ones, and the switching policy."""

from torchpd.solvers.steps.rules import DiagonalSteps, FixedSteps, LearnedSteps, StepRule

__all__ = ["DiagonalSteps", "FixedSteps", "LearnedSteps", "StepRule"]
