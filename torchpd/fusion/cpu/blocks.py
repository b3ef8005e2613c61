"""Sums over taps, for a block of results that stays in registers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value
from torchpd.fusion.cpu.loops import lane_type
from torchpd.fusion.cpu.target import Target

ROWS = 4


def block_width(host: Target, dtype: torch.dtype) -> int:
    """The sums take half of the registers."""
    return host.lanes(dtype.itemsize) * (2 if host.bits == 256 else 4)


def by_row(taps: Tensor) -> Tensor:
    """For each entry that a block reads, what it adds to each row of the block, on a last axis."""
    return torch.stack([F.pad(taps, (0, 0, row, ROWS - 1 - row)) for row in range(ROWS)], -1)


class Blocks:
    """Writes the loops. A block is a list of vectors, row by row."""

    def __init__(self, f: Function, host: Target, dtype: torch.dtype) -> None:
        self.f, self.base = f, lane_type(dtype)
        self._math = Arithmetic(f)
        self._lanes, self._width = host.lanes(dtype.itemsize), block_width(host, dtype)

    @contextmanager
    def rows(self, threads: Value, planes: Value, height: Value) -> Iterator[tuple[Value, Value]]:
        """The plane and first row of each block. A plane's last block overlaps its neighbour."""
        f = self.f
        per_plane = f.binary("udiv", f.add(height, ROWS - 1), ROWS)
        with f.sharing(threads, f.binary("mul", planes, per_plane)) as block:
            row = f.binary("mul", f.binary("urem", block, per_plane), ROWS)
            yield f.binary("udiv", block, per_plane), f.smaller(row, f.add(height, -ROWS))

    @contextmanager
    def columns(self, width: Value) -> Iterator[Value]:
        with self.f.loop(0, width, self._width) as column:
            yield self.f.smaller(column, self.f.add(width, -self._width))

    def sums(
        self, taps: Value, products: Callable[[Value], Iterable[tuple[Value, Value]]]
    ) -> list[Value]:
        """`products` gives, for one tap, two factors for each vector of the block."""
        zero = self.f.splat(constant(0, self.base), self._lanes)
        totals = [zero] * (ROWS * self._width // self._lanes)
        with self.f.loop(0, taps, carried=totals) as tap:
            for k, factors in enumerate(products(tap)):
                product = self._math.apply("mul", self.base, *factors)
                totals[k] = self._math.apply("add", self.base, totals[k], product)
        return totals

    def shared(self, x: Value, weights: Value, tap: Value) -> Iterator[tuple[Value, Value]]:
        """The products of one row of the input with a weight for each row of the block."""
        values, first = self.vectors(x), self.at(weights, self.f.times(tap, ROWS))
        for row in range(ROWS):
            weight = self.number(self.at(first, row))
            yield from ((weight, value) for value in values)

    def at(self, pointer: Value, count: Value | int) -> Value:
        return self.f.offset(pointer, count, self.base)

    def number(self, address: Value) -> Value:
        return self.f.load(address, self.base)

    def vectors(self, row: Value) -> list[Value]:
        return [self.f.load(address, self.base, self._lanes) for address in self._along(row)]

    def store(self, block: list[Value], corner: Value, stride: Value) -> None:
        rows = (self.at(corner, self.f.times(stride, row)) for row in range(ROWS))
        addresses = (address for row in rows for address in self._along(row))
        for total, address in zip(block, addresses, strict=True):
            self.f.store(total, address)

    def _along(self, row: Value) -> list[Value]:
        return [self.at(row, column) for column in range(0, self._width, self._lanes)]
