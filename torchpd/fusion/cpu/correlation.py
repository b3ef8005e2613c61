"""A 2-D correlation with up to several hundred taps, which beats two FFTs on a CPU.

As a stencil it would be thousands of instructions, each with a load of its own. Here the taps
are a loop, and a block of results stays in registers, so that each load serves several rows.
Taps that are zero cost nothing, and a separable kernel is taken along one axis at a time.
"""

from __future__ import annotations

import math
from array import array
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, target, threads
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value, module, type_name
from torchpd.fusion.cpu.target import Target

_ROWS = 4
_MOST_READS_PER_LANE = 40
# A pass over the image takes about as long as this many reads.
_READS_PER_PASS = 40
# Factors may miss the kernel by this many roundings, which is no more than an FFT does.
_ROUNDINGS = 8
_POINTERS = ("x", "offsets", "weights", "y")
_WORDS = ("next", "tasks", *_POINTERS, "height", "width", "x_height", "x_width", "reads")


class _Table(NamedTuple):
    """For each entry that a block reads: its row and column, and what it adds to each row."""

    places: Tensor
    weights: Tensor
    size: torch.Size


def planned(x: Tensor, taps: Tensor, margins: tuple[int, int]) -> list[Pass]:
    """The passes of the valid correlation between zero margins; none if FFTs are faster."""
    ways, exact = [[_table(taps)]], taps.double()
    column = exact.sum(-1, keepdim=True)
    row = exact.sum(-2, keepdim=True) / column.sum(-2, keepdim=True)
    missed, whole = (k.abs().sum((-2, -1)) for k in (column * row - exact, exact))
    if (missed <= _ROUNDINGS * torch.finfo(taps.dtype).eps * whole).all():
        ways.append([_table(column.to(taps)), _table(row.to(taps))])

    def cost(way: list[_Table]) -> int:
        return sum(len(table.places) + _READS_PER_PASS for table in way)

    if cost(best := min(ways, key=cost)) > _MOST_READS_PER_LANE * _block(target.host(), x.dtype)[0]:
        return []
    first = Pass(x, best[0], margins)
    return [first, *(Pass(first.like, table, (0, 0)) for table in best[1:])]


def _table(taps: Tensor) -> _Table:
    table = torch.stack([F.pad(taps, (0, 0, row, _ROWS - 1 - row)) for row in range(_ROWS)], -1)
    is_read = table.reshape(-1, *table.shape[-3:]).any(-1).any(0)
    # The loop over the reads cannot be empty.
    is_read[0, 0] |= ~is_read.any()
    return _Table(is_read.nonzero(), table[..., is_read, :], taps.shape[-2:])


class Pass:
    """For inputs like `x`. Its results are `like`."""

    def __init__(self, x: Tensor, table: _Table, margins: tuple[int, int]) -> None:
        lanes, vectors = _block(host := target.host(), x.dtype)
        leading, sizes = x.shape[:-2], list(zip(x.shape[-2:], margins, table.size, strict=True))
        height, width = (n + 2 * margin - k + 1 for n, margin, k in sizes)
        # An image that is smaller than one block is padded to that.
        rows, columns = max(height, _ROWS), max(width, lanes * vectors)
        read = rows + table.size[0] - 1, columns + table.size[1] - 1
        self._padded = None if read == x.shape[-2:] else x.new_zeros((*leading, *read))
        self._inside: tuple[Any, ...] = (
            ...,
            *(slice(margin, margin + n) for n, margin, _ in sizes),
        )
        self._whole = memory.blank((*leading, rows, columns), x.dtype, x.device)
        self.like = self._whole[..., :height, :width]
        self._offsets = table.places[:, 0] * read[1] + table.places[:, 1]
        self._weights = table.weights.expand(*leading, -1, -1).contiguous()
        self._tasks = leading.numel() * math.ceil(rows / _ROWS)
        self._sizes = rows, columns, *read, len(self._offsets)
        self._work = compiler.compiled(x.dtype, host, emit, 1).work

    def __call__(self, x: Tensor) -> Tensor:
        if self._padded is not None:
            self._padded[self._inside] = x
        x = x.resolve_neg().contiguous() if self._padded is None else self._padded
        y = memory.allocate(self._whole)
        pointers = (tensor.data_ptr() for tensor in (x, self._offsets, self._weights, y))
        words = array("q", (0, self._tasks, *pointers, *self._sizes))
        threads.run(self._work, words.buffer_info()[0], torch.get_num_threads())
        height, width = self.like.shape[-2:]
        return y if y.shape == self.like.shape else y[..., :height, :width]


def emit(dtype: torch.dtype, host: Target, name: str) -> str:
    """A task is four rows of one plane. The last block in each direction overlaps its neighbour."""
    f, base = Function(f"{name}_work"), "float" if dtype == torch.float32 else "double"
    lanes, vectors = _block(host, dtype)
    at = {key: f.word(k, "ptr" if key in _POINTERS else "i64") for k, key in enumerate(_WORDS)}
    blocks = f.binary("udiv", f.add(at["height"], _ROWS - 1), _ROWS)
    with f.claiming(f.arguments, at["tasks"]) as task:
        plane = f.binary("udiv", task, blocks)
        row = f.binary("mul", f.binary("urem", task, blocks), _ROWS)
        row = f.smaller(row, f.add(at["height"], -_ROWS))
        x_row, y_row = (f.add(f.times(plane, at[k]), row) for k in ("x_height", "height"))
        weights = f.offset(at["weights"], f.times(f.times(plane, at["reads"]), _ROWS), base)
        with f.loop(0, at["width"], lanes * vectors) as column:
            column = f.smaller(column, f.add(at["width"], -lanes * vectors))
            x = f.offset(at["x"], f.add(f.times(x_row, at["x_width"]), column), base)
            for k, total in enumerate(_sums(f, host, at, x, weights, base)):
                start = f.add(f.times(f.add(y_row, k // vectors), at["width"]), column)
                address = f.offset(at["y"], f.add(start, k % vectors * lanes), base)
                f.do(f"store {total}, {address}, align 1")
    return module([f], host.bits)


def _sums(
    f: Function, host: Target, at: dict[str, Value], x: Value, weights: Value, base: str
) -> list[Value]:
    """One block, row by row. The loop carries them."""
    lanes, vectors = _block(host, torch.float32 if base == "float" else torch.float64)
    arithmetic, zero = Arithmetic(f, host.features), f.splat(constant(0, base), lanes)
    totals = [zero] * (_ROWS * vectors)
    with f.loop(0, at["reads"], carried=totals) as tap:
        position = f.here(f"load i64, {f.offset(at['offsets'], tap, 'i64')}", "i64")
        reads = [f.offset(f.offset(x, position, base), k * lanes, base) for k in range(vectors)]
        values = [
            f.here(f"load {type_name(base, lanes)}, {p}, align 1", base, lanes) for p in reads
        ]
        for row in range(_ROWS):
            address = f.offset(f.offset(weights, f.times(tap, _ROWS), base), row, base)
            weight = f.here(f"load {base}, {address}", base)
            for k, value in enumerate(values, row * vectors):
                product = arithmetic.apply("mul", base, weight, value)
                totals[k] = arithmetic.apply("add", base, totals[k], product)
    return totals


def _block(host: Target, dtype: torch.dtype) -> tuple[int, int]:
    """Lanes, and vectors per row: the sums take half of the registers."""
    return host.bits // (8 * dtype.itemsize), 2 if host.bits == 256 else 4
