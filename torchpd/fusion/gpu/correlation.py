"""A 2-D correlation with up to several hundred taps, which beats two FFTs on a GPU.

A lane computes several rows of one column, so that each entry that it loads serves all of them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from torch import Tensor

from torchpd.fusion.gpu.arithmetic import TRITON_TYPES
from torchpd.fusion.gpu.launch import handwritten
from torchpd.fusion.gpu.source import Source, as_source, pointer
from torchpd.fusion.gpu.tiling import THREADS
from torchpd.fusion.lowering import TYPES

# With half as many, a large image takes a third longer on an H100.
_ROWS = 16
_SIZES = ("across", "down", "height", "width", "x_height", "x_width", "top", "left", "span", "gap")


def correlated(
    x: Tensor, taps: Tensor, margins: tuple[int, int], by_torch: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return the valid correlation of `x` between zero margins. The taps broadcast against it."""
    (rows, columns), planes = taps.shape[-2:], x.shape[:-2]
    height, width = (x.shape[k] + 2 * margins[k] - taps.shape[k] + 1 for k in (-2, -1))
    across, down = math.ceil(width / THREADS), math.ceil(height / _ROWS)
    is_shared = taps.numel() == rows * columns
    taps = taps if is_shared else taps.expand(*planes, rows, columns)
    gap = 0 if is_shared else rows * columns
    sizes = across, down, height, width, *x.shape[-2:], *margins, columns, gap
    source, y = emit(TYPES[x.dtype], rows), x.new_empty(*planes, height, width)
    programs = planes.numel() * down * across
    return handwritten(source, programs, [x, taps], y, sizes, lambda x, _: by_torch(x))


@functools.cache
def emit(dtype: str, rows: int) -> Source:
    """The columns of the taps are a loop of `span` steps, and their rows are written out."""
    x, taps, y = (pointer(name, dtype) for name in ("x", "taps", "y"))
    reads = range(_ROWS + rows - 1)
    lines = [
        "plane = (tl.program_id(0) // (across * down)).to(tl.int64)",
        f"row = tl.program_id(0) // across % down * {_ROWS}",
        f"column = tl.program_id(0) % across * {THREADS} + tl.arange(0, {THREADS})",
        f"tap = {taps} + plane * gap",
        f"source = {x} + plane * x_height * x_width",
        *(f"sum{k} = tl.full([{THREADS}], 0.0, {TRITON_TYPES[dtype]})" for k in range(_ROWS)),
        "step = span * 0",
        "while step < span:",
        "    at = column + step - left",
        "    is_inside = (at >= 0) & (at < x_width)",
        "    place = source + ((row - top) * x_width + at)",
        *(f"    tap{k} = tl.load(tap + ({k} * span + step))" for k in range(rows)),
    ]
    for read in reads:
        is_there = f"is_inside & ((row + {read} >= top) & (row + {read} < top + x_height))"
        lines.append(f"    value = tl.load(place + {read} * x_width, {is_there}, 0.0)")
        served = range(max(read - rows + 1, 0), min(read + 1, _ROWS))
        lines += [f"    sum{k} += tap{read - k} * value" for k in served]
    lines += ["    step += 1", f"target = {y} + plane * height * width + (row * width + column)"]
    for k in range(_ROWS):
        is_there = f"(column < width) & (row + {k} < height)"
        lines.append(f"tl.store(target + {k} * width, sum{k}, {is_there})")
    signature = dict.fromkeys(("x", "taps", "y"), "i64") | dict.fromkeys(_SIZES, "i32")
    return as_source(signature, lines)
