"""A correlation with a column and then with a row, through a strip that stays in the cache."""

from __future__ import annotations

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.blocks import ROWS, Blocks, block_width, by_row
from torchpd.fusion.cpu.ir import Function, Value, module
from torchpd.fusion.cpu.target import Target

_POINTERS = ("x", "y", "strips", "taken", "column", "row")
_EXTENTS = ("planes", "height", "width", "x_height", "x_width")
_SIZES = (*_EXTENTS, "above", "left", "stride", "reads", "taps")


class Separable:
    """For inputs like `x`, between zero margins."""

    def __init__(self, x: Tensor, column: Tensor, row: Tensor, margins: tuple[int, int]) -> None:
        host, leading, taps = target.host(), x.shape[:-2], (column.shape[-2], row.shape[-1])
        sizes = zip(x.shape[-2:], margins, taps, strict=True)
        self._height, self._width = (n + 2 * margin - k + 1 for n, margin, k in sizes)
        # An image that is smaller than one block is padded to that.
        least = block_width(host, x.dtype)
        whole, x_width = (max(self._height, ROWS), max(self._width, least)), max(x.shape[-1], least)
        self._lacking = x_width - x.shape[-1]
        self._whole = memory.blank((*leading, *whole), x.dtype, x.device)
        down = by_row(column).flatten(-2)
        self._weights = [w.expand(*leading, -1, -1).contiguous() for w in (down, row)]
        stride = max(whole[1] + taps[1], x_width + margins[1]) // least * least + least
        self._strips = x.new_empty((0, ROWS + 1, stride))
        self._taken = x.new_zeros((), dtype=torch.long)
        extents = leading.numel(), *whole, x.shape[-2], x_width
        self._sizes = *extents, *margins, stride, down.shape[-2], taps[1]
        self._work = compiler.compiled(("separable", x.dtype), host, emit, 1).work

    def __call__(self, x: Tensor) -> Tensor:
        x, count = x.resolve_neg(), torch.get_num_threads()
        x = (F.pad(x, (0, self._lacking)) if self._lacking else x).contiguous()
        y = memory.allocate(self._whole)
        if len(self._strips) < count:
            like = self._strips.new_empty((count, *self._strips.shape[1:]))
            self._strips = memory.allocate(like).zero_()
        tensors = x, y, self._strips, self._taken.zero_(), *self._weights
        loops.run(self._work, tensors, self._sizes, count)
        is_whole = y.shape[-2:] == (self._height, self._width)
        return y if is_whole else y[..., : self._height, : self._width]


def emit(kernel: tuple[str, torch.dtype], host: Target, name: str) -> str:
    """The margins of a thread's strip stay zero, as does a last row that stands in for the rows
    outside of the image. `taken` counts the strips that have a thread."""
    f = Function(f"{name}_work")
    blocks = Blocks(f, host, kernel[1])
    at = loops.arguments(f, _POINTERS, _SIZES)
    thread = f.here(f"atomicrmw add {at['taken']}, i64 1 monotonic", "i64")
    first = f.times(thread, ROWS + 1)
    *strip, zeros = (
        blocks.at(at["strips"], f.times(f.add(first, k), at["stride"])) for k in range(ROWS + 1)
    )

    def down(tap: Value) -> Iterator[tuple[Value, Value]]:
        source = f.add(f.binary("sub", top, at["above"]), tap)
        start = f.times(f.add(f.times(plane, at["x_height"]), source), at["x_width"])
        is_inside = f.compare("icmp ult", source, at["x_height"])
        x = f.select(is_inside, blocks.at(blocks.at(at["x"], column), start), zeros)
        weights = blocks.at(at["column"], f.times(f.times(plane, at["reads"]), ROWS))
        return blocks.shared(x, weights, tap)

    def across(tap: Value) -> Iterator[tuple[Value, Value]]:
        weight = blocks.number(blocks.at(blocks.at(at["row"], f.times(plane, at["taps"])), tap))
        for row in strip:
            yield from ((weight, x) for x in blocks.vectors(blocks.at(blocks.at(row, column), tap)))

    with blocks.rows(at["threads"], at["planes"], at["height"]) as (plane, top):
        with blocks.columns(at["x_width"]) as column:
            corner = blocks.at(strip[0], f.add(at["left"], column))
            blocks.store(blocks.sums(at["reads"], down), corner, at["stride"])
        y = blocks.at(at["y"], f.times(f.add(f.times(plane, at["height"]), top), at["width"]))
        with blocks.columns(at["width"]) as column:
            blocks.store(blocks.sums(at["taps"], across), blocks.at(y, column), at["width"])
    return module([f], host.bits)
