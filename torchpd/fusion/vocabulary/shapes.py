"""Views, slices, padding and joins."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

from torchpd._tensors import given_sizes
from torchpd.fusion import graph
from torchpd.fusion.graph import Node
from torchpd.fusion.vocabulary.entries import define, defines, refuse_if


def axis_of(axis: int, ndim: int) -> int:
    refuse_if(not isinstance(axis, int) or not -ndim <= axis < ndim)
    return axis % ndim


def without(x: Node, axes: Sequence[int]) -> Node:
    return graph.reshape(x, [axis for axis in range(x.ndim) if axis not in axes])


def _completed(x: Node, sizes: Sequence[int]) -> list[int]:
    missing = math.prod(x.shape) // max(1, math.prod(size for size in sizes if size != -1))
    return [missing if size == -1 else size for size in sizes]


@defines("reshape view")
def _reshape(x: Node, *sizes: Any) -> Node:
    sources: list[int | None] = []
    axis = 0
    for size in _completed(x, given_sizes(sizes)):
        while axis < x.ndim and x.shape[axis] == 1 != size:
            axis += 1
        matches = axis < x.ndim and x.shape[axis] == size
        refuse_if(size != 1 and not matches)
        sources.append(axis if matches else None)
        axis += matches
    return graph.reshape(x, sources)


@defines("flatten")
def _flatten(x: Node, start_dim: int = 0, end_dim: int = -1) -> Node:
    first, last = axis_of(start_dim, x.ndim), axis_of(end_dim, x.ndim)
    return _reshape(x, (*x.shape[:first], -1, *x.shape[last + 1 :]))


@defines("unsqueeze")
def _unsqueeze(x: Node, dim: int) -> Node:
    axis = axis_of(dim, x.ndim + 1)
    return graph.reshape(x, [*range(axis), None, *range(axis, x.ndim)])


@defines("expand broadcast_to")
def _expand(x: Node, *sizes: Any) -> Node:
    wanted = given_sizes(sizes)
    own = (1,) * (len(wanted) - x.ndim) + x.shape
    refuse_if(len(own) != len(wanted))
    return graph.expand(x, [a if b == -1 else b for a, b in zip(own, wanted, strict=True)])


@defines("narrow")
def _narrow(x: Node, dim: int, start: int, length: int) -> Node:
    axis = axis_of(dim, x.ndim)
    start = axis_of(start, x.shape[axis])
    refuse_if(start + length > x.shape[axis])
    return graph.shift(x, axis, start, length)


@defines("select")
def _select(x: Node, dim: int, index: int) -> Node:
    return without(_narrow(x, dim, index, 1), [axis_of(dim, x.ndim)])


@defines("unbind")
def _unbind(x: Node, dim: int = 0) -> tuple[Node, ...]:
    return tuple(_select(x, dim, index) for index in range(x.shape[axis_of(dim, x.ndim)]))


@defines("split")
def _split(x: Node, sizes: Sequence[int], dim: int = 0) -> tuple[Node, ...]:
    refuse_if(sum(sizes) != x.shape[axis_of(dim, x.ndim)])
    starts = itertools.accumulate(sizes, initial=0)
    return tuple(_narrow(x, dim, start, size) for start, size in zip(starts, sizes, strict=False))


@defines("__getitem__")
def _index(x: Node, key: Any) -> Node:
    items = key if isinstance(key, tuple) else (key,)
    skipped, axis = x.ndim - sum(item is not None and item is not ... for item in items), 0
    for item in items:
        if item is ...:
            axis += skipped
        elif item is None:
            x, axis = _unsqueeze(x, axis), axis + 1
        elif type(item) is int:
            x = _select(x, axis, item)
        else:
            refuse_if(not isinstance(item, slice))
            start, stop, step = item.indices(x.shape[axis_of(axis, x.ndim)])
            refuse_if(step != 1)
            x, axis = graph.shift(x, axis, start, stop - start), axis + 1
    return x


@defines("pad")
def _pad(x: Node, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Node:
    refuse_if(mode != "constant" or value or len(pad) % 2 or len(pad) > 2 * x.ndim)
    for axis, before, after in zip(range(x.ndim)[::-1], pad[::2], pad[1::2], strict=False):
        x = graph.shift(x, axis, -before, before + x.shape[axis] + after)
    return x


@defines("diff")
def _diff(x: Node, n: int = 1, dim: int = -1) -> Node:
    for _ in range(n):
        length = x.shape[axis_of(dim, x.ndim)] - 1
        x = _narrow(x, dim, 1, length) - _narrow(x, dim, 0, length)
    return x


define("squeeze", lambda x, dim: without(x, [axis_of(dim, x.ndim)]))
define("expand_as", lambda x, other: graph.expand(x, other.shape))
define("sum_to_size", lambda x, *sizes: graph.sum_to(x, given_sizes(sizes)))
define("cat", lambda pieces, dim=0: graph.cat(pieces, axis_of(dim, pieces[0].ndim)))
define(
    "stack",
    lambda pieces, dim=0: graph.cat(
        [_unsqueeze(piece, dim) for piece in pieces], axis_of(dim, pieces[0].ndim + 1)
    ),
)
