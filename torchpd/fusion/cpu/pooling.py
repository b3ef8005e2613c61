"""The means of square blocks, and the transpose of that. Each takes one pass over the image."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, module
from torchpd.fusion.cpu.target import Target

_POINTERS = ("x", "y")
_SIZES = ("rows", "width")


def pooled(x: Tensor, like: Tensor, factor: int, is_transposed: bool) -> Tensor:
    y = memory.allocate(like)
    x = x.resolve_neg().contiguous()
    *rows, width = (x if is_transposed else y).shape
    kernel = ("pooling", x.dtype, factor, is_transposed)
    work = compiler.compiled(kernel, target.host(), emit, 1).work
    loops.run(work, (x, y), (math.prod(rows), width))
    return y


def emit(kernel: tuple[str, torch.dtype, int, bool], host: Target, name: str) -> str:
    """A row of a block is one vector. The rows of all planes follow each other."""
    (_, dtype, factor, is_transposed), f = kernel, Function(f"{name}_work")
    base = loops.lane_type(dtype)
    arithmetic, share = Arithmetic(f), constant(factor**-2, base)
    at = loops.arguments(f, _POINTERS, _SIZES)
    coarse, fine = (at["x"], at["y"]) if is_transposed else (at["y"], at["x"])
    add, stride = functools.partial(arithmetic.apply, "add", base), f.times(at["width"], factor)
    with f.sharing(at["threads"], at["rows"]) as row, f.loop(0, at["width"]) as column:
        mean = f.offset(f.offset(coarse, f.times(row, at["width"]), base), column, base)
        starts = (f.times(f.add(f.times(row, factor), k), stride) for k in range(factor))
        lines = [f.offset(f.offset(fine, k, base), f.times(column, factor), base) for k in starts]
        if is_transposed:
            value = arithmetic.apply("mul", base, f.load(mean, base), share)
            for line in lines:
                f.store(f.splat(value, factor), line)
        else:
            sums = functools.reduce(add, (f.load(x, base, factor) for x in lines))
            total = functools.reduce(add, (f.part(sums, k, 1) for k in range(factor)))
            f.do(f"store {arithmetic.apply('mul', base, total, share)}, {mean}")
    return module([f], host.bits)
