"""The range and contrast of images, unmoved by spikes and by empty fields.

Statistics are taken of an excerpt of bounded size. They thus cost little on a large image, and
every rank of a slab can hold the whole excerpt.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd._tensors import Shape, per_sample, safe_divide, safe_sqrt
from torchpd.distributed import Slab
from torchpd.models.images.sample import Blocks, blocks_of

_SAMPLES = 2**14
# This share of the values at each end does not count for the range.
_TAIL = 0.002
# A value that lies this many ranges outside the range is a spike.
_SPIKE = 2
# The range of Gaussian values, in standard deviations, rounded up.
_RANGE = 6


@dataclass(frozen=True)
class Levels:
    """The range, brightness and contrast of images. Each has one number per sample."""

    low: Tensor
    high: Tensor
    #: The mean, and the mean that the light itself sees: each value weighted by itself.
    mean: Tensor
    brightness: Tensor
    #: The standard deviation, but no less than the range suggests. One for a constant image.
    contrast: Tensor

    @property
    def span(self) -> Tensor:
        return torch.where(self.high > self.low, self.high - self.low, 1)

    def without_spikes(self, x: Tensor) -> Tensor:
        return _without_spikes(x, self.low, self.high)


def levels(x: Tensor, slab: Slab | None = None, tail: float = _TAIL) -> Levels:
    """Measure the levels of each sample. The range leaves out a `tail` at each end."""
    pixel = (1,) * (x.ndim - 2)
    values = excerpt(x, pixel, _SAMPLES // x.shape[1] + 1, slab).flatten(1)
    rank = min(2 + int(tail * values.shape[1]), (values.shape[1] + 1) // 2)
    low, high = (values.topk(rank, 1, largest).values[:, -1] for largest in (False, True))
    # Where all but a few pixels are equal, those few are the picture.
    extremes = torch.stack([-x.flatten(1).amin(1), x.flatten(1).amax(1)])
    extremes = slab.combine_max(extremes) if slab else extremes
    is_flat = high == low
    low, high = torch.where(is_flat, -extremes[0], low), torch.where(is_flat, extremes[1], high)

    values = _without_spikes(values, low, high)
    mean = values.mean(1)
    variance = (values - mean[:, None]).square().mean(1)
    contrast = safe_sqrt(variance).maximum((high - low) / _RANGE)
    brightness = mean + safe_divide(variance, mean, high / 2)
    return Levels(low, high, mean, brightness, torch.where(high > low, contrast, 1))


def positive(scale: Tensor) -> Tensor:
    """Return a scale that may be divided by, also for an image without noise or contrast."""
    return scale.clamp(min=torch.finfo(scale.dtype).tiny ** 0.25)


def filling(
    x: Tensor, background: Tensor | None, scene: Levels, tile: Shape, slab: Slab | None = None
) -> Tensor:
    """Return the share of a tile that its light fills: near one for areas, small for points."""
    tile = tuple(map(min, tile, whole_sizes(x, slab)))
    # In a sparse volume, few tiles have any light.
    most = (64 if len(tile) == 3 else 8) * _SAMPLES // math.prod(tile) + 1
    tiles = scene.without_spikes(excerpt(x, tile, most, slab))
    floor = per_sample(scene.low, tiles)
    if background is not None:
        floor = floor.maximum(excerpt(background, tile, most, slab))
    light = ((tiles - floor) / per_sample(scene.span, tiles)).flatten(3)
    return safe_divide(light.mean(3).square().mean((1, 2)), light.square().mean((1, 2, 3)), 1.0)


def excerpt(x: Tensor, tile: Shape, most: int, slab: Slab | None = None) -> Tensor:
    """Return up to `most` tiles, spread evenly over the image, as `(B, C, tiles, *tile)`."""
    sizes = whole_sizes(x, slab)
    fitting = zip(blocks_of(sizes), tile, strict=True)
    axes = [own if t <= own.side else Blocks(own.size, own.size, 1) for own, t in fitting]
    # Tiles overlap by no more than two thirds.
    room = [
        own.number * ((own.side - t) // math.ceil(t / 3) + 1)
        for own, t in zip(axes, tile, strict=True)
    ]
    counts, left = list(room), float(most)
    for done, axis in enumerate(sorted(range(len(room)), key=room.__getitem__)):
        counts[axis] = max(1, min(room[axis], int(left ** (1 / (len(room) - done)))))
        left /= counts[axis]

    for axis, (own, t, count) in enumerate(zip(axes, tile, counts, strict=True), 2):
        places = own.number * (in_one := own.side - t + 1)
        starts = torch.arange(places, 2 * count * places, 2 * places, device=x.device) // (
            2 * count
        )
        if own.side < own.size:
            starts = own.start(starts // in_one) + starts % in_one
        index = (starts[:, None] + torch.arange(t, device=x.device)).flatten()
        x = _own_rows(x, index, slab) if slab and axis == 2 else x.index_select(axis, index)
    x = slab.combine_sum(x) if slab else x
    x = x.reshape(*x.shape[:2], *(n for pair in zip(counts, tile, strict=True) for n in pair))
    x = x.permute(0, 1, *range(2, x.ndim, 2), *range(3, x.ndim, 2))
    return x.reshape(*x.shape[:2], -1, *tile)


def whole_sizes(x: Tensor, slab: Slab | None) -> Shape:
    """Return the spatial sizes of the image of which `x` may be only a slab."""
    return (slab.rows, *x.shape[3:]) if slab else tuple(x.shape[2:])


def _own_rows(x: Tensor, rows: Tensor, slab: Slab) -> Tensor:
    """Return these rows of the whole image, with zeros for those that another rank owns."""
    is_own = (rows >= slab.start) & (rows < slab.stop)
    picked = x.index_select(2, (rows - slab.start + slab.above).clamp(0, x.shape[2] - 1))
    return torch.where(is_own.reshape(-1, *(1,) * (x.ndim - 3)), picked, 0)


def _without_spikes(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    margin = _SPIKE * (high - low)
    return x.clamp(per_sample(low - margin, x), per_sample(high + margin, x))
