"""Turns a group of nodes into a `Kernel`, by following each entry back to its loads."""

from __future__ import annotations

import functools
import itertools
import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch

from torchpd.fusion.axes import Axes
from torchpd.fusion.cutting import Group, domain
from torchpd.fusion.graph import REDUCTIONS, Node, ancestry
from torchpd.fusion.kernel import Access, Buffer, Index, Kernel, Stage
from torchpd.fusion.scalars import Code
from torchpd.fusion.staging import Place, place

TYPES = {torch.bool: "i1", torch.float32: "f32", torch.float64: "f64"}
TYPES |= {torch.complex64: "c32", torch.complex128: "c64"}

#: Per axis, the loop that it follows or None, and an offset.
Position = tuple[tuple[int | None, int], ...]
Entry = tuple[Node, Position]


class Lowered(NamedTuple):
    """A kernel with its arguments for one set of shapes. Buffers come in the order of these."""

    kernel: Kernel
    inputs: list[Node]
    outputs: list[Node]
    temporaries: list[Node]
    #: The node over whose entries it runs, and those of its axes that are loops.
    grid: Node
    loops: list[int]
    numbers: list[float]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.grid.shape[axis] for axis in self.loops)

    def moved(self, twins: Mapping[Node, Node]) -> Lowered:
        """The same kernel in another graph."""
        inputs, outputs, temporaries = ([twins[x] for x in nodes] for nodes in self[1:4])
        grid = twins[self.grid]
        return self._replace(inputs=inputs, outputs=outputs, temporaries=temporaries, grid=grid)

    def fits(self) -> bool:
        """Whether the buffers have the sizes that the kernel will take them for."""
        nodes, sizes = (*self.inputs, *self.outputs, *self.temporaries), self.sizes
        for buffer, axis, (loop, offset, growth) in _indices(self.kernel):
            size = nodes[buffer].shape[axis]
            if loop is None:
                allowed = size > offset
            else:
                is_broadcast = size == 1 and loop < self.kernel.outer
                allowed = is_broadcast or 0 < size == sizes[loop] + growth
            if not allowed:
                return False
        return True

    def number_bits(self) -> list[int]:
        """Each number as the integer that has the bits of its double."""
        return list(array("q", array("d", self.numbers).tobytes()))


@functools.lru_cache(maxsize=256)
def _indices(kernel: Kernel) -> set[tuple[int, int, Index]]:
    accesses = (a for stage in kernel.stages for a in stage.accesses("load", "store", *REDUCTIONS))
    return {(a.buffer, axis, index) for a in accesses for axis, index in enumerate(a.indices)}


def lower(group: Group, axes: Axes, feeds: Mapping[Node, Node], is_iterated: bool) -> Lowered:
    """`feeds` gives, for each result, the input that it replaces in the next iteration."""
    return _Lowering(group, axes).run(feeds, is_iterated)


