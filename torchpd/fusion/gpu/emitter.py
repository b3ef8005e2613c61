"""Writes one stage of a kernel as the source of a Triton function.

Stages are separate launches, with their temporaries in the device's memory. The arguments are the
sizes `n0` of the loops, the counts of `tiling.geometry`, the bits of numbers `c0_f32`, and the
addresses of buffers `b0` with their strides `b0_1`. Each program adds up its share of a total and
leaves it in `partials`, for `totals.py`.

Alignment is stated by arithmetic, as in `n >> 2 << 2`, and not by hints alone. So a false claim
gives wrong values in Triton's interpreter too, where a test finds it.
"""

from __future__ import annotations

import functools
import math

from torchpd.fusion.gpu.arithmetic import TRITON_TYPES, constant, formula, from_bits
from torchpd.fusion.gpu.source import Source, as_source, pointer
from torchpd.fusion.gpu.tiling import ALIGNMENT, VECTOR, Tiling, row_axis
from torchpd.fusion.kernel import Access, Index, Instruction, Kernel, Stage

_COMPLEX = ("c32", "c64")
_STARTS = {"sum": 0.0, "amax": -math.inf}


@functools.lru_cache(maxsize=1024)
def emit(kernel: Kernel, stage: Stage, tiling: Tiling) -> Source:
    return _Emitter(kernel, stage, tiling).write()


