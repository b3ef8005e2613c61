"""Lamps far above the rest of a scene. Their ringing would drown it, so they are enlarged apart."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import can_read, per_sample, safe_divide
from torchpd.models.estimation.levels import levels
from torchpd.models.images.inputs import Image

# Lamps cover less than this share of a picture.
_AREA = 0.02
# An enlarged edge overshoots by a tenth of its height. From so many times the range of the scene
# on, that is no longer small against the scene.
_FAR = 3


def bounds(image: Image, may_wait: bool) -> tuple[Tensor, Tensor] | None:
    """Return the values beyond which a pixel is a lamp, or None if none is seen."""
    if not can_read(f := image.pixels, may_wait):
        return None
    scene = image.survey.once("lamps", lambda: levels(f, tail=_AREA))
    low, high = scene.low - _FAR * scene.span, scene.high + _FAR * scene.span
    has_lamps = (f.flatten(1).amin(1) < low) | (f.flatten(1).amax(1) > high)
    return (per_sample(low, f), per_sample(high, f)) if has_lamps.any() else None


def relit(dimmed: Tensor, whole: Tensor, excess: Tensor) -> Tensor:
    """Put the lamps back into an enlargement that was made without them.

    `excess` is what was taken off each small pixel. It stays within that pixel's block, and is
    spread there as in the enlargement of the `whole` picture.
    """
    scale = dimmed.shape[-1] // excess.shape[-1]

    def blocks(x: Tensor) -> Tensor:
        return F.interpolate(x, scale_factor=scale)

    shape = ((whole - dimmed) * blocks(excess.sign())).relu()
    return dimmed + blocks(excess) * safe_divide(shape, blocks(F.avg_pool2d(shape, scale)), 1.0)
