"""Cuts an image too large for one solve into overlapping tiles, and blends their answers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._progress import counted
from torchpd._tensors import has_values, with_rank

# Unless it is told, a model solves in one piece up to this many bytes.
_LARGEST_WHOLE = 2**30
#: Beyond that it takes tiles of this many, by the number of axes. Their margins add a quarter to
#: the deconvolution of a photograph, which the cache gives back.
TILE_MEMORY = {1: 2**28, 2: 2**28, 3: 3 * 2**29}
# Beyond this many pixels, a regulariser has no visible effect on an image's answer.
_MARGIN = 32
# The share of a GPU's free memory that a solve may fill. The rest is lost to fragmentation.
_GPU_SHARE = 0.7
# Up to this many bytes, a GPU is not asked, which would take longer than a launch.
_FITS_ANY_GPU = 2**26


class Needs(NamedTuple):
    """The memory and the margins that a model's solve needs."""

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

    def bytes(self, lengths: Iterable[int], channels: int, itemsize: int) -> float:
        """Return the memory for a tile with these sides."""
        grown = map(sum, itertools.zip_longest(lengths, self.growth, fillvalue=0))
        return max(self.copies * channels, self.planes) * itemsize * math.prod(grown)

    def across(self, hole: int) -> Needs:
        """Return the needs if a tile has to see both sides of a hole that is so wide."""
        return self._replace(margins=[margin + 2 * hole for margin in self.margins])

    def enlarged(self, scale: int, reach: int) -> Needs:
        """Return the needs per input pixel, if the solve has this scale and further reach."""
        margins = [math.ceil((margin + reach) / scale) for margin in self.margins]
        return Needs(
            self.copies * scale**2, margins, (), scale, self.period, self.planes * scale**2
        )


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
        """Return the tile's share in each of its entries, which falls to zero across a cut."""
        count = scale * (self.stop - self.start)
        at = self.start + (torch.arange(count, device=like.device) + 0.5).to(like.dtype) / scale
        shares = torch.ones_like(at)
        for sign, cut in zip((1, -1), self.cuts, strict=True):
            if cut is not None:
                shares = shares * (0.5 + sign * (at - cut) / self.blend).clamp(0, 1)
        return shares


class Tile:
    """A part of an image. Its answer has `scale` entries along each axis for one of the image."""

    def __init__(self, spans: Sequence[Span], scale: int = 1) -> None:
        self.spans, self.scale = list(spans), scale
        self.is_whole = all(span.cuts == (None, None) for span in self.spans)

    def of(self, x: Any, is_enlarged: bool = False) -> Any:
        """Return the tile's part of a map. One that is larger than the image keeps its margins."""
        if self.is_whole or not isinstance(x, Tensor) or x.ndim < 2:
            return x
        scale = self.scale if is_enlarged else 1
        for axis, span in zip(range(-1, -x.ndim - 1, -1), self.spans[::-1], strict=False):
            if x.shape[axis] > 1:
                left_out = scale * (span.size - span.stop + span.start)
                x = x.narrow(axis, scale * span.start, x.shape[axis] - left_out)
        return x.contiguous()

    def weighted(self, x: Tensor) -> Tensor:
        """Multiply by the tile's share in each entry. The shares of all tiles sum to one."""
        for axis, span in enumerate(self.spans, -len(self.spans)):
            if span.cuts != (None, None):
                x = x * span.shares(x, self.scale).reshape(-1, *(1,) * (-1 - axis))
        return x

    def away_from_cuts(self, like: Tensor, distances: Sequence[int]) -> Tensor:
        """Return ones, but zeros this near to an edge of the tile that is no edge of the image."""
        inside = like.new_ones(())
        for axis, span in enumerate(self.spans, -len(self.spans)):
            before, after = (distances[axis] * (cut is not None) for cut in span.cuts)
            at = torch.arange(span.start, span.stop, device=like.device)
            is_far = (at >= span.start + before) & (at < span.stop - after)
            inside = inside * is_far.reshape(-1, *(1,) * (-1 - axis))
        return with_rank(inside, like.ndim)

    def added(self, whole: Tensor | None, answer: Tensor) -> Tensor:
        """Add this tile's answer into `whole`, which holds those of the tiles so far."""
        if self.is_whole:
            return answer if whole is None else whole + answer
        if whole is None:
            sizes = (self.scale * span.size for span in self.spans)
            whole = answer.new_zeros(*answer.shape[:2], *sizes)
        window = (slice(self.scale * span.start, self.scale * span.stop) for span in self.spans)
        whole[tuple[Any, ...]((..., *window))] += self.weighted(answer)
        return whole


