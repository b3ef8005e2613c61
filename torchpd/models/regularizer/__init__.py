"""The learned regulariser that ships with the package."""

from torchpd.models.regularizer.stages import LearnedRegularizer

__all__ = ["LearnedRegularizer"]
