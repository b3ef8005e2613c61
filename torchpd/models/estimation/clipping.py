"""The level at which a sensor has clipped, and what that means for the pixels around."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import can_read
from torchpd.distributed import Slab
from torchpd.models.images.survey import Survey
from torchpd.models.images.tiles import Tile
from torchpd.models.kernels.grid import Grid

# Values within this share of the range below a clipped highlight count as clipped.
_NEAR_CEILING = 0.01
# Where this share of a pixel's light also reaches a clipped one, its variance is so many times the
# noise's. The network is trained with both.
_SHARED_LIGHT, _DOUBT = 0.03, 9
# Around a lamp, the picture has less than this share of its brightness. Around a sky it has more.
_AROUND_LAMP = 0.65


def ceiling(f: Tensor, tiles: list[Tile], slab: Slab | None, survey: Survey) -> Tensor:
    """Return a level just below each channel's maximum if that is a plateau, and else infinity."""
    axes = tuple(range(2, f.ndim))
    highest = torch.stack([highest_plateau(tile.of(f)) for tile in tiles]).amax(0)
    extremes = torch.stack([f.amax(axes, True), -f.amin(axes, True), highest])
    if survey:
        # Only a chunk that reaches as high as the sample can have clipped.
        extremes = extremes.maximum(survey.once("extremes", lambda: extremes))
    top, depth, highest = slab.combine_max(extremes) if slab else extremes
    is_clipped = (highest == top) & (top > -depth)
    return torch.where(is_clipped, top - _NEAR_CEILING * (top + depth), torch.inf)


def mask(f: Tensor, ceiling: Tensor, slab: Slab | None, may_wait: bool) -> Tensor | None:
    """Return ones where `f` reaches its ceiling, or None if it is known to do so nowhere."""
    if can_read(f, may_wait) and ceiling.isinf().all():
        return None
    is_clipped = f >= ceiling
    # All ranks have to state the same energy.
    if not slab and can_read(f, may_wait) and not is_clipped.any():
        return None
    return is_clipped.to(f.dtype)


def trust_beside(f: Tensor, clipped: Tensor, grid: Grid) -> Tensor:
    """Return weights that are zero where `clipped` is one, and low along a lamp's streak.

    A tone curve bends that streak, so that only ringing could explain it.
    """

    def around(x: Tensor) -> Tensor:
        return grid.image_of(grid.spread(x.expand_as(f)))

    is_lamp = (clipped > 0) & (around(f) < _AROUND_LAMP * f * around(f.new_ones(())))
    shared = around(is_lamp.any(1, keepdim=True).to(f.dtype))
    variance = 1 + (_DOUBT - 1) * (shared / _SHARED_LIGHT).clamp(0, 1)
    return (1 - clipped) / variance


def least_scene(f: Tensor, clipped: Tensor, grid: Grid) -> Tensor:
    """Return a lower bound that is white where all of the scene's light falls on clipped pixels.

    Nothing else would keep such a sky from turning grey, or such a lamp from going out.
    """
    lost, seen = grid.spread(clipped), grid.spread(1 - clipped)
    is_white = (seen < _SHARED_LIGHT * lost) & (lost > _SHARED_LIGHT)
    return torch.where(is_white, f.amax(tuple(range(2, f.ndim)), True), -torch.inf)


def highest_plateau(f: Tensor) -> Tensor:
    """Return the highest value that a block of two by two pixels reaches together."""
    axes = tuple(range(2, f.ndim))
    for axis in [axis for axis in axes if f.shape[axis] > 1][-2:]:
        size = f.shape[axis] - 1
        f = f.narrow(axis, 0, size).minimum(f.narrow(axis, 1, size))
    return f.amax(axes, True)
