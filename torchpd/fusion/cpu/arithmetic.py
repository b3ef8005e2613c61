"""The pointwise instructions in LLVM, with NaN and infinity as torch treats them."""

from __future__ import annotations

import math
import struct
from typing import NamedTuple

import numpy as np

from torchpd.fusion.cpu.ir import Function, Value, type_name

#: A complex number is one lane of bits, so that masks and addresses treat it as any other entry.
TYPES = {"i1": "i1", "f32": "float", "f64": "double", "c32": "i64", "c64": "i128"}

_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "and": "and", "or": "or"}
_COMPARISONS = {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}


class _Format(NamedTuple):
    bits: str
    fraction: int
    bias: int
    #: The terms of the series of `exp` and of `log` that reach this precision.
    exp_terms: int
    log_terms: int


_FORMATS = {"float": _Format("i32", 23, 127, 8, 5), "double": _Format("i64", 52, 1023, 14, 11)}
# ln 2 in two parts, the first short enough to be multiplied exactly.
_LN2 = (0.693145751953125, 1.4286068203094173e-06)


def constant(value: float, base: str) -> Value:
    if base == "i1":
        return Value("true" if value else "false", base)
    exact = float(np.float32(value)) if base == "float" else value
    return Value(f"0x{struct.unpack('<Q', struct.pack('<d', exact))[0]:016X}", base)


def suffix(x: Value) -> str:
    """How the name of an intrinsic spells this type."""
    lane = {"float": "f32", "double": "f64"}.get(x.base, x.base)
    return lane if x.lanes == 1 else f"v{x.lanes}{lane}"