def copies_for(components: int) -> int:
    """Count what a solve holds: three points with so many components, its data and its answer."""
    return 3 * components + 4


def margins(spacing: Sequence[float]) -> list[int]:
    """Return how many voxels a regulariser reaches along each axis: in a volume, half as far."""
    reach = _MARGIN * min(spacing) / (2 if len(spacing) == 3 else 1)
    return [math.ceil(reach / step) for step in spacing]


def widest_hole(known: Tensor) -> int:
    """Return the side of the least blocks, by powers of two, of which each has a known pixel."""
    blocks, side = known.flatten(0, 1).view(torch.uint8), 1
    while max(blocks.shape[1:]) > 1 and not blocks.all():
        height, width = blocks.shape[1:]
        blocks = F.pad(blocks, (0, width % 2, 0, height % 2))
        blocks, side = blocks.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).amax((2, 4)), 2 * side
    return side


def blended(
    parts: list[Tile], solve: Callable[[Tile], Tensor], onto: Tensor | None = None
) -> Tensor:
    """Solve each tile and blend the answers. They are added `onto` a tensor, if one is given."""
    for tile in counted(parts, "tile"):
        onto = tile.added(onto, solve(tile))
    assert onto is not None
    return onto


def whole(f: Tensor, scale: int = 1) -> list[Tile]:
    """Return the one tile that is the whole image."""
    return [Tile([Span(0, size, size) for size in f.shape[2:]], scale)]


def cut(f: Tensor, memory: float | None, needs: Needs, obstacle: str | None = None) -> list[Tile]:
    """Return as few tiles as let one sample's solve fit into `memory` bytes.

    An `obstacle` names what has to be solved whole.
    """
    if memory is None and (obstacle or not has_values(f)):
        return whole(f, needs.scale)
    sizes, margins, periods = tuple(f.shape[2:]), needs.margins, [needs.period] * (f.ndim - 2)

    def needed(counts: Sequence[int]) -> float:
        lengths = map(_length, sizes, counts, margins, periods)
        return needs.bytes(lengths, f.shape[1], f.element_size())

    in_one = needed([1] * len(sizes))
    budget = _default_memory(f, in_one) if memory is None else memory
    if obstacle and in_one > budget:
        raise ValueError(f"{obstacle} cannot go through in tiles, and the whole exceeds memory")
    counts = counts_for(sizes, margins, needed, budget, memory is not None)
    spans = map(_spans, sizes, counts, margins, periods)
    return [Tile(own, needs.scale) for own in itertools.product(*spans)]


def counts_for(
    sizes: Sequence[int],
    margins: Sequence[int],
    needed: Callable[[Sequence[int]], float],
    budget: float,
    is_strict: bool,
) -> list[int]:
    """Return how many tiles each axis takes, so that the bytes `needed` for one fit the budget.

    A budget that is not strict gives way before the tiles are mostly margin.
    """
    counts = [1] * len(sizes)
    while needed(counts) > budget:
        # The next cut goes where it adds the least margin.
        room = [n / (k + 1) / margin for n, k, margin in zip(sizes, counts, margins, strict=True)]
        if max(room) >= (1 if is_strict else 2):
            counts[room.index(max(room))] += 1
        elif is_strict:
            least, given = (round(size / 1e6, 2) for size in (needed(counts), budget))
            raise ValueError(f"the smallest tiles need {least:,} MB, but memory is {given:,} MB")
        else:
            break
    return counts


def _default_memory(f: Tensor, needed: float) -> float:
    if f.is_cuda and needed > _FITS_ANY_GPU:
        unused = torch.cuda.memory_reserved(f.device) - torch.cuda.memory_allocated(f.device)
        return _GPU_SHARE * (torch.cuda.mem_get_info(f.device)[0] + unused) / len(f)
    return needed if needed <= _LARGEST_WHOLE else TILE_MEMORY[f.ndim - 2]


def _length(size: int, count: int, margin: int, period: int) -> int:
    """Return the length of the tiles. All have the same, and so share their recordings."""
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
