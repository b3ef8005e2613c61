"""The blocks from all over a large image on which its estimates are made.

Laid end to end they are its sample, whose blocks are the same again. So an image that is not held
whole gets the estimates from its sample that it would get as a whole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

#: For each spatial axis, runs that are laid end to end.
Window = tuple[tuple[slice, ...], ...]
_Number = TypeVar("_Number", int, Tensor)

#: A sample has at most so many pixels, and over half as many.
PIXELS = 2**23
# By the number of axes, a block's side. The estimates look at smaller patches.
_SIDE = {1: 2**14, 2: 512, 3: 32}
# In a smaller sample, they shrink down to this side, so that there are so many along each axis.
_LEAST_SIDE, _FEWEST = 16, 4


class Blocks(NamedTuple):
    """Each of `number` equal parts of an axis has a block in its middle."""

    size: int
    side: int
    number: int

    def start(self, k: _Number) -> _Number:
        return k * self.size // self.number + (self.size // self.number - self.side) // 2


def blocks_of(sizes: Sequence[int], most: float | None = None) -> list[Blocks]:
    """Return those of each axis, with up to `most` pixels in all. A small image is one block."""
    found = [Blocks(n, n, 1) for n in sizes]
    if math.prod(sizes) <= (most := min(most or PIXELS, PIXELS)) / 2:
        return found
    for done, axis in enumerate(sorted(range(len(sizes)), key=sizes.__getitem__)):
        n, length = sizes[axis], most ** (1 / (len(sizes) - done)) + 1e-6
        side = min(max(int(length / _FEWEST), _LEAST_SIDE), _SIDE[len(sizes)])
        if n >= 2 * side:
            found[axis] = Blocks(n, side, max(int(min(n, length) / side), 1))
        most /= found[axis].side * found[axis].number
    return found


def sample_of(sizes: Sequence[int], most: float | None = None) -> Window:
    """Return the sample of an image with these sizes, or the whole if that is small enough."""
    if math.prod(sizes) <= min(most or PIXELS, PIXELS):
        return tuple((slice(0, n),) for n in sizes)
    return tuple(
        tuple(slice(start := own.start(k), start + own.side) for k in range(own.number))
        for own in blocks_of(sizes, most)
    )


def indices(runs: Sequence[slice], scale: int = 1) -> np.ndarray:
    """Return the places in one axis of a window."""
    return np.concatenate([np.arange(scale * x.start, scale * x.stop) for x in runs])