class Arithmetic:
    def __init__(self, function: Function) -> None:
        self.f = function
        #: For each value that is one over a root, that root.
        self._roots: dict[Value, Value] = {}

    def apply(self, op: str, base: str, *operands: Value) -> Value:
        f, x = self.f, operands[0]
        if op == "mul" and operands[1] in self._roots:
            return self.apply("div", base, x, self._roots[operands[1]])
        if op in _BINARY:
            # Only vectors get fused multiply-adds: a step size is the same in every kernel.
            contracts = op in ("add", "sub", "mul") and max(x.lanes, operands[1].lanes) > 1
            return f.binary(_BINARY[op] + " contract" * contracts, x, operands[1])
        if op in _COMPARISONS:
            return f.compare(_COMPARISONS[op], *operands)
        match op:
            case "select":
                return self._select(*operands)
            case "not":
                return f.binary("xor", x, constant(1, "i1"))
            case "neg":
                return f.pure(f"fneg {x}", base, x.lanes, x)
            case "abs" | "sqrt" | "floor":
                return self._call(f"llvm.{'fabs' if op == 'abs' else op}.{suffix(x)}", x)
            case "maximum" | "minimum":
                return self._extreme("fcmp olt" if op == "maximum" else "fcmp ogt", *operands)
            case "cast":
                return self.cast(x, base)
            case "real" | "imag":
                return self._part(x, base, int(op == "imag"))
            case "complex":
                return self._interleaved(x, operands[1], base)
        return getattr(self, f"_{op}")(x)

    def cast(self, x: Value, base: str) -> Value:
        if x.base == base:
            return x
        if base == "i1":
            return self._do("ne", x, 0)
        if x.base == "i1":
            return self.f.select(x, constant(1, base), constant(0, base))
        return self.f.convert("fpext" if base == "double" else "fptrunc", x, base)

    def narrowed(self, x: Value, op: str, lanes: int) -> Value:
        """Folds the halves of a vector until it has this many lanes."""
        while x.lanes > lanes:
            half = x.lanes // 2
            x = self.apply(op, x.base, *(self.f.part(x, k, half) for k in (0, half)))
        return x

    def _part(self, x: Value, base: str, first: int) -> Value:
        f, count = self.f, 2 * x.lanes
        numbers = f.pure(f"bitcast {x} to {type_name(base, count)}", base, count, x)
        if x.lanes == 1:
            return f.part(numbers, first, 1)
        return f.shuffled(numbers, numbers, range(first, count, 2))

    def _interleaved(self, real: Value, imag: Value, base: str) -> Value:
        f, lanes = self.f, max(real.lanes, imag.lanes)
        # A shuffle takes vectors, so single numbers are spread over two lanes.
        width = max(lanes, 2)
        order = [k + side for k in range(lanes) for side in (0, width)]
        numbers = f.shuffled(f.splat(real, width), f.splat(imag, width), order)
        return f.pure(f"bitcast {numbers} to {type_name(base, lanes)}", base, lanes, numbers)

    def _do(self, op: str, *operands: Value | float) -> Value:
        base = next(x.base for x in operands if isinstance(x, Value))
        values = (x if isinstance(x, Value) else constant(x, base) for x in operands)
        return self.apply(op, base, *values)

    def _call(self, name: str, x: Value, *more: Value) -> Value:
        return self.f.pure(self.f.intrinsic(name, x.type, x, *more), x.base, x.lanes, x)

    def _select(self, condition: Value, a: Value, b: Value) -> Value:
        """A row's mask is made of bits, once. Without AVX-512, flags are widened at each use."""
        f = self.f
        if condition.lanes >= a.lanes or a.base == "i1" or b.name != constant(0, b.base).name:
            return f.select(condition, a, b)
        bits = _FORMATS[a.base].bits
        kept = f.binary("and", f.convert("bitcast", a, bits), f.convert("sext", condition, bits))
        return f.convert("bitcast", kept, a.base)

    def _extreme(self, loses: str, a: Value, b: Value) -> Value:
        """The comparison passes on a NaN in `a`. One in `b` takes a second look, which is
        hoisted if `b` is the operand that varies less."""
        f = self.f
        a, b = sorted((a, b), key=lambda x: (-x.depth, not x.name.startswith("%")))
        winner = f.select(f.compare(loses, a, b), b, a)
        return f.select(self._do("ne", b, b), b, winner) if b.name.startswith("%") else winner

    def _rsqrt(self, x: Value) -> Value:
        """A root and a division of 512 bits would take as long as the rest of a TV iteration.
        With shorter vectors they are faster than an estimate that has to be refined."""
        do = self._do
        if x.type != "<16 x float>":
            self._roots[inverse := do("div", 1, do("sqrt", x))] = do("sqrt", x)
            return inverse
        rough = self._call("llvm.x86.avx512.rsqrt14.ps.512", x, x, Value("-1", "i16"))
        error = do("sub", 1, do("mul", do("mul", x, rough), rough))
        newton = do("add", rough, do("mul", do("mul", rough, 0.5), error))
        return self.f.select(do("ne", newton, newton), rough, newton)

    def _series(self, x: Value, coefficients: list[float]) -> Value:
        total = constant(coefficients[-1], x.base)
        for coefficient in reversed(coefficients[:-1]):
            total = self._do("add", self._do("mul", total, x), coefficient)
        return total

    def _exp(self, x: Value) -> Value:
        """`2ⁿ exp(r)`. LLVM's own would call the C library for each lane."""
        f, do, form = self.f, self._do, _FORMATS[x.base]
        limit = (form.bias + form.fraction + 2) * math.log(2)
        x = do("minimum", do("maximum", x, -limit), limit)
        # Adding this rounds to an integer, which then lies in the lowest bits.
        rounder = constant(1.5 * 2**form.fraction, x.base)
        shifted = do("add", do("mul", x, 1 / math.log(2)), rounder)
        n = do("sub", shifted, rounder)
        r = do("sub", do("sub", x, do("mul", n, _LN2[0])), do("mul", n, _LN2[1]))
        result = self._series(r, [1 / math.factorial(k) for k in range(form.exp_terms)])
        bits = [f.convert("bitcast", value, form.bits) for value in (shifted, rounder)]
        exponent = f.binary("sub", bits[0], bits[1])
        # In two halves, the power reaches past the largest and the smallest normal number.
        half = f.binary("ashr", exponent, 1)
        for part in (half, f.binary("sub", exponent, half)):
            power = f.binary("shl", f.binary("add", part, form.bias), form.fraction)
            result = do("mul", result, f.convert("bitcast", power, x.base))
        return result

    def _log(self, x: Value) -> Value:
        """`n ln 2 + 2 artanh((m - 1) / (m + 1))` for `x = 2ⁿ m`, with `m` between √½ and √2."""
        f, do, form = self.f, self._do, _FORMATS[x.base]
        is_tiny = do("lt", x, 2.0 ** (1 - form.bias))
        normal = f.select(is_tiny, do("mul", x, 2.0**form.fraction), x)
        root = f.convert("bitcast", constant(math.sqrt(0.5), x.base), form.bits)
        bits = f.binary("sub", f.convert("bitcast", normal, form.bits), root)
        exponent = f.binary("ashr", bits, form.fraction)
        exponent = exponent if form.bits == "i32" else f.convert("trunc", exponent, "i32")
        n = f.convert("sitofp", exponent, x.base)
        n = f.select(is_tiny, do("sub", n, form.fraction), n)
        fraction = f.binary("add", f.binary("and", bits, 2**form.fraction - 1), root)
        m = f.convert("bitcast", fraction, x.base)
        s = do("div", do("sub", m, 1), do("add", m, 1))
        series = self._series(do("mul", s, s), [2 / (2 * k + 1) for k in range(form.log_terms)])
        result = do("add", do("mul", n, math.log(2)), do("mul", s, series))
        result = f.select(do("lt", x, math.inf), result, x)
        edge = f.select(do("eq", x, 0), constant(-math.inf, x.base), constant(math.nan, x.base))
        return f.select(do("le", x, 0), edge, result)
