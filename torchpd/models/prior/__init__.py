"""The unrolled network that ships with the package."""

from torchpd.models.prior.splitting import LearnedPrior

__all__ = ["LearnedPrior"]
