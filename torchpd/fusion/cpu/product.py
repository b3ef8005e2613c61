"""A dense matrix, or its transpose, times one vector. Either way a thread streams its own rows.

On AMD's processors, MKL takes twice as long as a pass over the matrix.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value, module
from torchpd.fusion.cpu.target import Target

_POINTERS, _SIZES = ("matrix", "x", "y"), ("height", "width")
_ROWS, _VECTORS = 4, 2


def product(matrix: Tensor, x: Tensor, is_transposed: bool) -> Tensor:
    """The matrix is contiguous, and at least 32 wide, which is what a row reads at once. Of the
    transposed product, each thread makes a share."""
    (height, width), count = matrix.shape, torch.get_num_threads()
    shape = (count, width) if is_transposed else (1, height)
    y = memory.allocate(memory.blank(shape, x.dtype, x.device))
    work = compiler.compiled(("product", x.dtype, is_transposed), target.host(), emit, 1).work
    loops.run(work, (matrix, x.resolve_neg().contiguous(), y.zero_()), (height, width), count)
    return y.sum(0, keepdim=True) if is_transposed else y


def emit(kernel: tuple[str, torch.dtype, bool], host: Target, name: str) -> str:
    (_, dtype, is_transposed), f = kernel, Function(f"{name}_work")
    base, lanes = loops.lane_type(dtype), _VECTORS * host.lanes(dtype.itemsize)
    arithmetic, at = Arithmetic(f), loops.arguments(f, _POINTERS, _SIZES)
    add, mul = (functools.partial(arithmetic.apply, op, base) for op in ("add", "mul"))
    whole, zero = f.binary("and", at["width"], -lanes), constant(0, base)

    def read(start: Value, index: Value, count: int = 1) -> Value:
        return f.load(f.offset(start, index, base), base, count)

    def gather(rows: list[Value], numbers: list[Value]) -> None:
        totals = [f.splat(zero, lanes)] * len(rows)
        with f.loop(0, whole, lanes, carried=totals) as column:
            x = read(at["x"], column, lanes)
            for k, row in enumerate(rows):
                totals[k] = add(totals[k], mul(read(row, column, lanes), x))
        for total, row, number in zip(totals, rows, numbers, strict=True):
            f.store(arithmetic.narrowed(total, "add", 1), y := f.offset(at["y"], number, base))
            with f.loop(whole, at["width"]) as column:
                f.store(add(f.load(y, base), mul(read(row, column), read(at["x"], column))), y)

    def spread(rows: list[Value], numbers: list[Value]) -> None:
        y = f.offset(at["y"], f.times(share, at["width"]), base)
        weights = [read(at["x"], number) for number in numbers]
        for first, last, count in ((0, whole, lanes), (whole, at["width"], 1)):
            with f.loop(first, last, count) as column:
                shares = map(mul, (read(row, column, count) for row in rows), weights)
                total = functools.reduce(add, shares, read(y, column, count))
                f.store(total, f.offset(y, column, base))

    with f.claiming(f.arguments, at["threads"]) as share:
        top, bottom = f.stretch(share, at["threads"], at["height"])
        rest = f.binary("sub", bottom, f.binary("urem", f.binary("sub", bottom, top), _ROWS))
        for first, last, count in ((top, rest, _ROWS), (rest, bottom, 1)):
            with f.loop(first, last, count) as number:
                numbers = [f.add(number, k) for k in range(count)]
                rows = [f.offset(at["matrix"], f.times(k, at["width"]), base) for k in numbers]
                (spread if is_transposed else gather)(rows, numbers)
    return module([f], host.bits)
