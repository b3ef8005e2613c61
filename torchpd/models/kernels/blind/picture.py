"""A photograph as the search and the evidence see it: grey, and at a standard contrast."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from torchpd.models.estimation.levels import levels
from torchpd.models.images import filters
from torchpd.models.images.inputs import Image
from torchpd.models.kernels.blind import regions
from torchpd.models.kernels.blind.cartoon import Canvas, Paper

LEAST_SIDE = 32
# The median of the absolute values of unit Gaussian noise.
_MEDIAN_SIZE = 0.6745
# Of a picture with more pixels than this many regions have, the best ones are taken.
_REGIONS, _REGION_SIDE = 4, 256
# Shares of the range that counts as clipped, and of the pixels that may be left out for that.
_NEAR_WHITE, _MOST_FAULTS = 0.02, 0.85
# By chance, fewer values than this share the maximum.
_FEWEST_CLIPPED = 16


class Picture(NamedTuple):
    """One sample, as `(1, 1, H, W)`."""

    f: Tensor
    #: Where it is neither clipped nor missing.
    is_valid: Tensor
    noise: float

    def canvas(self, shape: tuple[int, ...], window: int) -> Canvas:
        """Return the picture at this size, or its best regions, for a kernel of `window` taps."""
        f, is_valid = self.f, self.is_valid
        if shape != f.shape[2:]:
            is_valid = filters.shrink(is_valid.to(f.dtype), shape) > 0.98
            # CUDA refuses to shrink by a large factor at once.
            f = filters.shrink(f, tuple(map(min, f.shape[2:], (4 * n for n in shape))))
            f = F.interpolate(f, shape, mode="bicubic", antialias=True)
        side = min(max(_REGION_SIDE, 4 * window), *shape) // 8 * 8
        if math.prod(shape) > _REGIONS * side**2:
            f, is_valid = regions.best(f, is_valid, side, _REGIONS)
        return Canvas(f, away_from_faults(is_valid, window), window)

    def paper(self) -> Paper:
        """Take the picture for a page. Its ink is the longer tail of its values."""
        scene = levels(self.f, tail=_NEAR_WHITE)
        is_bright = (self.f - scene.mean).pow(3).mean() > 0
        return Paper(scene.low.where(is_bright, scene.high), 2 * is_bright.to(self.f.dtype) - 1)


def prepared(image: Image) -> Picture:
    """Return the picture of one sample."""
    f = image.pixels.detach()
    # A lamp's streak may be too thin for the plateau that a deconvolution looks for.
    is_clipped = (f == f.max()).sum() >= _FEWEST_CLIPPED
    is_valid = (f < f.max().lerp(f.min(), _NEAR_WHITE)) | ~is_clipped
    is_valid = (is_valid if image.known is None else is_valid & image.known).all(1, keepdim=True)
    (grey,) = filters.standardised(filters.grey(f))
    # In the finest frequencies, a blur leaves only the noise. These differences multiply it by six.
    sizes = grey.diff(2, 2).diff(2, 3).abs()[is_valid[..., 1:-1, 1:-1]] / 6
    return Picture(grey, is_valid, float(sizes.median().nan_to_num()) / _MEDIAN_SIZE)


def away_from_faults(is_valid: Tensor, window: int) -> Tensor:
    """Return the pixels that lie further than a kernel's reach from a clipped or missing one."""
    is_near = filters.dilated((~is_valid).float(), window)
    # A drawing's white is not clipped, and lies everywhere.
    return (is_near == 0) | (is_near.mean() > _MOST_FAULTS)
