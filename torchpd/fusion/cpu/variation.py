"""The prox of total variation along rows, by the dynamic programme of Johnson (2013).

Going along a row, it keeps the derivative of the least energy so far, as a function of the current
entry. That is piecewise linear and rising. Each edge clips it to its weight, which removes knots
at both ends and adds two. So the time is linear, whatever the data.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value, module
from torchpd.fusion.cpu.target import Target

_POINTERS = ("f", "curvature", "weight", "x", "upper", "knots")
_SIZES = ("rows", "length")
# A knot holds its place, and what it adds to the derivative's slope and offset.
_FIELDS = 3


def minimiser(f: Tensor, curvature: Tensor, weight: Tensor) -> Tensor:
    """Minimise `Σ curvature (x - f)² / 2 + Σ weight |x[i + 1] - x[i]|`.

    All three are `(rows, length)`. Curvatures are positive, and each row's last weight is zero.
    """
    (rows, length), x = f.shape, f.new_empty(f.shape)
    threads = min(rows, torch.get_num_threads())
    knots = f.new_empty(threads, 2 * length, _FIELDS, dtype=torch.float64)
    tensors = [*(v.contiguous() for v in (f, curvature, weight)), x, torch.empty_like(x), knots]
    work = compiler.compiled(("variation", f.dtype), target.host(), emit, 2).work
    loops.run(work, tensors, (rows, length), threads)
    return x


def emit(kernel: tuple[str, torch.dtype], host: Target, name: str) -> str:
    """The knots are a double-ended queue. `x` and `upper` note where each edge has clipped."""
    f, base = Function(f"{name}_work"), loops.lane_type(kernel[1])
    arithmetic, at = Arithmetic(f), loops.arguments(f, _POINTERS, _SIZES)
    length, zero = at["length"], constant(0, "double")
    ends = {1: f.variable("i64", 1), -1: f.variable("i64", 1)}
    line = f.variable("double", 1), f.variable("double", 1)

    def do(op: str, *operands: Value) -> Value:
        return arithmetic.apply(op, "double", *operands)

    def entry(array: str, index: Value) -> Value:
        return f.offset(at[array], index, base)

    def knot(queue: Value, index: Value) -> list[Value]:
        return [
            f.offset(queue, f.add(f.times(index, _FIELDS), k), "double") for k in range(_FIELDS)
        ]

    def clipped(queue: Value, way: int, slope: Value, offset: Value, weight: Value) -> list[Value]:
        """Drop the knots past the weight, from the left end (`way` 1) or the right. Return the new
        one. From the right, the derivative's sign is turned, so that both ends are alike."""
        for variable, value in zip(line, (slope, offset), strict=True):
            f.store(value, variable)
        with f.repeating() as go_on_if:
            index = {side: f.load(end, "i64") for side, end in ends.items()}
            go_on_if(f.compare("icmp sle", index[1], index[-1]))
            place, *more = (f.load(x, "double") for x in knot(queue, index[way]))
            now = [f.load(x, "double") for x in line]
            go_on_if(do("le", do("add", do("mul", now[0], place), now[1]), do("neg", weight)))
            for variable, value, change in zip(line, now, more, strict=True):
                f.store(do("add", value, change), variable)
            f.store(f.add(index[way], way), ends[way])
        slope, offset = (f.load(x, "double") for x in line)
        offset = do("add", offset, weight)
        return [do("neg", do("div", offset, slope)), slope, offset]

    with f.claiming(f.arguments, at["threads"]) as share:
        queue = f.offset(at["knots"], f.times(share, f.times(length, 2 * _FIELDS)), "double")
        with f.loop(*f.stretch(share, at["threads"], at["rows"])) as row:
            start, before = f.times(row, length), [zero]
            f.store(length, ends[1])
            f.store(f.add(length, -1), ends[-1])
            with f.loop(start, stop := f.add(start, length), carried=before) as i:
                data, slope, weight = (
                    arithmetic.cast(f.load(entry(array, i), base), "double")
                    for array in _POINTERS[:3]
                )
                pull = do("mul", slope, data)
                left = clipped(queue, 1, slope, do("neg", do("add", pull, *before)), weight)
                right = clipped(queue, -1, do("neg", slope), do("sub", pull, *before), weight)
                for way, new, array in ((1, left, "x"), (-1, right, "upper")):
                    f.store(index := f.add(f.load(ends[way], "i64"), -way), ends[way])
                    for value, address in zip(new, knot(queue, index), strict=True):
                        f.store(value, address)
                    f.store(arithmetic.cast(new[0], base), entry(array, i))
                before[:] = [weight]
            last = f.add(stop, -1)
            following = [f.load(entry("x", last), base)]
            with f.loop(0, length, carried=following) as back:
                i = f.binary("sub", last, back)
                for op, array in (("minimum", "upper"), ("maximum", "x")):
                    following[0] = arithmetic.apply(
                        op, base, f.load(entry(array, i), base), *following
                    )
                f.store(following[0], entry("x", i))
    return module([f], host.bits)
