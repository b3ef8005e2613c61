"""The network that enlarges one frame."""

from torchpd.models.learned.enlarger.network import LearnedEnlarger

__all__ = ["LearnedEnlarger"]