class _Emitter:
    def __init__(self, kernel: Kernel, stage: Stage, tiling: Tiling) -> None:
        self.kernel, self.stage, self.tiling = kernel, stage, tiling
        self.loops = range(kernel.outer + kernel.inner)
        self.columns = self.loops[-1] if kernel.inner else None
        #: The loops that are the same all over a program come before this one.
        self.first_lane_loop = kernel.outer if kernel.inner else 0
        self.signature: dict[str, str] = {}
        self.lines: list[str] = []
        self.names: dict[str, str] = {}
        self.totals = 0

    def write(self) -> Source:
        self._enter_task()
        head, self.lines = self.lines, []
        self._enter_tile()
        for number, line in enumerate(self.stage.code):
            operands = [f"v{k}" for k in line.operands]
            if line.op == "store":
                self._store(line.detail, line.dtype, *operands)
            elif line.op in _STARTS:
                self._accumulate(line, *operands)
            elif line.dtype in _COMPLEX:
                halves = operands or self._complex_load(line.detail, line.dtype)
                self.lines += [f"v{number}_{part} = {half}" for part, half in enumerate(halves)]
            else:
                value = self._value(line, operands)
                self.lines.append(f"v{number} = {value}")
        body = self._over_tiles() if self.totals and self.kernel.inner else self.lines
        return as_source(self.signature, head + body)

    def _enter_task(self) -> None:
        """Set the positions of the outer loops, and the first `tile`."""
        program = self._named(f"tl.program_id(0){'.to(tl.int64)' * self.tiling.is_wide}")
        task, tile = self._divided(program, "programs")
        self.lines.append(f"tile = {tile}")
        self._unravel(task, self.loops[: self.first_lane_loop])

    def _enter_tile(self) -> None:
        """Set the other positions. Lanes past the end repeat the last row, so they need no mask."""
        lanes, vector, band, *_ = self.tiling
        height, stretch = self._argument("height"), lanes // band
        self.lines.append(f"lane = tl.arange(0, {lanes}){'[:, None]' * (vector > 1)}")
        row = self._named(f"tile * {stretch} + lane % {stretch}")
        if self.columns is not None:
            row, column = self._divided(row, "across")
            spread = f" * {vector} + tl.arange(0, {vector})[None, :]" * (vector > 1)
            self.lines.append(f"i{self.columns} = {column}{spread}")
        row = self._named(f"{row} * {band} + lane // {stretch}") if band > 1 else row
        self.lines += [f"valid = {row} < {height}", f"row = tl.minimum({row}, {height} - 1)"]
        self._unravel("row", self.loops[self.first_lane_loop : self.columns])

    def _unravel(self, flat: str, loops: range) -> None:
        for loop in reversed(loops[1:]):
            flat, position = self._divided(flat, f"extent{loop}")
            self.lines.append(f"i{loop} = {position}")
        self.lines += [f"i{loop} = {flat}" for loop in loops[:1]]

    def _divided(self, x: str, divisor: str) -> tuple[str, str]:
        """Return the quotient and the remainder by a count of `tiling.geometry`."""
        quotient = f"{x} // {self._argument(divisor)}"
        if not self.tiling.is_wide:
            factor, shift = (self._argument(f"{divisor}_{part}") for part in ("factor", "shift"))
            quotient = f"({x}.to(tl.int64) * {factor} >> {shift}).to(tl.int32)"
        quotient = self._named(quotient)
        return quotient, self._named(f"{x} - {quotient} * {divisor}")

    def _over_tiles(self) -> list[str]:
        """Wrap the lines in a loop over the program's tiles, and leave its shares of the totals."""
        shape, before, after = [self.tiling.lanes, self.tiling.vector], [], []
        shape = shape[: 1 + (self.tiling.vector > 1)]
        for k, (op, dtype, *_) in enumerate(self.stage.totals):
            before.append(
                f"total{k} = tl.full({shape}, float('{_STARTS[op]}'), {TRITON_TYPES[dtype]})"
            )
            found = f"tl.sum(total{k}.to(tl.float64))"
            if op == "amax":
                # `tl.max` passes over NaN, so the NaNs are added to it.
                found = f"tl.max(total{k}) + tl.sum(tl.where(total{k} != total{k}, total{k}, 0.0))"
            after.append(self._share(k, "tl.program_id(0)", found))
        loop = [f"while tile < {self._argument('tiles')}:", *self.lines, "tile += programs"]
        return [*before, loop[0], *(f"    {line}" for line in loop[1:]), *after]

    def _accumulate(self, line: Instruction, x: str) -> None:
        total, self.totals = self.totals, self.totals + 1
        if not self.kernel.inner:
            self.lines.append(self._share(total, "row", x))
            return
        x = f"tl.where(valid, {x}, {constant(_STARTS[line.op], line.dtype)})"
        fold = "add" if line.op == "sum" else "maximum"
        self.lines.append(f"total{total} = {formula(fold, line.dtype, f'total{total}', x)}")

    def _share(self, total: int, position: str, value: str) -> str:
        self.signature["partials"] = "i64"
        place = f"{self._argument('start')} + {total} * {self._argument('shares')} + {position}"
        return f"tl.store({pointer('partials', 'f64')} + ({place}), ({value}).to(tl.float64))"

    def _value(self, line: Instruction, operands: list[str]) -> str:
        match line.op:
            case "constant":
                return constant(line.detail, line.dtype)
            case "number":
                self.signature[name := f"c{line.detail}_{line.dtype}"] = f"i{line.dtype[1:]}"
                return from_bits(name, line.dtype)
            case "inside":
                return self._inside(line.detail)
            case "load":
                loaded = self._load(line.detail)
                return f"{loaded} != 0" if line.dtype == "i1" else loaded
        return formula(line.op, line.dtype, *operands)

    def _load(self, access: Access, after: str = "") -> str:
        mask = self._mask(access)
        return f"tl.load({self._address(access)}{after}{f', {mask}, 0' if mask else ''})"

    def _complex_load(self, access: Access, dtype: str) -> list[str]:
        if dtype == "c64":
            return [self._load(access, after) for after in ("", " + 1")]
        both = self._named(self._load(access))
        return [from_bits(half, "f32") for half in (both, f"{both} >> 32")]

    def _store(self, access: Access, dtype: str, x: str) -> None:
        # It gives the address the shape of the tile, whichever loops the buffer follows.
        tile = "row" if self.columns is None else f"(row + i{self.columns})"
        address = f"{self._address(access)} + {self._named(f'{tile} * 0')}"
        if dtype == "c64":
            self.lines += [f"tl.store({address} + {part}, {x}_{part})" for part in (0, 1)]
            return
        if dtype == "c32":
            low, high = (f"{x}_{k}.to(tl.uint32, bitcast=True).to(tl.int64)" for k in (0, 1))
            x = f"{low} | ({high} << 32)"
        self.lines.append(f"tl.store({address}, {x}{'.to(tl.uint8)' * (dtype == 'i1')})")

    def _address(self, access: Access) -> str:
        """Add the steps that the lanes share first, as those take one addition for all of them."""
        name, dtype = f"b{access.buffer}", self.kernel.buffers[access.buffer].dtype
        self.signature[name] = "i64"
        rows = row_axis(access, self.columns)
        is_dense, is_aligned = rows in self.tiling.dense, rows in self.tiling.aligned
        shared, own = list[str](), list[str]()
        for axis, index in enumerate(access.indices):
            if index.loop is None and not index.offset:
                continue
            step = self._position(index)
            if not (is_dense and index.loop == self.columns):
                stride = _rounded(self._argument(f"{name}_{axis}"), VECTOR if is_aligned else 1)
                step = f"{step} * {stride}"
            is_shared = index.loop is None or index.loop < self.first_lane_loop
            (shared if is_shared else own).append(step)
        address = pointer(_rounded(name, ALIGNMENT if is_aligned else 1), dtype)
        address = self._named(f"tl.multiple_of({address}, {ALIGNMENT})" if is_aligned else address)
        for steps in filter(None, (shared, own)):
            offset = self._named(f"({' + '.join(steps)}){' * 2' * (dtype == 'c64')}")
            address = self._named(f"{address} + {offset}")
        return address

    def _mask(self, access: Access) -> str:
        mask = ""
        for index in access.indices:
            if index.loop is None or 0 <= index.offset <= self._room(index):
                continue
            inside = self._inside(index)
            mask = self._named(f"{mask} & {inside}") if mask else inside
        return mask

    def _room(self, index: Index) -> int:
        """Return how much longer the axis is than the loop that walks along it."""
        return index.growth - self.stage.growths[index.loop or 0]

    def _inside(self, index: Index) -> str:
        position, size, vector = self._position(index), self._size(index.loop, index.growth), 1
        if index.loop == self.columns and self._room(index) % self.tiling.vector == 0:
            vector = self.tiling.vector
        tests = [f"({position} >= 0)"] * (index.offset < 0)
        if index.offset > self._room(index) or not tests:
            tests.append(f"({position} < {_rounded(size, vector)})")
        return self._named(" & ".join(tests))

    def _position(self, index: Index) -> str:
        if index.loop is None:
            return str(index.offset)
        return self._named(f"i{index.loop} + {index.offset}") if index.offset else f"i{index.loop}"

    def _size(self, loop: int | None, growth: int) -> str:
        size = self._argument(f"n{loop}")
        return self._named(f"{size} + {growth}") if growth else size

    def _argument(self, name: str) -> str:
        self.signature[name] = "i64" if self.tiling.is_wide else "i32"
        return name

    def _named(self, expression: str) -> str:
        if expression not in self.names:
            self.names[expression] = f"t{len(self.names)}"
            self.lines.append(f"{self.names[expression]} = {expression}")
        return self.names[expression]


def _rounded(multiple: str, divisor: int) -> str:
    """Return the same number, written so that Triton knows it for a multiple of a power of two."""
    bits = divisor.bit_length() - 1
    return f"({multiple} >> {bits} << {bits})" if bits else multiple
