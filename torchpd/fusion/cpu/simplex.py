"""The threshold of a projection onto the simplex, by the iteration of Michelot (1986)."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value, module
from torchpd.fusion.cpu.target import Target

_POINTERS = ("z", "total", "threshold", "copies")
_SIZES = ("tasks", "size", "width", "blocks")
# A task takes so many columns at once: one line of the cache in float32.
_LANES = 16


def threshold(z: Tensor, total: Tensor) -> Tensor:
    """For `z` of shape `(planes, size, width)` and `total` of `(planes, width)`, along the size."""
    (planes, size, width), is_folded = z.shape, z.shape[2] < _LANES
    if is_folded:
        # Too few columns to fill a vector, so each is a plane of its own that spreads over one.
        z = F.pad(z.mT, (0, -size % _LANES), value=-math.inf).reshape(planes * width, -1, _LANES)
        total = total.reshape(-1, 1).expand(-1, _LANES)
    found, blocks, threads = (
        z.new_empty(total.shape),
        -(-z.shape[2] // _LANES),
        torch.get_num_threads(),
    )
    tensors = z.contiguous(), total.contiguous(), found, z.new_empty(threads, z.shape[1], _LANES)
    work = compiler.compiled(("simplex", z.dtype, is_folded), target.host(), emit, 1).work
    loops.run(work, tensors, (len(z) * blocks, *z.shape[1:], blocks), threads)
    return found[:, 0].reshape(planes, width) if is_folded else found


def emit(kernel: tuple[str, torch.dtype, bool], host: Target, name: str) -> str:
    """Newton's method on `Σ max(z - t, 0) = total` rises to the root, and ends there."""
    f, base = Function(f"{name}_work"), loops.lane_type(kernel[1])
    arithmetic, at = Arithmetic(f), loops.arguments(f, _POINTERS, _SIZES)
    zero, one, lowest = (f.splat(constant(x, base), _LANES) for x in (0, 1, -math.inf))
    level, last_count = f.variable(base, _LANES), f.variable(base, _LANES)

    def do(op: str, *operands: Value) -> Value:
        return arithmetic.apply(op, base, *operands)

    def of_column(op: str, x: Value) -> Value:
        return f.splat(arithmetic.narrowed(x, op, 1), _LANES) if kernel[2] else x

    with f.claiming(f.arguments, at["threads"]) as share:
        # Rows that lie a power of two apart would push each other out of the cache.
        copy = f.offset(at["copies"], f.times(share, f.times(at["size"], _LANES)), base)
        with f.loop(*f.stretch(share, at["threads"], at["tasks"])) as task:
            plane, block = (f.binary(op, task, at["blocks"]) for op in ("udiv", "urem"))
            # The last block overlaps the one before it.
            column = f.smaller(f.add(at["width"], -_LANES), f.times(block, _LANES))
            place, largest = f.add(f.times(plane, at["width"]), column), [lowest]
            total = f.load(f.offset(at["total"], place, base), base, _LANES)
            with f.loop(0, at["size"], carried=largest) as k:
                row = f.times(f.add(f.times(plane, at["size"]), k), at["width"])
                z = f.load(f.offset(at["z"], f.add(row, column), base), base, _LANES)
                f.store(z, f.offset(copy, f.times(k, _LANES), base))
                largest[0] = do("maximum", z, *largest)
            f.store(do("sub", of_column("maximum", *largest), total), level)
            f.store(f.splat(constant(math.inf, base), _LANES), last_count)
            with f.repeating() as go_on_if:
                t, sums = f.load(level, base, _LANES), [zero, zero]
                with f.loop(0, at["size"], carried=sums) as k:
                    z = f.load(f.offset(copy, f.times(k, _LANES), base), base, _LANES)
                    is_kept = do("lt", t, z)
                    parts = (f.select(is_kept, x, zero) for x in (do("sub", z, t), one))
                    sums[:] = [do("add", *pair) for pair in zip(sums, parts, strict=True)]
                # A column is done once it drops no more entries.
                before, (excess, count) = (
                    f.load(last_count, base, _LANES),
                    (of_column("add", x) for x in sums),
                )
                moves = f.binary("and", do("lt", count, before), do("lt", zero, count))
                following = do("add", t, do("div", do("sub", excess, total), count))
                f.store(f.select(moves, following, t), level)
                f.store(f.select(moves, count, zero), last_count)
                bits = f.here(f"bitcast {moves} to i{_LANES}", f"i{_LANES}")
                go_on_if(f.compare("icmp ne", bits, 0))
            f.store(f.load(level, base, _LANES), f.offset(at["threshold"], place, base))
    return module([f], host.bits)
