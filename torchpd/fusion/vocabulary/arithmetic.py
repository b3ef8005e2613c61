"""Functions that work entry by entry."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd.fusion import graph
from torchpd.fusion.graph import Node, Operand, pointwise, where
from torchpd.fusion.ties import CLAMP_PASSES_TIES
from torchpd.fusion.vocabulary.entries import VOCABULARY, define, defines, refuse_if


def _binary(op: str) -> Callable[[Operand, Operand], Node]:
    return lambda a, b: pointwise(op, a, b)


def _unary(op: str) -> Callable[[Node], Node]:
    return lambda x: pointwise(op, x)


def _scaled(x: Any, factor: float) -> Any:
    return x if isinstance(factor, (int, float)) and factor == 1 else x * factor


def _is_nan(x: Node) -> Node:
    return pointwise("ne", x, x)


for _op in ("neg", "abs", "sqrt", "rsqrt", "floor", "exp", "log", "log1p", "sigmoid", "detach"):
    define(_op, _unary(_op))
for _op in ("mul", "div", "maximum", "minimum", "lt", "le", "eq", "ne"):
    define(f"{_op} __{_op}__", _binary(_op))
define("add", lambda a, b, *, alpha=1: pointwise("add", a, _scaled(b, alpha)))
define("sub", lambda a, b, *, alpha=1: pointwise("sub", a, _scaled(b, alpha)))
define("__rsub__", lambda a, b: pointwise("sub", b, a))
define("__rtruediv__", lambda a, b: pointwise("div", b, a))
define("gt __gt__", lambda a, b: pointwise("lt", b, a))
define("ge __ge__", lambda a, b: pointwise("le", b, a))
define("logical_and __and__", _binary("and"))
define("logical_or __or__", _binary("or"))
define("logical_not __invert__", _unary("not"))
define("max", _binary("maximum"))
define("min", _binary("minimum"))
define("square", lambda x: x * x)
define("reciprocal", lambda x: 1.0 / x)
define("log10", lambda x: pointwise("log", x) / math.log(10))
define("addcmul", lambda x, a, b, *, value=1: x + _scaled(a * b, value))
define("addcdiv", lambda x, a, b, *, value=1: x + _scaled(a / b, value))
define("lerp", lambda start, end, weight: start + (end - start) * weight)
define("masked_fill", lambda x, mask, value: where(mask, graph.cast(value, x.dtype), x))
define("isnan", _is_nan)
define("isinf", lambda x: pointwise("abs", x).equals(math.inf))
define("isfinite", lambda x: pointwise("abs", x) < math.inf)
define("sign sgn", lambda x: graph.cast(x > 0, x.dtype) - graph.cast(x < 0, x.dtype))
VOCABULARY[torch.where] = where
VOCABULARY[Tensor.where] = lambda x, condition, other: where(condition, x, other)


@defines("clamp clip")
def _clamp(x: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    lower, upper = -math.inf if min is None else min, math.inf if max is None else max
    if not (isinstance(min, Node) or isinstance(max, Node)):
        return pointwise("clip", x, lower, upper)
    if (min is None or max is None) and not CLAMP_PASSES_TIES:
        return pointwise("minimum", x, upper) if min is None else pointwise("maximum", x, lower)
    return pointwise("clamp", x, lower, upper)


define("softshrink", lambda x, lambd=0.5: x - _clamp(x, -lambd, lambd))
define("clamp_min", lambda x, min: _clamp(x, min, None))
define("clamp_max", lambda x, max: _clamp(x, None, max))


@defines("relu")
def _relu(x: Node, inplace: bool = False) -> Node:
    refuse_if(inplace)
    return where(x <= 0, 0, x)


@defines("fmin")
def _fmin(a: Node, b: Node) -> Node:
    return where((a <= b) | _is_nan(b), a, b)


@defines("pow __pow__")
def _power(x: Node, exponent: float) -> Node:
    refuse_if(not isinstance(x, Node) or not isinstance(exponent, (int, float)))
    if abs(exponent) == 0.5:
        return pointwise("sqrt" if exponent > 0 else "rsqrt", x)
    if exponent % 1:
        return pointwise("pow", x, exponent)
    refuse_if(not 1 <= abs(exponent) <= 8)
    product = functools.reduce(_binary("mul"), [x] * int(abs(exponent)), graph.number(1, x.dtype))
    return product if exponent > 0 else 1.0 / product


@defines("nan_to_num")
def _nan_to_num(
    x: Node, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Node:
    most = torch.finfo(x.dtype).max
    bounded = where(x.equals(math.inf), most if posinf is None else posinf, x)
    bounded = where(x.equals(-math.inf), -most if neginf is None else neginf, bounded)
    return where(_is_nan(x), nan, bounded)


@defines("logsigmoid")
def _log_sigmoid(x: Node) -> Node:
    negative = x < 0
    return where(negative, x, 0) - pointwise("log1p", pointwise("exp", where(negative, x, -x)))
