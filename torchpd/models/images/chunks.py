"""The chunks of an array that is not held whole."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from torchpd.models.images.sample import Window
from torchpd.models.images.tiles import TILE_MEMORY, Needs, counts_for

# A scale is a fraction with at most this denominator.
_MOST_DENOMINATOR = 100


class Axis(NamedTuple):
    """Cores of one length fill the axis. Each is solved with a margin on both sides."""

    size: int
    core: int
    margin: int
    scale: Fraction

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.ceil(self.size / self.core)

    def window(self, k: int) -> slice:
        """Return the part of the input that chunk `k` reads."""
        start, stop = k * self.core - self.margin, (k + 1) * self.core + self.margin
        return slice(max(start, 0), min(stop, self.size))

    def result(self, k: int) -> slice:
        """Return the part of the result that it gives."""
        ends = k * self.core, min((k + 1) * self.core, self.size)
        return slice(*(math.floor(x * self.scale) for x in ends))

    def kept(self, k: int) -> slice:
        """Return where that lies in the answer for its window."""
        offset, result = int(self.window(k).start * self.scale), self.result(k)
        return slice(result.start - offset, result.stop - offset)


def axes_for(
    sizes: Sequence[int],
    channels: int,
    itemsize: int,
    needs: Sequence[Needs],
    memory: float | None,
    scale: float = 1,
) -> list[Axis]:
    """Cut an image into as few chunks as let each of these solves fit into `memory` bytes."""
    ratio = Fraction(scale).limit_denominator(_MOST_DENOMINATOR)
    if not math.isclose(ratio, scale):
        raise ValueError(f"chunks need a scale with at most two decimals, not {scale}")
    period = math.lcm(ratio.denominator, *(x.period for x in needs))
    margins = [_rounded_up(max(x), period) for x in zip(*(x.margins for x in needs), strict=True)]

    def axes(counts: Sequence[int]) -> list[Axis]:
        cores = [_rounded_up(n / k, period) for n, k in zip(sizes, counts, strict=True)]
        return [Axis(*own, ratio) for own in zip(sizes, cores, margins, strict=True)]

    def needed(counts: Sequence[int]) -> float:
        lengths = [min(x.core + x.margin * min(x.count - 1, 2), x.size) for x in axes(counts)]
        return max(x.bytes(lengths, channels, itemsize) for x in needs)

    budget = memory or TILE_MEMORY[len(sizes)]
    return axes(counts_for(sizes, margins, needed, budget, memory is not None))


def places(axes: Sequence[Axis]) -> Iterator[tuple[int, ...]]:
    """Yield the index of each chunk."""
    return itertools.product(*(range(axis.count) for axis in axes))


def window_of(axes: Sequence[Axis], place: Sequence[int]) -> Window:
    """Return what the chunk with this index reads."""
    return tuple((axis.window(k),) for axis, k in zip(axes, place, strict=True))


def _rounded_up(length: float, period: int) -> int:
    return math.ceil(length / period) * period
