"""Each operation of a kernel as an expression in Triton.

A guard such as `x == 0` sees a subnormal number, so the operation behind it must see it too. In
float32, `tl.sqrt`, `tl.rsqrt` and `tl.floor` compile to instructions that take it for zero.
"""

from __future__ import annotations

TRITON_TYPES = {"i1": "tl.int1", "f32": "tl.float32", "f64": "tl.float64"}

_INFIX = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/"},
    **{"lt": "<", "le": "<=", "eq": "==", "ne": "!="},
}
_FORMULAS = {
    **{op: f"{{}} {sign} {{}}" for op, sign in _INFIX.items()},
    **{op: f"tl.{op}({{}})" for op in ("abs", "sqrt", "floor", "exp", "log")},
    **{op: f"tl.{op}({{}}, {{}}, tl.PropagateNan.ALL)" for op in ("maximum", "minimum")},
    "rsqrt": "1.0 / tl.sqrt({})",
    "neg": "{} * -1.0",
    # Triton's interpreter loses the type of a comparison of single numbers, which `&` needs.
    "and": "tl.where({0}, {1}, {0})",
    "or": "tl.where({0}, {0}, {1})",
    "not": "{} == 0",
    "real": "{}_0",
    "imag": "{}_1",
    "select": "tl.where({}, {}, {})",
}
_IN_FLOAT32 = {
    # The operator is off by up to two units in the last place, so that `x / x < 1` could hold.
    "div": "tl.div_rn({}, {})",
    "sqrt": "tl.sqrt_rn({})",
    "rsqrt": "1.0 / tl.sqrt_rn({})",
    "floor": "tl.where(tl.floor({0}) > {0}, -1.0, tl.floor({0}))",
}


def formula(op: str, dtype: str, *operands: str) -> str:
    """Return the expression for an operation whose result has this dtype."""
    if op == "cast":
        return (
            f"{operands[0]} != 0" if dtype == "i1" else f"{operands[0]}.to({TRITON_TYPES[dtype]})"
        )
    special = _IN_FLOAT32.get(op) if dtype == "f32" else None
    return (special or _FORMULAS[op]).format(*operands)


def constant(value: float, dtype: str) -> str:
    number = int(value) if dtype == "i1" else f'float("{value}")'
    return f"tl.full([], {number}, {TRITON_TYPES[dtype]})"


def from_bits(bits: str, dtype: str) -> str:
    """Return the float that has the bits of this integer expression."""
    return f"({bits}).to(tl.int{dtype[1:]}).to({TRITON_TYPES[dtype]}, bitcast=True)"
