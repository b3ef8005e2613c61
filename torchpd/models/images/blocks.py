"""Cuts a volume of labels into small blocks that overlap, each with its own few labels."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

#: A block has this side, with a margin of two pixels around the part that it answers for.
SIDE, _MARGIN = 32, 2
_STRIDE = SIDE - 2 * _MARGIN


def cut(image: Tensor, fill: float | None = 0.0, scale: int = 1) -> Tensor:
    """Return `(B, rows, columns, 1, side, side)`, for one plane that is `scale` times coarser.

    Past its border the image has the value `fill`. With None, its edge repeats.
    """
    stride, margin = _STRIDE // scale, _MARGIN // scale
    widths = [width for n in image.shape[:1:-1] for width in (margin, margin + -n % stride)]
    image = F.pad(image, widths, "replicate") if fill is None else F.pad(image, widths, value=fill)
    return image.unfold(2, SIDE // scale, stride).unfold(3, SIDE // scale, stride).movedim(1, 3)


def cut_at(volume: Tensor, labels: Tensor) -> Tensor:
    """Return the blocks of these planes of a volume, with zeros past its border.

    `labels` is `(B, rows, columns, K, 1, 1)`.
    """
    pixels = volume.shape[2:].numel()
    places = cut(torch.arange(pixels, device=volume.device).view(1, 1, *volume.shape[2:]), -1)
    sources = labels * pixels + places.clamp(min=0)
    return volume.flatten(1).gather(1, sources.flatten(1)).view(sources.shape) * (places >= 0)


def joined(blocks: Tensor, size: torch.Size) -> Tensor:
    """Return the image of this size that `cut` would turn into the blocks."""
    inner = F.pad(blocks, [-_MARGIN] * 4).permute(0, 3, 1, 4, 2, 5)
    return inner.flatten(4).flatten(2, 3)[..., : size[0], : size[1]]


def histograms(blocks: Tensor, bins: int) -> Tensor:
    """Return each block's share of the labels below `bins`, as `(B, rows, columns, bins)`."""
    labels = blocks.flatten(3)
    shares = torch.full_like(labels, 1 / labels.shape[3], dtype=torch.float32)
    return shares.new_zeros(*labels.shape[:3], bins + 1).scatter_add(3, labels, shares)[..., :bins]


def outline(like: Tensor) -> Tensor:
    """Return a block that is one along its outermost pixels, and zero within."""
    return F.pad(like.new_zeros(SIDE - 2, SIDE - 2), [1] * 4, value=1.0)
