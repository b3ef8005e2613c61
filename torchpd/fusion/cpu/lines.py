"""The kernel of `fusion.Lines`. It computes each weight where it is used."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value, module
from torchpd.fusion.cpu.target import Target

_POINTERS = ("x", "table", "first", "y")
_SIZES = ("tasks", "rows", "terms", "length", "lines", "width")


def sums(padded: Tensor, table: Tensor, first: Tensor, length: int) -> Tensor:
    host, rows = target.host(), len(table)
    whole_vectors = length + -length % _lanes(host, padded.dtype)
    y = memory.allocate(
        memory.blank((len(padded), rows, whole_vectors), padded.dtype, padded.device)
    )
    tensors = [padded.contiguous(), table.contiguous(), first.contiguous(), y.zero_()]
    sizes = (len(padded) * rows, *table.shape[:2], whole_vectors, *padded.shape[1:])
    work = compiler.compiled(("lines", padded.dtype), host, emit, 1).work
    loops.run(work, tensors, sizes)
    return y[..., :length].contiguous()


def emit(kernel: tuple[str, torch.dtype], host: Target, name: str) -> str:
    """A task is one row of one plane. It stays in the cache while the lines pass."""
    f, base = Function(f"{name}_work"), loops.lane_type(kernel[1])
    lanes, arithmetic = _lanes(host, kernel[1]), Arithmetic(f)
    at = loops.arguments(f, _POINTERS, _SIZES)
    zero, one, last = constant(0, base), constant(1, base), f.add(at["width"], -2)
    counting = Value(f"<{', '.join(str(constant(k, base)) for k in range(lanes))}>", base, lanes)

    def do(op: str, *operands: Value) -> Value:
        return arithmetic.apply(op, base, *operands)

    def positive(x: Value) -> Value:
        # NaN becomes zero too, so that no table can lead outside a line.
        return f.select(do("lt", zero, x), x, zero)

    with f.claiming(f.arguments, at["tasks"]) as task:
        plane, row = (f.binary(op, task, at["rows"]) for op in ("udiv", "urem"))
        first = f.here(f"load i64, {f.offset(at['first'], row, 'i64')}", "i64")
        y = f.offset(at["y"], f.times(task, at["length"]), base)
        with f.loop(0, at["terms"]) as term:
            line = f.add(f.times(plane, at["lines"]), first, term)
            x = f.offset(at["x"], f.times(line, at["width"]), base)
            entry = f.offset(at["table"], f.times(f.add(f.times(row, at["terms"]), term), 4), base)
            start, step, gain, sharpness = (
                f.load(f.offset(entry, k, base), base) for k in range(4)
            )
            slope, end = do("mul", gain, sharpness), f.convert("sitofp", last, base)
            with f.loop(0, at["length"], lanes) as column:
                along = do("add", counting, f.convert("sitofp", column, base))
                place = positive(do("add", do("mul", along, step), do("add", start, one)))
                index = f.convert("fptosi", f.select(do("lt", place, end), place, end), "i32")
                distance = do("sub", place, f.convert("sitofp", index, base))
                address = f.offset(y, column, base)
                total = f.load(address, base, lanes)
                distances = distance, do("sub", one, distance)
                for value, d in zip(_neighbours(f, x, index, base), distances, strict=True):
                    weight = positive(do("sub", gain, do("mul", d, slope)))
                    total = do("add", total, do("mul", value, weight))
                f.store(total, address)
    return module([f], host.bits)


def _neighbours(f: Function, x: Value, index: Value, base: str) -> list[Value]:
    """The entries at each index and after it. Loading pairs beats two gathers."""
    places = (f.convert("zext", f.part(index, k, 1), "i64") for k in range(index.lanes))
    parts = [f.load(f.offset(x, k, base), base, 2) for k in places]
    while len(parts) > 2:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffled(f, a, b, range(2 * a.lanes)) for a, b in pairs]
    return [_shuffled(f, parts[0], parts[1], range(k, 2 * index.lanes, 2)) for k in (0, 1)]


def _shuffled(f: Function, a: Value, b: Value, chosen: range) -> Value:
    mask = f"<{len(chosen)} x i32> <{', '.join(f'i32 {k}' for k in chosen)}>"
    return f.pure(f"shufflevector {a}, {b}, {mask}", a.base, len(chosen), a, b)


def _lanes(host: Target, dtype: torch.dtype) -> int:
    return min(host.bits, 256) // (8 * dtype.itemsize)
