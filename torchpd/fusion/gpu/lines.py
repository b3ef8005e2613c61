"""The kernel of `fusion.Lines`. It computes each weight where it is used."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from torch import Tensor

from torchpd.fusion.gpu.arithmetic import TRITON_TYPES, formula
from torchpd.fusion.gpu.launch import handwritten
from torchpd.fusion.gpu.source import Source, as_source, pointer
from torchpd.fusion.lowering import TYPES

# A program takes so many terms at once, for so many entries of a row. Each thread then has several
# loads under way, and even a small sinogram has enough programs.
_TERMS, _ENTRIES = 16, 32
_SIZES = ("tiles", "rows", "terms", "length", "lines", "width")


def sums(
    padded: Tensor, table: Tensor, first: Tensor, length: int, by_torch: Callable[..., Tensor]
) -> Tensor:
    y, tiles = padded.new_empty(len(padded), len(table), length), math.ceil(length / _ENTRIES)
    sizes = tiles, *table.shape[:2], length, *padded.shape[1:]
    source, programs = emit(TYPES[padded.dtype]), len(padded) * len(table) * tiles
    return handwritten(source, programs, [padded, table, first], y, sizes, by_torch)


@functools.cache
def emit(dtype: str) -> Source:
    x, table, y = (pointer(name, dtype) for name in ("x", "table", "y"))
    lines = [
        "task = (tl.program_id(0) // tiles).to(tl.int64)",
        "row = task % rows",
        f"entry = tl.program_id(0) % tiles * {_ENTRIES} + tl.arange(0, {_ENTRIES})",
        f"line = task // rows * lines + tl.load({pointer('first', 'i64')} + row)",
        f"total = tl.full([{_TERMS}, {_ENTRIES}], 0.0, {TRITON_TYPES[dtype]})",
        f"end = (width - 2).to({TRITON_TYPES[dtype]})",
        "done = terms * 0",
        "while done < terms:",
        f"    term = done + tl.arange(0, {_TERMS})[:, None]",
        "    valid = term < terms",
        f"    numbers = {table} + (row * terms + term) * 4",
        *(
            f"    {name} = tl.load(numbers + {k}, valid, 0.0)"
            for k, name in enumerate(("start", "step", "gain", "sharpness"))
        ),
        f"    place = start + 1 + step * entry[None, :].to({TRITON_TYPES[dtype]})",
        # NaN becomes zero too, so that no table can lead outside a line.
        "    place = tl.minimum(tl.where(place > 0, place, 0.0), end)",
        "    whole = place.to(tl.int32)",
        f"    distance = place - whole.to({TRITON_TYPES[dtype]})",
        f"    left = {x} + line * width + (term * width + whole)",
        *(
            f"    total += tl.load(left + {k}, valid, 0.0) * "
            + formula("maximum", dtype, f"gain - gain * sharpness * {distance}", "0.0")
            for k, distance in enumerate(("distance", "(1 - distance)"))
        ),
        f"    done += {_TERMS}",
        f"tl.store({y} + task * length + entry, tl.sum(total, 0), entry < length)",
    ]
    signature = dict.fromkeys(("x", "table", "first", "y"), "i64") | dict.fromkeys(_SIZES, "i32")
    return as_source(signature, lines)
