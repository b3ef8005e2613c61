"""A 2-D correlation with up to several hundred taps, which beats two FFTs on a CPU.

As a stencil it would be thousands of instructions, each with a load of its own. Here the taps
are a loop, and a block of results stays in registers, so that each load serves several rows.
Taps that are zero cost nothing, and a separable kernel is taken along one axis at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.blocks import ROWS, Blocks, block_width, by_row
from torchpd.fusion.cpu.ir import Function, Value, module
from torchpd.fusion.cpu.separable import Separable
from torchpd.fusion.cpu.target import Target

_MOST_READS_PER_LANE = 40
# A pass over the image takes about as long as this many reads.
_READS_PER_PASS = 40
# Factors may miss the kernel by this many roundings, which is no more than an FFT does.
_ROUNDINGS = 8
_POINTERS = ("x", "offsets", "weights", "y")
_SIZES = ("planes", "height", "width", "x_height", "x_width", "reads")


class Table(NamedTuple):
    """For each entry that a block reads: its row and column, and what it adds to each row."""

    places: Tensor
    weights: Tensor
    size: torch.Size


def planned(x: Tensor, taps: Tensor, margins: tuple[int, int]) -> Callable[[Tensor], Tensor] | None:
    """The valid correlation between zero margins; None if FFTs are faster."""
    if (found := fastest(taps)) is None:
        return None
    return Direct(x, found, margins) if isinstance(found, Table) else Separable(x, *found, margins)


def fastest(taps: Tensor) -> Table | tuple[Tensor, Tensor] | None:
    """The taps that are not zero, or their column and row; None if FFTs are faster."""
    table, exact = _table(taps), taps.double()
    column = exact.sum(-1, keepdim=True)
    row = exact.sum(-2, keepdim=True) / column.sum(-2, keepdim=True)
    missed, whole = (k.abs().sum((-2, -1)) for k in (column * row - exact, exact))
    is_separable = (missed <= _ROUNDINGS * torch.finfo(taps.dtype).eps * whole).all()
    apart = taps.shape[-2] + 2 * taps.shape[-1] if is_separable else math.inf
    lanes = target.host().lanes(taps.dtype.itemsize)
    if min(apart, len(table.places)) + _READS_PER_PASS > _MOST_READS_PER_LANE * lanes:
        return None
    return (column.to(taps), row.to(taps)) if apart < len(table.places) else table


def _table(taps: Tensor) -> Table:
    table = by_row(taps)
    is_read = table.reshape(-1, *table.shape[-3:]).any(-1).any(0)
    # The loop over the reads cannot be empty.
    is_read[0, 0] |= ~is_read.any()
    return Table(is_read.nonzero(), table[..., is_read, :], taps.shape[-2:])


class Direct:
    """For inputs like `x`, between zero margins."""

    def __init__(self, x: Tensor, table: Table, margins: tuple[int, int]) -> None:
        host = target.host()
        leading, sizes = x.shape[:-2], list(zip(x.shape[-2:], margins, table.size, strict=True))
        height, width = (n + 2 * margin - k + 1 for n, margin, k in sizes)
        # An image that is smaller than one block is padded to that.
        rows, columns = max(height, ROWS), max(width, block_width(host, x.dtype))
        read = rows + table.size[0] - 1, columns + table.size[1] - 1
        self._padded = None if read == x.shape[-2:] else x.new_zeros((*leading, *read))
        self._inside: tuple[Any, ...] = (
            ...,
            *(slice(margin, margin + n) for n, margin, _ in sizes),
        )
        self._whole = memory.blank((*leading, rows, columns), x.dtype, x.device)
        self._height, self._width = height, width
        self._offsets = table.places[:, 0] * read[1] + table.places[:, 1]
        self._weights = table.weights.expand(*leading, -1, -1).contiguous()
        self._sizes = leading.numel(), rows, columns, *read, len(self._offsets)
        self._work = compiler.compiled(x.dtype, host, emit, 1).work

    def __call__(self, x: Tensor) -> Tensor:
        if self._padded is not None:
            self._padded[self._inside] = x
        x = x.resolve_neg().contiguous() if self._padded is None else self._padded
        y = memory.allocate(self._whole)
        loops.run(self._work, (x, self._offsets, self._weights, y), self._sizes)
        return y[..., : self._height, : self._width]


def emit(dtype: torch.dtype, host: Target, name: str) -> str:
    f = Function(f"{name}_work")
    blocks = Blocks(f, host, dtype)
    at = loops.arguments(f, _POINTERS, _SIZES)

    def products(tap: Value) -> Iterator[tuple[Value, Value]]:
        position = f.here(f"load i64, {f.offset(at['offsets'], tap, 'i64')}", "i64")
        return blocks.shared(blocks.at(x, position), weights, tap)

    with blocks.rows(at["threads"], at["planes"], at["height"]) as (plane, row):
        x_row, y_row = (f.add(f.times(plane, at[k]), row) for k in ("x_height", "height"))
        weights = blocks.at(at["weights"], f.times(f.times(plane, at["reads"]), ROWS))
        with blocks.columns(at["width"]) as column:
            x = blocks.at(at["x"], f.add(f.times(x_row, at["x_width"]), column))
            corner = blocks.at(at["y"], f.add(f.times(y_row, at["width"]), column))
            blocks.store(blocks.sums(at["reads"], products), corner, at["width"])
    return module([f], host.bits)
