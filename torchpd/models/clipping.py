"""Finds the level at which a sensor has clipped."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd.distributed import Slab
from torchpd.models.tiles import Tile

# Values within this share of the range below a clipped highlight count as clipped.
_NEAR_CEILING = 0.01


def ceiling(f: Tensor, tiles: list[Tile], slab: Slab | None) -> Tensor:
    """Just below each channel's maximum if that is a plateau, and else infinite."""
    axes = tuple(range(2, f.ndim))
    highest = torch.stack([_highest_plateau(tile.of(f)) for tile in tiles]).amax(0)
    extremes = torch.stack([f.amax(axes, True), -f.amin(axes, True), highest])
    top, depth, highest = slab.combine_max(extremes) if slab else extremes
    is_clipped = (highest == top) & (top > -depth)
    return torch.where(is_clipped, top - _NEAR_CEILING * (top + depth), torch.inf)


def _highest_plateau(f: Tensor) -> Tensor:
    """Of two by two pixels."""
    axes = tuple(range(2, f.ndim))
    for axis in [axis for axis in axes if f.shape[axis] > 1][-2:]:
        size = f.shape[axis] - 1
        f = f.narrow(axis, 0, size).minimum(f.narrow(axis, 1, size))
    return f.amax(axes, True)
