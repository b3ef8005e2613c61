"""The unrolled network that ships with the package."""

from torchpd.models.learned.prior.splitting import LearnedPrior

__all__ = ["LearnedPrior"]
