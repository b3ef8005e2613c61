"""One stage of a kernel as the source of a Triton function.

All loops but the last are flattened into rows, and a program computes one tile of rows and
columns. Stages are separate launches, with their temporaries in the device's memory. Each row of
a tile leaves its share of a total in `partials`, for `totals.py`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torchpd.fusion.kernel import Access, Index, Instruction, Kernel, Stage

_TYPES = {"i1": "tl.int1", "f32": "tl.float32", "f64": "tl.float64"}
_STORED = {"i1": "*u8", "f32": "*fp32", "f64": "*fp64", "c32": "*fp32", "c64": "*fp64"}
_COMPLEX = ("c32", "c64")
_INFIX = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/"},
    **{"lt": "<", "le": "<=", "eq": "==", "ne": "!="},
}
_FORMULAS = {
    **{op: f"{{}} {sign} {{}}" for op, sign in _INFIX.items()},
    **{op: f"tl.{op}({{}})" for op in ("abs", "sqrt", "rsqrt", "floor", "exp", "log")},
    "neg": "{} * -1.0",
    # Triton's interpreter loses the type of a comparison of single numbers, which `&` needs.
    "and": "tl.where({0}, {1}, {0})",
    "or": "tl.where({0}, {0}, {1})",
    "not": "{} == 0",
    "real": "{}_0",
    "imag": "{}_1",
    "select": "tl.where({}, {}, {})",
    "maximum": "tl.where({1} != {1}, {1}, tl.where({0} < {1}, {1}, {0}))",
    "minimum": "tl.where({1} != {1}, {1}, tl.where({0} > {1}, {1}, {0}))",
}


class Source(NamedTuple):
    text: str
    #: The arguments with their types: sizes `n0`, the bits of numbers `c0`, buffers `b0`, their
    #: strides `b0_1`, and `partials` with the `start0` of each stage in it.
    signature: dict[str, str]
    #: What it accumulates, in the order of the rows of `partials`.
    totals: list[tuple[str, Access]]


#: Rows and columns, for kernels of no, one and more inner loops.
TILES = ((64, 1), (1, 256), (4, 64))


def tile(kernel: Kernel) -> tuple[int, int]:
    return TILES[min(kernel.inner, 2)]


def emit(kernel: Kernel, stage: Stage) -> Source:
    return _Emitter(kernel, stage).write()


def as_source(
    signature: dict[str, str], lines: list[str], totals: list[tuple[str, Access]]
) -> Source:
    names = (name + ": tl.int64" * (kind == "i64") for name, kind in signature.items())
    text = "\n    ".join([f"def stage({', '.join(names)}):", *lines]) + "\n"
    return Source(text, signature, totals)


def pointer_type(kernel: Kernel, buffer: int) -> str:
    return _STORED[kernel.buffers[buffer].dtype]


class _Emitter:
    def __init__(self, kernel: Kernel, stage: Stage) -> None:
        self.kernel, self.stage = kernel, stage
        self.loops = range(kernel.outer + kernel.inner)
        self.signature = {f"n{loop}": "i64" for loop in self.loops}
        self.lines: list[str] = []
        self.names: dict[str, str] = {}
        self.totals: list[tuple[str, Access]] = []

    def write(self) -> Source:
        self._positions()
        for number, line in enumerate(self.stage.code):
            operands = [f"v{k}" for k in line.operands]
            if line.op == "store":
                self._store(line.detail, line.dtype, *operands)
            elif line.op in ("sum", "amax"):
                self._accumulate(line, *operands)
            elif line.dtype in _COMPLEX:
                self._pair(f"v{number}", line, operands)
            else:
                value = self._value(line, operands)
                self.lines.append(f"v{number} = {value}")
        return as_source(self.signature, self.lines, self.totals)

    def _positions(self) -> None:
        """Sets `i0`, `i1`, ... and `valid`. Past the end, rows repeat, so they need no mask."""
        (rows, columns), has_columns = tile(self.kernel), self.kernel.inner > 0
        extents = [self._size(loop, self.stage.growths[loop]) for loop in self.loops]
        flattened = self.loops[:-1] if has_columns else self.loops
        width = extents[-1] if has_columns else "1"
        self.lines += [
            f"height = {' * '.join(extents[loop] for loop in flattened) or '1'}",
            f"across = ({width} + {columns - 1}) // {columns}",
            "program = tl.program_id(0).to(tl.int64)",
            f"column = program % across * {columns} + tl.arange(0, {columns})[None, :]",
            f"row = program // across * {rows} + tl.arange(0, {rows})[:, None]",
            f"valid = (row < height) & (column < {width})",
            "rest = row",
        ]
        for loop in reversed(flattened):
            self.lines += [f"i{loop} = rest % {extents[loop]}", f"rest = rest // {extents[loop]}"]
        if has_columns:
            self.lines.append(f"i{self.loops[-1]} = column")

    def _value(self, line: Instruction, operands: list[str]) -> str:
        dtype = _TYPES[line.dtype]
        match line.op:
            case "constant":
                return _constant(line.detail, line.dtype)
            case "number":
                self.signature[f"c{line.detail}"] = "i64"
                return f"c{line.detail}.to(tl.int64).to(tl.float64, bitcast=True).to({dtype})"
            case "inside":
                return self._inside(line.detail)
            case "load":
                loaded = self._load(line.detail)
                return f"{loaded} != 0" if line.dtype == "i1" else loaded
            case "cast":
                return f"{operands[0]} != 0" if line.dtype == "i1" else f"{operands[0]}.to({dtype})"
        return _FORMULAS[line.op].format(*operands)

    def _pair(self, name: str, line: Instruction, operands: list[str]) -> None:
        """A complex value is two variables, and its imaginary part follows the real one."""
        halves = operands or [self._load(line.detail, after) for after in ("", " + 1")]
        self.lines += [f"{name}_{part} = {half}" for part, half in enumerate(halves)]

    def _load(self, access: Access, after: str = "") -> str:
        mask = self._mask(access)
        return f"tl.load({self._address(access)}{after}{f', {mask}, 0' if mask else ''})"

    def _store(self, access: Access, dtype: str, x: str) -> None:
        # It gives the address the shape of the tile, whichever loops the buffer follows.
        address = f"{self._address(access)} + {self._named('(row + column) * 0')}"
        if dtype in _COMPLEX:
            self.lines += [f"tl.store({address} + {part}, {x}_{part}, valid)" for part in (0, 1)]
            return
        self.lines.append(f"tl.store({address}, {x}{'.to(tl.uint8)' * (dtype == 'i1')}, valid)")

    def _accumulate(self, line: Instruction, x: str) -> None:
        start = f"start{self.kernel.stages.index(self.stage)}"
        self.signature |= {"partials": "*fp64", start: "i64"}
        if line.op == "sum":
            total = f"tl.sum(tl.where(valid, {x}, 0.0), 1)"
        else:
            # `tl.max` passes over NaN, so the NaNs are added to it.
            largest = f"tl.max(tl.where(valid, {x}, {_constant(-math.inf, line.dtype)}), 1)"
            total = f"{largest} + tl.sum(tl.where(valid, tl.where({x} != {x}, {x}, 0.0), 0.0), 1)"
        row = f"({len(self.totals)} * height + row)"
        address = f"partials + {start} + {row} * across + program % across"
        self.lines.append(f"tl.store({address}, ({total}).to(tl.float64)[:, None], row < height)")
        self.totals.append((line.op, line.detail))

    def _address(self, access: Access) -> str:
        address = name = f"b{access.buffer}"
        self.signature[name] = pointer_type(self.kernel, access.buffer)
        # Components last, so that they share the rest of the sum.
        for axis, index in sorted(enumerate(access.indices), key=lambda pair: pair[1].loop is None):
            if index.loop is not None or index.offset:
                self.signature[stride := f"{name}_{axis}"] = "i64"
                step = self._named(f"{self._position(index)} * {stride}")
                address = self._named(f"{address} + {step}")
        return address

    def _mask(self, access: Access) -> str:
        mask = ""
        for index in (index for index in access.indices if index.loop is not None):
            room = index.growth - self.stage.growths[index.loop or 0]
            is_column = self.kernel.inner and index.loop == self.loops[-1]
            if is_column or not 0 <= index.offset <= room:
                inside = self._inside(index)
                mask = self._named(f"{mask} & {inside}") if mask else inside
        return mask

    def _inside(self, index: Index) -> str:
        position = self._position(index)
        below = f"({position} < {self._size(index.loop, index.growth)})"
        return self._named(below if index.offset >= 0 else f"{below} & ({position} >= 0)")

    def _position(self, index: Index) -> str:
        if index.loop is None:
            return str(index.offset)
        return self._named(f"i{index.loop} + {index.offset}") if index.offset else f"i{index.loop}"

    def _size(self, loop: int | None, growth: int) -> str:
        return self._named(f"n{loop} + {growth}") if growth else f"n{loop}"

    def _named(self, expression: str) -> str:
        if expression not in self.names:
            self.names[expression] = f"t{len(self.names)}"
            self.lines.append(f"{self.names[expression]} = {expression}")
        return self.names[expression]


def _constant(value: float, dtype: str) -> str:
    number = int(value) if dtype == "i1" else f'float("{value}")'
    return f"tl.full([], {number}, {_TYPES[dtype]})"
