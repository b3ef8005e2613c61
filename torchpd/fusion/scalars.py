"""Writes the code of one stage: each instruction once, and only those that emitters have."""

from __future__ import annotations

import functools
import math

from torchpd.fusion.kernel import Instruction

# Other numbers are arguments, so that a new one needs no new kernel.
_IN_THE_CODE = {x.hex() for x in (0.0, 1.0, -1.0, math.inf, -math.inf)}


class Code:
    """Values are positions in `lines`. `numbers` is shared by the stages of a kernel."""

    def __init__(self, numbers: dict[str, int]) -> None:
        self.lines: list[Instruction] = []
        self._numbers = numbers
        self._known: dict[Instruction, int] = {}

    def add(self, op: str, dtype: str, *operands: int, detail: object = None) -> int:
        line = Instruction(op, dtype, operands, detail)
        if line not in self._known:
            self._known[line] = len(self.lines)
            self.lines.append(line)
        return self._known[line]

    def number(self, value: float, dtype: str) -> int:
        # As text, NaN is equal to itself, and -0.0 is not 0.0.
        if dtype == "i1" or value.hex() in _IN_THE_CODE:
            return self.add(
                "constant", dtype, detail=float(bool(value)) if dtype == "i1" else value
            )
        position = self._numbers.setdefault(value.hex(), len(self._numbers))
        return self.add("number", dtype, detail=position)

    def apply(self, op: str, dtype: str, *operands: int) -> int:
        """A pointwise primitive of the graph."""
        x, *others = operands
        do, number = functools.partial(self._apply_as, dtype), self.number
        match op, others:
            case "clone" | "detach", _:
                return x
            case "where", _:
                return self.add("select", dtype, *operands)
            case "clamp" | "clip", [lower, upper]:
                return do("minimum", do("maximum", x, lower), upper)
            case "pow", [exponent]:
                return do("exp", do("mul", exponent, do("log", x)))
            case "sigmoid", _:
                one = number(1.0, dtype)
                return do("div", one, do("add", one, do("exp", do("neg", x))))
            case "log1p", _:
                return self._log1p(x, dtype)
            case _, [b] if self._is(b, _NEUTRAL.get(op)):
                return x
            case "add" | "mul", [b] if self._is(x, _NEUTRAL[op]):
                return b
        return self.add(op, dtype, *operands)

    def _apply_as(self, dtype: str, op: str, *operands: int) -> int:
        return self.apply(op, dtype, *operands)

    def _is(self, value: int, constant: float | None) -> bool:
        return self.lines[value].op == "constant" and self.lines[value].detail == constant

    def _log1p(self, x: int, dtype: str) -> int:
        """`log(u) x / (u - 1)` for `u = 1 + x`, in which the rounding of `u` cancels."""
        do, one = functools.partial(self._apply_as, dtype), self.number(1.0, dtype)
        u = do("add", x, one)
        exact = do("mul", do("log", u), do("div", x, do("sub", u, one)))
        is_end = [self.add("eq", "i1", u, end) for end in (one, self.number(math.inf, dtype))]
        return do("where", self.add("or", "i1", *is_end), x, exact)


_NEUTRAL = {
    "add": 0.0,
    "sub": 0.0,
    "mul": 1.0,
    "div": 1.0,
    "maximum": -math.inf,
    "minimum": math.inf,
}
