"""A 2-D correlation with up to several hundred taps, which beats two FFTs on a CPU.

As a stencil it would be thousands of instructions, each with a load of its own. Here the taps
are a loop, and a block of results stays in registers, so that each load serves several rows.
"""

from __future__ import annotations

import math
from array import array

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion.cpu import compiler, target, threads
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Value, integer, module, type_name
from torchpd.fusion.cpu.target import Target

_ROWS = 4
_MOST_TAPS_PER_LANE = 32
_WORDS = ("next", "tasks", "x", "table", "y", "height", "width", "x_height", "x_width", "taps")


def pays(taps: Tensor) -> bool:
    return taps.shape[-2:].numel() <= _MOST_TAPS_PER_LANE * _block(target.host(), taps.dtype)[0]


def table(taps: Tensor) -> Tensor:
    """For each entry that a block reads, what it adds to each of the block's rows."""
    return torch.stack([F.pad(taps, (0, 0, row, _ROWS - 1 - row)) for row in range(_ROWS)], -1)


def correlate(x: Tensor, weights: Tensor, margins: tuple[int, int]) -> Tensor:
    """The valid part, of `x` between zero margins. `weights` is a `table` that broadcasts."""
    lanes, vectors = _block(host := target.host(), x.dtype)
    lost = weights.shape[-3] - _ROWS, weights.shape[-2] - 1
    height, width = (n + 2 * m - k for n, m, k in zip(x.shape[-2:], margins, lost, strict=True))
    # An image that is smaller than one block is padded to that.
    rows, columns = max(height, _ROWS), max(width, lanes * vectors)
    padding = margins[1], margins[1] + columns - width, margins[0], margins[0] + rows - height
    x = (F.pad(x, padding) if any(padding) else x).resolve_neg().contiguous()
    weights = weights.expand(*x.shape[:-2], -1, -1, -1).contiguous()
    y = x.new_empty((*x.shape[:-2], rows, columns))
    tasks = x.shape[:-2].numel() * math.ceil(rows / _ROWS)
    pointers = x.data_ptr(), weights.data_ptr(), y.data_ptr()
    words = array(
        "q", (0, tasks, *pointers, rows, columns, *x.shape[-2:], math.prod(weights.shape[-3:-1]))
    )
    work = compiler.compiled(x.dtype, host, emit, 1).work
    threads.run(work, words.buffer_info()[0], torch.get_num_threads())
    return y[..., :height, :width]


def emit(dtype: torch.dtype, host: Target, name: str) -> str:
    """A task is four rows of one plane. The last block in each direction overlaps its neighbour."""
    f, base = Function(f"{name}_work"), "float" if dtype == torch.float32 else "double"
    lanes, vectors = _block(host, dtype)
    at = {
        key: f.word(k, "ptr" if key in ("x", "table", "y") else "i64")
        for k, key in enumerate(_WORDS)
    }
    blocks = f.binary("udiv", f.add(at["height"], _ROWS - 1), _ROWS)
    with f.claiming(f.arguments, at["tasks"]) as task:
        plane = f.binary("udiv", task, blocks)
        row = f.binary("mul", f.binary("urem", task, blocks), _ROWS)
        row = f.smaller(row, f.add(at["height"], -_ROWS))
        x_row, y_row = (f.add(f.times(plane, at[k]), row) for k in ("x_height", "height"))
        weights = f.offset(at["table"], f.times(f.times(plane, at["taps"]), _ROWS), base)
        with f.loop(0, at["width"], lanes * vectors) as column:
            column = f.smaller(column, f.add(at["width"], -lanes * vectors))
            x = f.offset(at["x"], f.add(f.times(x_row, at["x_width"]), column), base)
            for k, total in enumerate(_sums(f, host, at, x, weights, base)):
                start = f.add(f.times(f.add(y_row, k // vectors), at["width"]), column)
                address = f.offset(at["y"], f.add(start, k % vectors * lanes), base)
                f.do(f"store {total}, {address}, align 1")
    return module([f], host.bits)


def _sums(
    f: Function, host: Target, at: dict[str, Value], x: Value, weights: Value, base: str
) -> list[Value]:
    """One block, row by row. The loop carries them, and where it reads."""
    lanes, vectors = _block(host, torch.float32 if base == "float" else torch.float64)
    arithmetic, zero = Arithmetic(f, host.features), f.splat(constant(0, base), lanes)
    last_column = f.binary("sub", at["x_width"], at["width"])
    carried = [integer(0), integer(0), *[zero] * (_ROWS * vectors)]
    with f.loop(0, at["taps"], carried=carried) as tap:
        position, column, *totals = carried
        reads = [f.offset(f.offset(x, position, base), k * lanes, base) for k in range(vectors)]
        values = [
            f.here(f"load {type_name(base, lanes)}, {p}, align 1", base, lanes) for p in reads
        ]
        for row in range(_ROWS):
            address = f.offset(f.offset(weights, f.times(tap, _ROWS), base), row, base)
            weight = f.here(f"load {base}, {address}", base)
            for k, value in enumerate(values, row * vectors):
                product = arithmetic.apply("mul", base, weight, value)
                totals[k] = arithmetic.apply("add", base, totals[k], product)
        wraps = f.compare("icmp eq", column, last_column)
        position = f.add(position, f.select(wraps, at["width"], 1))
        carried[:] = [position, f.select(wraps, 0, f.add(column, 1)), *totals]
    return carried[2:]


def _block(host: Target, dtype: torch.dtype) -> tuple[int, int]:
    """Lanes, and vectors per row: the sums take half of the registers."""
    return host.bits // (8 * dtype.itemsize), 2 if host.bits == 256 else 4
