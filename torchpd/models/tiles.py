"""Cuts an image too large for one solve into overlapping tiles, and blends their answers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import with_rank

# Unless it is told, a model solves in one piece up to this many bytes.
_LARGEST_WHOLE = 2**30
# Beyond that it takes tiles of this many, by the number of axes. Their margins add a quarter to the
# deconvolution of a photograph, which the cache gives back.
_TILE_MEMORY = {1: 2**28, 2: 2**28, 3: 3 * 2**29}
#: Beyond this many pixels, a regulariser has no visible effect on an image's answer.
MARGIN = 32
#: The copies of its image that the learned regulariser holds.
LEARNED_COPIES = 60
#: The planes that the network holds, in grey as in colour. `benchmarks/memory.py` shows about 105.
NETWORK_PLANES = 120
# The share of a GPU's free memory that a solve may fill. The rest is lost to fragmentation.
_GPU_SHARE = 0.7
# Up to this many bytes, a GPU is not asked, which would take longer than a launch.
_FITS_ANY_GPU = 2**26


class Needs(NamedTuple):
    """Of a model's solve."""

    #: It holds so many copies of its tile.
    copies: float
    #: A tile reaches so far past each cut. The half of that is blended.
    margins: Sequence[int]
    #: It first extends the tile by so much.
    growth: Sequence[int] = ()
    scale: int = 1
    #: Tiles start at multiples of this.
    period: int = 1
    #: However few channels there are, it holds so many planes.
    planes: float = 0


class Span(NamedTuple):
    """A tile along one axis of `size` entries."""

    start: int
    stop: int
    size: int
    #: Where it takes over from the tile before and hands over to the next, if there are such.
    cuts: tuple[int | None, int | None] = (None, None)
    #: Tiles are blended over this many entries around a cut.
    blend: int = 0

    def shares(self, like: Tensor, scale: int) -> Tensor:
        count = scale * (self.stop - self.start)
        at = self.start + (torch.arange(count, device=like.device) + 0.5).to(like.dtype) / scale
        shares = torch.ones_like(at)
        for sign, cut in zip((1, -1), self.cuts, strict=True):
            if cut is not None:
                shares = shares * (0.5 + sign * (at - cut) / self.blend).clamp(0, 1)
        return shares


class Tile:
    """The answer has `scale` entries along each axis for one of the image."""

    def __init__(self, spans: Sequence[Span], scale: int = 1) -> None:
        self.spans, self.scale = list(spans), scale
        self.is_whole = all(span.cuts == (None, None) for span in self.spans)

    def of(self, x: Any, is_enlarged: bool = False) -> Any:
        """The tile's part of a map. One that is larger than the image keeps its margins."""
        if self.is_whole or not isinstance(x, Tensor) or x.ndim < 2:
            return x
        scale = self.scale if is_enlarged else 1
        for axis, span in zip(range(-1, -x.ndim - 1, -1), self.spans[::-1], strict=False):
            if x.shape[axis] > 1:
                left_out = scale * (span.size - span.stop + span.start)
                x = x.narrow(axis, scale * span.start, x.shape[axis] - left_out)
        return x.contiguous()

    def weighted(self, x: Tensor) -> Tensor:
        """Times the tile's share in each entry. The shares of all tiles sum to one."""
        for axis, span in enumerate(self.spans, -len(self.spans)):
            if span.cuts != (None, None):
                x = x * span.shares(x, self.scale).reshape(-1, *(1,) * (-1 - axis))
        return x

    def away_from_cuts(self, like: Tensor, distances: Sequence[int]) -> Tensor:
        """One, but zero this near to an edge of the tile that is no edge of the image."""
        inside = like.new_ones(())
        for axis, span in enumerate(self.spans, -len(self.spans)):
            before, after = (distances[axis] * (cut is not None) for cut in span.cuts)
            at = torch.arange(span.start, span.stop, device=like.device)
            is_far = (at >= span.start + before) & (at < span.stop - after)
            inside = inside * is_far.reshape(-1, *(1,) * (-1 - axis))
        return with_rank(inside, like.ndim)

    def added(self, whole: Tensor | None, answer: Tensor) -> Tensor:
        """The answer of the tiles so far, with this one's. It writes into `whole`."""
        if self.is_whole:
            return answer
        if whole is None:
            sizes = (self.scale * span.size for span in self.spans)
            whole = answer.new_zeros(*answer.shape[:2], *sizes)
        window = (slice(self.scale * span.start, self.scale * span.stop) for span in self.spans)
        whole[tuple[Any, ...]((..., *window))] += self.weighted(answer)
        return whole


def copies_for(components: int) -> int:
    """A solve holds three points, each with this many components, besides its data and answer."""
    return 3 * components + 4


def whole(f: Tensor, scale: int = 1) -> list[Tile]:
    return [Tile([Span(0, size, size) for size in f.shape[2:]], scale)]


def tiles(f: Tensor, memory: float | None, needs: Needs) -> list[Tile]:
    """As few as let one sample's solve fit into `memory` bytes."""
    sizes, margins, counts = tuple(f.shape[2:]), needs.margins, [1] * (f.ndim - 2)
    periods = [needs.period] * len(sizes)

    def needed() -> float:
        lengths = map(_length, sizes, counts, margins, periods)
        grown = map(sum, itertools.zip_longest(lengths, needs.growth, fillvalue=0))
        return max(needs.copies * f.shape[1], needs.planes) * f.element_size() * math.prod(grown)

    budget = _default_memory(f, needed()) if memory is None else memory
    while needed() > budget:
        # The next cut goes where it adds the least margin.
        room = [n / (k + 1) / margin for n, k, margin in zip(sizes, counts, margins, strict=True)]
        if max(room) >= 2:
            counts[room.index(max(room))] += 1
        elif memory is None:
            break
        else:
            least, given = (round(size / 1e6, 2) for size in (needed(), memory))
            raise ValueError(f"the smallest tiles need {least:,} MB, but memory is {given:,} MB")
    spans = map(_spans, sizes, counts, margins, periods)
    return [Tile(own, needs.scale) for own in itertools.product(*spans)]


def _default_memory(f: Tensor, needed: float) -> float:
    if f.is_cuda and needed > _FITS_ANY_GPU:
        unused = torch.cuda.memory_reserved(f.device) - torch.cuda.memory_allocated(f.device)
        return _GPU_SHARE * (torch.cuda.mem_get_info(f.device)[0] + unused) / len(f)
    return needed if needed <= _LARGEST_WHOLE else _TILE_MEMORY[f.ndim - 2]


def _length(size: int, count: int, margin: int, period: int) -> int:
    """All tiles have one length, so that they share their recordings."""
    stride = math.ceil((size - 2 * margin) / count / period) * period
    return min(stride + 2 * margin + (size - 2 * margin) % period, size)


def _spans(size: int, count: int, margin: int, period: int) -> list[Span]:
    length = _length(size, count, margin, period)
    starts = [(size - length) // period * k // max(count - 1, 1) * period for k in range(count)]
    cuts = [None, *((a + length + b) // 2 for a, b in itertools.pairwise(starts)), None]
    return [
        Span(start, start + length, size, own, margin)
        for start, own in zip(starts, itertools.pairwise(cuts), strict=True)
    ]
