"""A bank of small 2-D filters on few channels, and the gradient of its weights.

`conv2d` is made for many channels on both sides, and lays its operands out anew at each call. Here
a block of results stays in registers, and each load serves several rows and filters.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Integer, Value, module
from torchpd.fusion.cpu.target import Target

_SIZES = ("batch", "inputs", "outputs", "height", "width")
_MOST_ROWS = 8


class Bank(NamedTuple):
    """What a kernel is built for. A block has so many filters and rows of one vector."""

    job: str
    dtype: torch.dtype
    size: tuple[int, ...]
    filters: int
    rows: int = 1


def fits(height: int, width: int, dtype: torch.dtype) -> bool:
    """Whether a result holds a whole block."""
    return height >= _MOST_ROWS and width >= target.host().lanes(dtype.itemsize)


def correlated(x: Tensor, weight: Tensor) -> Tensor:
    """`conv2d` without padding."""
    outputs, inputs, *size = weight.shape
    height, width = (n - k + 1 for n, k in zip(x.shape[2:], size, strict=True))
    # The sums take half of the registers. The rows that they read take most of the others.
    filters = min(outputs, _registers() // 8)
    bank = Bank(
        "responses", x.dtype, tuple(size), filters, min(_registers() // 2 // filters, _MOST_ROWS)
    )
    y = memory.allocate(memory.blank((len(x), outputs, height, width), x.dtype, x.device))
    work = compiler.compiled(bank, target.host(), emit, 2).work
    loops.run(work, (_dense(x), _dense(weight), y), (len(x), inputs, outputs, height, width))
    return y


def weight_gradient(x: Tensor, y: Tensor) -> Tensor:
    """That of `<y, correlated(x, weight)>`."""
    (batch, outputs, height, width), inputs = y.shape, x.shape[1]
    size, lanes = (
        (x.shape[2] - height + 1, x.shape[3] - width + 1),
        target.host().lanes(x.dtype.itemsize),
    )
    bank = Bank("weights", x.dtype, size, max(min(outputs, _registers() * 2 // 3 // size[1]), 1))
    sums = memory.allocate(memory.blank((outputs, inputs, *size, lanes), x.dtype, x.device))
    # A row's last vector overlaps the one before, and counts only where it does not.
    is_new = torch.ones(-(-width // lanes), lanes, dtype=x.dtype, device=x.device)
    is_new[-1, : -width % lanes] = 0
    work = compiler.compiled(bank, target.host(), emit, 2).work
    loops.run(work, (_dense(x), _dense(y), is_new, sums), (batch, inputs, outputs, height, width))
    return sums.sum(-1)


def _dense(x: Tensor) -> Tensor:
    return x.resolve_neg().contiguous()


def _registers() -> int:
    return 16 if target.host().bits == 256 else 32


def emit(bank: Bank, host: Target, name: str) -> str:
    writer = _Writer(bank, host, name)
    (writer.responses if bank.job == "responses" else writer.weights)()
    return module([writer.f], host.bits)


class _Writer:
    """Along every axis, the last block overlaps its neighbour."""

    def __init__(self, bank: Bank, host: Target, name: str) -> None:
        self.f, self._bank = Function(f"{name}_work"), bank
        self._base, self._lanes = loops.lane_type(bank.dtype), host.lanes(bank.dtype.itemsize)
        self._math = Arithmetic(self.f)
        pointers = ("x", "weight", "y") if bank.job == "responses" else ("x", "y", "is_new", "sums")
        self._at = at = loops.arguments(self.f, pointers, _SIZES)
        self._x_height, self._x_width = (
            self.f.add(at[k], n - 1) for k, n in zip(_SIZES[3:], bank.size, strict=True)
        )

    def responses(self) -> None:
        f, at, (_, _, (tall, wide), filters, rows) = self.f, self._at, self._bank
        strips, groups = self._blocks(at["height"], rows), self._blocks(at["outputs"], filters)
        with f.sharing(
            at["threads"], f.binary("mul", at["batch"], f.times(groups, strips))
        ) as task:
            rest, strip = self._split(task, strips)
            sample, group = self._split(rest, groups)
            top, first = (
                self._start(strip, rows, at["height"]),
                self._start(group, filters, at["outputs"]),
            )
            with f.loop(0, self._blocks(at["width"], self._lanes)) as vector:
                left, totals = (
                    self._start(vector, self._lanes, at["width"]),
                    self._zeros(filters * rows),
                )
                with f.loop(0, f.times(at["inputs"], wide), carried=totals) as column:
                    channel, across = self._split(column, wide)
                    corner = self._in_x(sample, channel, top, f.add(left, across))
                    read = [
                        self._vector(corner, f.times(self._x_width, k))
                        for k in range(rows + tall - 1)
                    ]
                    for k, down in itertools.product(range(filters), range(tall)):
                        plane = f.add(f.times(f.add(first, k), at["inputs"]), channel)
                        taps = f.offset(
                            at["weight"], f.add(f.times(plane, tall * wide), across), self._base
                        )
                        tap = f.load(f.offset(taps, down * wide, self._base), self._base)
                        for row in range(rows):
                            self._add(totals, k * rows + row, tap, read[row + down])
                for (k, row), total in zip(
                    itertools.product(range(filters), range(rows)), totals, strict=True
                ):
                    f.store(total, self._in_y(sample, f.add(first, k), f.add(top, row), left))

    def weights(self) -> None:
        f, at, (_, _, (tall, wide), filters, _) = self.f, self._at, self._bank
        groups = self._blocks(at["outputs"], filters)
        with f.sharing(at["threads"], f.binary("mul", groups, f.times(at["inputs"], tall))) as task:
            rest, down = self._split(task, tall)
            group, channel = self._split(rest, at["inputs"])
            first, totals = self._start(group, filters, at["outputs"]), self._zeros(filters * wide)
            with f.loop(0, f.times(at["batch"], at["height"]), carried=totals) as line:
                sample, row = self._split(line, at["height"])
                with f.loop(0, self._blocks(at["width"], self._lanes), carried=totals) as vector:
                    left = self._start(vector, self._lanes, at["width"])
                    is_new = self._vector(at["is_new"], f.times(vector, self._lanes))
                    corner = self._in_x(sample, channel, f.add(row, down), left)
                    read = [self._vector(corner, across) for across in range(wide)]
                    for k in range(filters):
                        y = self._vector(self._in_y(sample, f.add(first, k), row, left), 0)
                        y = self._math.apply("mul", self._base, y, is_new)
                        for across in range(wide):
                            self._add(totals, k * wide + across, y, read[across])
            for (k, across), total in zip(
                itertools.product(range(filters), range(wide)), totals, strict=True
            ):
                plane = f.add(f.times(f.add(first, k), at["inputs"]), channel)
                tap = f.add(f.times(f.add(f.times(plane, tall), down), wide), across)
                f.store(total, f.offset(at["sums"], f.times(tap, self._lanes), self._base))

    def _in_x(self, sample: Value, channel: Value, row: Value, column: Value) -> Value:
        sizes = self._at["inputs"], self._x_height, self._x_width
        return self._entry(self._at["x"], sample, zip(sizes, (channel, row, column), strict=True))

    def _in_y(self, sample: Value, channel: Value, row: Value, column: Value) -> Value:
        sizes = (self._at[name] for name in _SIZES[2:])
        return self._entry(self._at["y"], sample, zip(sizes, (channel, row, column), strict=True))

    def _entry(self, start: Value, index: Value, axes: Iterable[tuple[Value, Value]]) -> Value:
        for size, place in axes:
            index = self.f.add(self.f.times(index, size), place)
        return self.f.offset(start, index, self._base)

    def _vector(self, start: Value, offset: Integer) -> Value:
        return self.f.load(self.f.offset(start, offset, self._base), self._base, self._lanes)

    def _zeros(self, count: int) -> list[Value]:
        return [self.f.splat(constant(0, self._base), self._lanes)] * count

    def _add(self, totals: list[Value], k: int, a: Value, b: Value) -> None:
        product = self._math.apply("mul", self._base, a, b)
        totals[k] = self._math.apply("add", self._base, totals[k], product)

    def _blocks(self, size: Value, block: int) -> Value:
        return self.f.binary("udiv", self.f.add(size, block - 1), block)

    def _start(self, number: Value, block: int, size: Value) -> Value:
        return self.f.smaller(self.f.binary("mul", number, block), self.f.add(size, -block))

    def _split(self, index: Value, size: Integer) -> tuple[Value, Value]:
        return self.f.binary("udiv", index, size), self.f.binary("urem", index, size)
