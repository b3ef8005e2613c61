"""Resampling along a flow, and its transpose. Each pixel's weights serve all planes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpd.fusion.gpu.arithmetic import constant, formula
from torchpd.fusion.gpu.launch import handwritten
from torchpd.fusion.gpu.source import Source, as_source, pointer
from torchpd.fusion.gpu.tiling import THREADS
from torchpd.fusion.lowering import TYPES
from torchpd.fusion.resampling import Interpolation

# Positions are clamped to this far outside of the frame, where all taps read the edge.
_OUTSIDE = 2
_SIZES = ("tiles", "flow_stride", "planes", "height", "width")


def warped(
    x: Tensor,
    flow: Tensor,
    interpolation: Interpolation,
    is_transposed: bool,
    by_torch: Callable[[Tensor], Tensor],
) -> Tensor:
    """Take `x` of shape `(B, ..., H, W)`, and one flow for each sample or for all."""
    height, width = x.shape[-2:]
    tiles, stride = math.ceil(height * width / THREADS), flow.shape[1:].numel() * (len(flow) > 1)
    sizes = tiles, stride, x.shape[1:-2].numel(), height, width
    y = (torch.zeros_like if is_transposed else torch.empty_like)(
        x, memory_format=torch.contiguous_format
    )
    source = emit(TYPES[x.dtype], interpolation, is_transposed)
    return handwritten(source, len(x) * tiles, [x, flow], y, sizes, lambda x, _: by_torch(x))


@functools.cache
def emit(dtype: str, interpolation: Interpolation, is_transposed: bool) -> Source:
    """A lane is one pixel. It gathers its taps, or in the transpose scatters to them."""
    x, flow, y = (pointer(name, dtype) for name in ("x", "flow", "y"))
    lines = [
        "sample = (tl.program_id(0) // tiles).to(tl.int64)",
        f"pixel = tl.program_id(0) % tiles * {THREADS} + tl.arange(0, {THREADS})",
        "valid = pixel < height * width",
        f"shift = {flow} + sample * flow_stride + pixel",
        *_taps("column", "pixel % width", "shift", "width", dtype, interpolation),
        *_taps("row", "pixel // width", "shift + height * width", "height", dtype, interpolation),
        "plane = sample * planes",
        "while plane < (sample + 1) * planes:",
    ]
    taps = list(itertools.product(range(len(interpolation.polynomials)), repeat=2))
    places = [f"start + (row{i} * width + column{j})" for i, j in taps]
    weights = [f"(row_weight{i} * column_weight{j})" for i, j in taps]
    body = ["start = plane * height * width"]
    if is_transposed:
        body.append(f"value = tl.load({x} + start + pixel, valid)")
        for place, weight in zip(places, weights, strict=True):
            body.append(f'tl.atomic_add({y} + {place}, {weight} * value, valid, sem="relaxed")')
    else:
        shares = (f"{w} * tl.load({x} + {place})" for place, w in zip(places, weights, strict=True))
        body.append(f"tl.store({y} + start + pixel, {' + '.join(shares)}, valid)")
    lines += [f"    {line}" for line in (*body, "plane += 1")]
    signature = dict.fromkeys(("x", "flow", "y"), "i64") | dict.fromkeys(_SIZES, "i32")
    return as_source(signature, lines)


def _taps(
    name: str, pixel: str, shift: str, size: str, dtype: str, interpolation: Interpolation
) -> list[str]:
    """Write where the taps lie along one axis, and their weights."""
    low, high = constant(-_OUTSIDE, dtype), formula("cast", dtype, f"({size} + {_OUTSIDE - 1})")
    lines = [
        f"position = {formula('cast', dtype, f'({pixel})')} + tl.load({shift}, valid, 0.0)",
        f"position = {formula('minimum', dtype, formula('maximum', dtype, 'position', low), high)}",
        # NaN reads the edge, with weights that are NaN.
        f"whole = tl.where(position > {low}, {formula('floor', dtype, 'position')}, {low})",
        "fraction = position - whole",
    ]
    for k, coefficients in enumerate(interpolation.polynomials):
        weight, *lower = (constant(c, dtype) for c in coefficients)
        for coefficient in lower:
            weight = f"({weight} * fraction + {coefficient})"
        tap = f"whole.to(tl.int32) + {k + 1 - len(interpolation.polynomials) // 2}"
        lines.append(f"{name}{k} = tl.minimum(tl.maximum({tap}, 0), {size} - 1)")
        lines.append(f"{name}_weight{k} = {'tl.abs' * interpolation.is_absolute}({weight})")
    return lines
