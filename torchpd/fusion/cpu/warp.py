"""Resampling along a flow. A vector holds the taps of one row around one pixel."""

from __future__ import annotations

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value, module
from torchpd.fusion.cpu.target import Target

#: For each tap, its weight as a polynomial in the fraction of the position, highest power first.
Taps = tuple[tuple[float, ...], ...]

# Positions are clamped to this far outside of the frame, where all taps read the edge.
_OUTSIDE = 2
_MARGIN = _OUTSIDE + 2
_POINTERS = ("x", "flow", "y")
_SIZES = ("tasks", "flow_stride", "planes", "height", "width")


def warped(x: Tensor, flow: Tensor, taps: Taps) -> Tensor:
    """For `x` of shape `(B, planes, H, W)`, and one flow for each sample or for all."""
    padded = F.pad(x, [_MARGIN] * 4, "replicate").contiguous()
    flow, y = flow.resolve_neg().contiguous(), memory.allocate(x)
    stride = flow.shape[1:].numel() * (len(flow) > 1)
    work = compiler.compiled(("warp", x.dtype, taps), target.host(), emit, 1).work
    loops.run(work, (padded, flow, y), (len(x) * x.shape[2], stride, *x.shape[1:]))
    return y


def emit(kernel: tuple[str, torch.dtype, Taps], host: Target, name: str) -> str:
    """A task is one row of a sample. Its planes share each pixel's weights."""
    f, base = Function(f"{name}_work"), loops.lane_type(kernel[1])
    arithmetic, taps, lanes = Arithmetic(f), kernel[2], len(kernel[2])
    at = loops.arguments(f, _POINTERS, _SIZES)
    area, stride = f.times(at["height"], at["width"]), f.add(at["width"], 2 * _MARGIN)
    padded_area = f.times(f.add(at["height"], 2 * _MARGIN), stride)

    def do(op: str, *operands: Value) -> Value:
        return arithmetic.apply(op, base, *operands)

    def along(pixel: Value, size: Value, address: Value) -> tuple[Value, Value]:
        """Where the first tap lies, and the weights."""
        position = do("add", f.convert("sitofp", pixel, base), f.load(address, base))
        low, high = constant(-_OUTSIDE, base), f.convert("sitofp", f.add(size, _OUTSIDE - 1), base)
        position = do("minimum", do("maximum", position, low), high)
        # NaN reads the edge, with weights that are NaN.
        whole = do("floor", f.select(do("lt", low, position), position, low))
        fraction = do("sub", position, whole)
        weights, *lower = (
            Value(f"<{', '.join(str(constant(c, base)) for c in power)}>", base, lanes)
            for power in zip(*taps, strict=True)
        )
        for coefficients in lower:
            weights = do("add", do("mul", weights, fraction), coefficients)
        first = f.smaller(f.convert("fptosi", whole, "i64"), f.add(size, _OUTSIDE - 1))
        return f.add(first, _MARGIN + 1 - lanes // 2), weights

    with f.claiming(f.arguments, at["tasks"]) as task:
        sample, row = (f.binary(op, task, at["height"]) for op in ("udiv", "urem"))
        with f.loop(0, at["width"]) as column:
            pixel = f.add(f.times(row, at["width"]), column)
            flow = f.offset(at["flow"], f.add(f.times(sample, at["flow_stride"]), pixel), base)
            left, across = along(column, at["width"], flow)
            top, down = along(row, at["height"], f.offset(flow, area, base))
            x = f.offset(at["x"], f.add(f.times(top, stride), left), base)
            first = f.times(sample, at["planes"])
            with f.loop(first, f.add(at["planes"], first)) as plane:
                corner = f.offset(x, f.times(plane, padded_area), base)
                lines = (f.offset(corner, f.times(stride, k), base) for k in range(lanes))
                shares = (
                    do("mul", f.load(line, base, lanes), f.part(down, k, 1))
                    for k, line in enumerate(lines)
                )
                total = functools.reduce(functools.partial(do, "add"), shares)
                total = arithmetic.narrowed(do("mul", total, across), "add", 1)
                y = f.offset(at["y"], f.add(f.times(plane, area), pixel), base)
                f.do(f"store {total}, {y}")
    return module([f], host.bits)
