"""The level at which a sensor has clipped, and what that means for the pixels around."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import Shape
from torchpd.distributed import Slab
from torchpd.models.tiles import Tile
from torchpd.operators import Operator

# Values within this share of the range below a clipped highlight count as clipped.
_NEAR_CEILING = 0.01
# Where this share of a pixel's light also reaches a clipped one, its variance is so many times the
# noise's. The network is trained with both.
_SHARED_LIGHT, _DOUBT = 0.03, 9
# Around a lamp, the picture has less than this share of its brightness. Around a sky it has more.
_AROUND_LAMP = 0.65


def ceiling(f: Tensor, tiles: list[Tile], slab: Slab | None) -> Tensor:
    """Just below each channel's maximum if that is a plateau, and else infinite."""
    axes = tuple(range(2, f.ndim))
    highest = torch.stack([_highest_plateau(tile.of(f)) for tile in tiles]).amax(0)
    extremes = torch.stack([f.amax(axes, True), -f.amin(axes, True), highest])
    top, depth, highest = slab.combine_max(extremes) if slab else extremes
    is_clipped = (highest == top) & (top > -depth)
    return torch.where(is_clipped, top - _NEAR_CEILING * (top + depth), torch.inf)


def trust_beside(f: Tensor, clipped: Tensor, blur: Operator, scene: Shape) -> Tensor:
    """Zero where `clipped` is one, and low along the rest of a lamp's streak.

    A tone curve bends that streak, so that only ringing could explain it.
    """

    def around(x: Tensor) -> Tensor:
        return blur(blur.adjoint(x.expand_as(f), shape=scene))

    is_lamp = (clipped > 0) & (around(f) < _AROUND_LAMP * f * around(f.new_ones(())))
    shared = around(is_lamp.any(1, keepdim=True).to(f.dtype))
    variance = 1 + (_DOUBT - 1) * (shared / _SHARED_LIGHT).clamp(0, 1)
    return (1 - clipped) / variance


def least_scene(f: Tensor, clipped: Tensor, blur: Operator, scene: Shape) -> Tensor:
    """White where all of the scene's light falls on clipped pixels, and else minus infinity.

    Nothing else would keep such a sky from turning grey, or such a lamp from going out.
    """
    lost, seen = (blur.adjoint(x, shape=scene) for x in (clipped, 1 - clipped))
    is_white = (seen < _SHARED_LIGHT * lost) & (lost > _SHARED_LIGHT)
    return torch.where(is_white, f.amax((2, 3), True), -torch.inf)


def _highest_plateau(f: Tensor) -> Tensor:
    """Of two by two pixels."""
    axes = tuple(range(2, f.ndim))
    for axis in [axis for axis in axes if f.shape[axis] > 1][-2:]:
        size = f.shape[axis] - 1
        f = f.narrow(axis, 0, size).minimum(f.narrow(axis, 1, size))
    return f.amax(axes, True)
