"""The learned regulariser that ships with the package."""

from torchpd.models.learned.regularizer.stages import LearnedRegularizer

__all__ = ["LearnedRegularizer"]