class _Lowering:
    def __init__(self, group: Group, axes: Axes) -> None:
        self.axes, self.results, self.memory = axes, group.results, group.memory
        order = ancestry(group.results, group.memory)
        self.places = place(order, group.memory, group.results, axes)
        self.inputs = [node for node in order if node in group.memory]
        self.temporaries = [node for node in self.places if node not in group.results]
        nodes = (*self.inputs, *self.results, *self.temporaries)
        self.buffers = {node: position for position, node in enumerate(nodes)}

        self.grid = grid = domain(group.results[0], axes)
        self.is_field = axes.is_field(grid)
        self.sizes = tuple(grid.shape[axis] for axis in self._loops(grid))
        self.inner = len(axes.inner_loops(grid)) if self.is_field else 0
        self.outer = len(self.sizes) - self.inner
        self.numbers: dict[str, int] = {}

    def run(self, feeds: Mapping[Node, Node], is_iterated: bool) -> Lowered:
        places = sorted(dict.fromkeys(self.places.values()), key=lambda place: place[0])
        stages = tuple(self._stage(place) for place in places)
        roles = {
            **dict.fromkeys(self.inputs, "input"),
            **{r: "total" if self.axes.accumulates(r) else "output" for r in self.results},
            **dict.fromkeys(self.temporaries, "temporary"),
        }
        buffers = tuple(Buffer(role, TYPES[x.dtype], x.ndim) for x, role in roles.items())
        kernel = Kernel(self.outer, self.inner, buffers, len(self.numbers), stages, (), is_iterated)
        if feeds and self.is_field and "total" not in roles.values():
            kernel = kernel._replace(feeds=self._feeds(feeds, stages))
        numbers = [float.fromhex(text) for text in self.numbers]
        nodes = self.inputs, self.results, self.temporaries
        return Lowered(kernel, *nodes, self.grid, self._loops(self.grid), numbers)

    def _feeds(
        self, feeds: Mapping[Node, Node], stages: tuple[Stage, ...]
    ) -> tuple[tuple[int, int | None], ...]:
        """Empty unless each input is read along the loops along which it is written."""
        pairs = [(result, self.buffers.get(feeds[result])) for result in self.results]
        for result, source in pairs:
            loops = [loop for loop, _ in next(self._positions(result))]
            for buffer, indices in (a for stage in stages for a in stage.accesses("load")):
                if buffer == source and [index.loop for index in indices] != loops:
                    return ()
        return tuple((self.buffers[result], source) for result, source in pairs)

    def _loops(self, node: Node) -> list[int]:
        return self.axes.loops(node) if self.is_field else self.axes.number_loops(node)

    def _positions(self, node: Node) -> Iterator[Position]:
        """One for each entry of the unrolled axes."""
        loops = self._loops(node)
        choices = [
            [(loops.index(axis), 0)] if axis in loops else [(None, k) for k in range(size)]
            for axis, size in enumerate(node.shape)
        ]
        return itertools.product(*choices)

    def _stage(self, place: Place) -> Stage:
        self.place, self.code = place, Code(self.numbers)
        self.values: dict[Entry, int] = {}
        own = [node for node in self.places if self.places[node] == place]
        self.growths = (0,) * self.outer + tuple(
            extent - size for extent, size in zip(place[1], self.sizes[self.outer :], strict=False)
        )
        for node in own:
            grid, dtype = domain(node, self.axes), TYPES[node.dtype]
            if grid is node:
                for at in self._positions(node):
                    value = self._value((node, at))
                    self.code.add("store", dtype, value, detail=self._access(node, at))
                continue
            shares: dict[Access, list[int]] = {}
            for at in self._positions(grid):
                target = self._access(node, self._broadcast(node, grid, at, always=True))
                shares.setdefault(target, []).append(self._value((grid, at)))
            for target, values in shares.items():
                self.code.add(node.op, dtype, self._fold(node, values), detail=target)
        return Stage(self.growths, tuple(self.code.lines))

    def _value(self, wanted: Entry) -> int:
        """Depth first, which keeps few values alive; with a stack, as graphs can be deep."""
        pending: list[tuple[Entry, list[Entry] | None]] = [(wanted, None)]
        while pending:
            entry, needs = pending.pop()
            if needs is not None:
                self.values[entry] = self._compute(*entry, [self.values[need] for need in needs])
            elif entry in self.values:
                continue
            elif self._is_loaded(*entry):
                access = self._access(*entry)
                self.values[entry] = self.code.add("load", TYPES[entry[0].dtype], detail=access)
            else:
                pending.append((entry, needs := self._needs(*entry)))
                pending += ((need, None) for need in reversed(needs))
        return self.values[wanted]

    def _is_loaded(self, node: Node, at: Position) -> bool:
        if node in self.memory:
            return True
        if node not in self.places or self.places[node][0] >= self.place[0]:
            return False
        return [at[axis][0] for axis in self._loops(node)] == list(range(len(self.sizes)))

    def _needs(self, node: Node, at: Position) -> list[Entry]:
        if node.op == "shift":
            source, (axis, offset) = node.operands[0], node.detail
            loop, index = at[axis][0], at[axis][1] + offset
            is_outside = loop is None and not 0 <= index < source.shape[axis]
            return [] if is_outside else [(source, _replaced(at, axis, (loop, index)))]
        if node.op == "reshape":
            kept = dict(zip(node.detail, at, strict=True))
            source = node.operands[0]
            return [(source, tuple(kept.get(axis, (None, 0)) for axis in range(source.ndim)))]
        if node.op == "cat":
            index = at[node.detail][1]
            for piece in node.operands:
                if index < piece.shape[node.detail]:
                    return [(piece, _replaced(at, node.detail, (None, index)))]
                index -= piece.shape[node.detail]
        if node.op in REDUCTIONS:
            source = node.operands[0]
            choices = [
                [(None, k) for k in range(size)] if size != node.shape[axis] else [at[axis]]
                for axis, size in enumerate(source.shape)
            ]
            return [(source, position) for position in itertools.product(*choices)]
        return [(operand, self._broadcast(operand, node, at)) for operand in node.operands]

    def _compute(self, node: Node, at: Position, operands: list[int]) -> int:
        code, dtype = self.code, TYPES[node.dtype]
        if node.op == "number":
            return code.number(node.detail, dtype)
        if node.op == "shift":
            return self._shifted(node, at, operands)
        if node.op in ("reshape", "expand", "cat"):
            return operands[0]
        if node.op in REDUCTIONS:
            return self._fold(node, operands)
        return code.apply(node.op, dtype, *operands)

    def _shifted(self, node: Node, at: Position, operands: list[int]) -> int:
        code, dtype, (axis, offset) = self.code, TYPES[node.dtype], node.detail
        if not operands:
            return code.number(0.0, dtype)
        size, loop = node.operands[0].shape[axis], at[axis][0]
        if loop is None or 0 <= offset <= size - node.shape[axis]:
            return operands[0]
        index = Index(loop, at[axis][1] + offset, size - self.sizes[loop])
        if 0 <= index.offset <= index.growth - self.growths[loop]:
            return operands[0]
        inside = code.add("inside", "i1", detail=index)
        return code.add("select", dtype, inside, operands[0], code.number(0.0, dtype))

    def _fold(self, reduction: Node, values: list[int]) -> int:
        op = "add" if reduction.op == "sum" else "maximum"
        return functools.reduce(
            functools.partial(self.code.apply, op, TYPES[reduction.dtype]), values
        )

    def _broadcast(self, operand: Node, node: Node, at: Position, always: bool = False) -> Position:
        """An outer loop stays on an axis of size one, whose stride is zero: the kernel is then
        the same for one sample as for many."""
        if operand.shape == node.shape and not always:
            return at
        if not operand.shape:
            return ()
        added = node.ndim - operand.ndim
        return tuple(
            (None, 0)
            if size == 1 and (always or whole > 1) and (loop is None or loop >= self.outer)
            else (loop, offset)
            for size, whole, (loop, offset) in zip(
                operand.shape, node.shape[added:], at[added:], strict=True
            )
        )

    def _access(self, node: Node, at: Position) -> Access:
        indices = (
            Index(loop, offset, 0 if loop is None or loop < self.outer else size - self.sizes[loop])
            for size, (loop, offset) in zip(node.shape, at, strict=True)
        )
        return Access(self.buffers[node], tuple(indices))


def _replaced(at: Position, axis: int, index: tuple[int | None, int]) -> Position:
    return (*at[:axis], index, *at[axis + 1 :])


def strides_of(shape: Sequence[int], strides: Sequence[int] | None = None) -> list[int]:
    """As a kernel takes them: zero on axes of size one. By default, of a contiguous tensor."""
    strides = strides or [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return [0 if size == 1 else stride for size, stride in zip(shape, strides, strict=True)]
