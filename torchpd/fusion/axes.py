"""Decides which axes a kernel loops over, and which it unrolls.

Axes that an operation lines up are one dimension. A short dimension that is stacked, picked from
or summed, such as the directions of a gradient, is unrolled: each of its entries gets its own
instructions. All others are loops, whose sizes are arguments of the kernel.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from torchpd.fusion.graph import REDUCTIONS, Node, Shape

# These bound the length of the code, and so the time to compile it.
_LONGEST_UNROLLED, _MOST_COMPONENTS = 32, 96
# A longer shift is no stencil: its offset follows the image's size.
LONGEST_SHIFT = 32


class Axes:
    """The dimensions of the nodes in `order`. The axes of each pair in `alike` line up too.

    A derivative unrolls what was unrolled in the `original`.
    """

    def __init__(
        self,
        order: Sequence[Node],
        leaves: Collection[Node],
        alike: Iterable[tuple[Node, Node]],
        original: Axes | None = None,
    ) -> None:
        self.dimensions = _dimensions(order, leaves, alike)
        primitives = [n for n in order if n not in leaves and n.op not in ("call", "item")]
        lasts = {dimensions[-1] for dimensions in self.dimensions.values() if dimensions}
        self._candidates = (self._wished(primitives) | self._inherited(original)) - lasts
        self.unrolled = self._unrolled(self._candidates)
        self._nests, self._varies = functools.cache(self._nest), functools.cache(self._has_extent)
        self._shifted = {
            self.dimensions[node][node.detail[0]]
            for node in primitives
            if self.is_stencil(node) and self._is_short(node)
        }

    def resized(self, twins: Mapping[Node, Node]) -> Axes | None:
        """For a graph of the same operations, if only sizes differ that no kernel depends on."""
        growths = dict.fromkeys(self._fixed, 0)
        for node, twin in twins.items():
            sizes = zip(self.dimensions[node], node.shape, twin.shape, strict=True)
            for dimension, old, new in sizes:
                if old != 1 and new > 1:
                    if growths.setdefault(dimension, new - old) != new - old:
                        return None
                elif old != new:
                    return None
        axes = copy.copy(self)
        axes.dimensions = {twins[node]: dimensions for node, dimensions in self.dimensions.items()}
        return axes

    @functools.cached_property
    def _fixed(self) -> set[int]:
        """The dimensions whose size decides what is unrolled, which numbers share a kernel, or
        how far a shift to or from a single entry reaches."""
        numbers = (node for node in self.dimensions if not self.is_field(node))
        shared = {self.dimensions[x][axis] for x in numbers for axis in self.number_loops(x)}
        pinched = {
            own[x.detail[0]]
            for x, own in self.dimensions.items()
            if x.op == "shift" and 1 in (x.shape[x.detail[0]], x.operands[0].shape[x.detail[0]])
        }
        return self._candidates | shared | pinched

    def unrolled_axes(self, node: Node) -> tuple[int, ...]:
        return tuple(a for a, d in enumerate(self.dimensions.get(node, ())) if d in self.unrolled)

    def loops(self, node: Node) -> list[int]:
        """The axes of `node` that are not unrolled."""
        return self._nests(self.dimensions[node])[0]

    def inner_loops(self, node: Node) -> list[int]:
        """The loops within one task: the last two, and all from the first shifted one on."""
        return self._nests(self.dimensions[node])[1]

    def _nest(self, dimensions: tuple[int, ...]) -> tuple[list[int], list[int]]:
        loops = [axis for axis, d in enumerate(dimensions) if d not in self.unrolled]
        shifted = (k for k, axis in enumerate(loops) if dimensions[axis] in self._shifted)
        return loops, loops[min(next(shifted, len(loops)), max(1, len(loops) - 2)) :]

    def is_field(self, node: Node) -> bool:
        """Whether it varies within a task, unlike a number per sample."""
        return self._varies(self.dimensions[node], node.shape)

    def _has_extent(self, dimensions: tuple[int, ...], shape: Shape) -> bool:
        return any(shape[axis] > 1 for axis in self._nests(dimensions)[1])

    def space(self, node: Node) -> tuple[object, ...]:
        """Equal for nodes that one nest of loops can compute."""
        loops, dimensions, inner = self.loops(node), self.dimensions[node], self.inner_loops(node)
        if not self.is_field(node):
            return tuple(node.shape[axis] for axis in self.number_loops(node))
        return tuple(
            (dimensions[axis], node.shape[axis] == 1 if axis in inner else node.shape[axis])
            for axis in loops
        )

    def number_loops(self, node: Node) -> list[int]:
        """The loops of a node that is no field. The batch stays one, even of one sample."""
        loops, inner = self.loops(node), self.inner_loops(node)
        return [a for a in loops if a not in inner and (a == loops[0] or node.shape[a] > 1)]

    def is_stencil(self, node: Node) -> bool:
        return node.op == "shift" and self.dimensions[node][node.detail[0]] not in self.unrolled

    def accumulates(self, node: Node) -> bool:
        """Whether it is a reduction over loops, which is complete only when its kernel ends."""
        if node.op not in REDUCTIONS:
            return False
        operand = node.operands[0]
        # The batch and the last axis count at any size, so that one kernel serves all sizes.
        return any(
            axis in node.detail and (operand.shape[axis] > 1 or (axis == 0 and node.ndim > 1))
            for axis in self.loops(operand)
        )

    def fuses(self, node: Node) -> bool:
        """Whether a kernel can compute this node from its operands."""
        if node.op == "cat":
            return self.dimensions[node][node.detail] in self.unrolled
        if self.is_stencil(node):
            return self._is_short(node)
        if self.accumulates(node):
            return all(node.shape[axis] == 1 for axis in self.inner_loops(node.operands[0]))
        return node.op not in ("call", "item")

    def _is_short(self, shift: Node) -> bool:
        axis, offset = shift.detail
        size, source = shift.shape[axis], shift.operands[0].shape[axis]
        # One column of an image is not contiguous, so vectors cannot read it.
        is_column = size == 1 and axis == shift.ndim - 1
        return not is_column and max(abs(offset), abs(size - source)) <= LONGEST_SHIFT

    def _wished(self, primitives: Sequence[Node]) -> set[int]:
        wished = {self.dimensions[node][axis] for node in primitives for axis in _wishes(node)}
        # `select` is a shift to one entry, whose axis is then dropped.
        for node in primitives:
            picked = node.operands[0] if node.op == "reshape" else node
            if picked is not node and picked.op == "shift" and picked.detail[0] not in node.detail:
                wished.add(self.dimensions[picked][picked.detail[0]])
        # A table of numbers per sample has the batch last.
        batches = {axes[0] for axes in self.dimensions.values() if len(axes) > 1}
        tables = (axes for axes in self.dimensions.values() if len(axes) == 2)
        return wished | {rows for rows, columns in tables if columns in batches}

    def _inherited(self, original: Axes | None) -> set[int]:
        if original is None:
            return set()
        return {
            own[a] for node, own in self.dimensions.items() for a in original.unrolled_axes(node)
        }

    def _unrolled(self, wished: set[int]) -> set[int]:
        layouts, sizes = set(self.dimensions.values()), dict[int, int]()
        for dimensions, shape in {(own, node.shape) for node, own in self.dimensions.items()}:
            for dimension, size in zip(dimensions, shape, strict=True):
                sizes[dimension] = max(size, sizes.get(dimension, 0))
        unrolled: set[int] = set()
        for dimension in sorted(wished, key=lambda d: (sizes[d], d)):
            trial = unrolled | {dimension}
            counts = (math.prod(sizes[d] for d in axes if d in trial) for axes in layouts)
            if sizes[dimension] <= _LONGEST_UNROLLED and max(counts) <= _MOST_COMPONENTS:
                unrolled = trial
        return unrolled


def _wishes(node: Node) -> Sequence[int]:
    """The axes that this node would have unrolled."""
    if node.op == "cat":
        return (node.detail,)
    if node.op in REDUCTIONS and node.ndim - 1 not in node.detail:
        return [axis for axis in node.detail if axis > 0]
    if node.op == "shift" and 0 < node.detail[0] < node.ndim - 2:
        return node.detail[:1] if node.shape[node.detail[0]] == 1 else ()
    return ()


def _dimensions(
    order: Sequence[Node], leaves: Collection[Node], alike: Iterable[tuple[Node, Node]]
) -> dict[Node, tuple[int, ...]]:
    first, count = {}, 0
    for node in order:
        first[node], count = count, count + node.ndim
    parents = list(range(count))

    def root(axis: int) -> int:
        while parents[axis] != axis:
            parents[axis] = parents[parents[axis]]
            axis = parents[axis]
        return axis

    def lined_up(node: Node, operand: Node) -> Iterator[tuple[int, int | None]]:
        if node.op == "reshape":
            return enumerate(node.detail)
        return enumerate(range(operand.ndim), node.ndim - operand.ndim)

    links = [
        (node, operand)
        for node in order
        if node not in leaves and node.op not in ("call", "item")
        for operand in node.operands
    ]
    joins = [(node, operand, lined_up(node, operand)) for node, operand in links]
    joins += [(a, b, enumerate(range(a.ndim))) for a, b in alike if a in first and b in first]
    for node, operand, axes in joins:
        for axis, source in axes:
            if source is not None:
                parents[root(first[node] + axis)] = root(first[operand] + source)
    return {node: tuple(root(first[node] + a) for a in range(node.ndim)) for node in order}
