"""The torch functions that fuse, each stated in primitives.

An entry takes the function's arguments, with nodes in place of tensors. It raises `Unknown`, or
a `TypeError` for arguments that it does not have, to leave the call to torch.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import given_sizes
from torchpd.fusion import graph
from torchpd.fusion.graph import Node, Operand, Unknown, pointwise, where
from torchpd.fusion.ties import CLAMP_PASSES_TIES

Axes = int | Sequence[int] | None

VOCABULARY: dict[Any, Callable[..., Any]] = {}
#: The methods that overwrite their tensor, each with the entry that gives the new value.
IN_PLACE: dict[Any, Callable[..., Any]] = {}


def _define(names: str, entry: Callable[..., Any]) -> None:
    for name in names.split():
        for home in (torch, Tensor, F, torch.linalg):
            if callable(function := getattr(home, name, None)):
                VOCABULARY[function] = entry
        if method := getattr(Tensor, f"{name}_", None):
            IN_PLACE[method] = entry


def _entry(names: str) -> Callable[[Any], Any]:
    def define(entry: Callable[..., Any]) -> Callable[..., Any]:
        _define(names, entry)
        return entry

    return define


def _binary(op: str) -> Callable[[Operand, Operand], Node]:
    return lambda a, b: pointwise(op, a, b)


def _unary(op: str) -> Callable[[Node], Node]:
    return lambda x: pointwise(op, x)


def _scaled(x: Any, factor: float) -> Any:
    return x if isinstance(factor, (int, float)) and factor == 1 else x * factor


def _is_nan(x: Node) -> Node:
    return pointwise("ne", x, x)


# Arithmetic

for _op in ("neg", "abs", "sqrt", "rsqrt", "floor", "exp", "log", "log1p", "sigmoid", "detach"):
    _define(_op, _unary(_op))
for _op in ("mul", "div", "maximum", "minimum", "lt", "le", "eq", "ne"):
    _define(f"{_op} __{_op}__", _binary(_op))
_define("add", lambda a, b, *, alpha=1: pointwise("add", a, _scaled(b, alpha)))
_define("sub", lambda a, b, *, alpha=1: pointwise("sub", a, _scaled(b, alpha)))
_define("__rsub__", lambda a, b: pointwise("sub", b, a))
_define("__rtruediv__", lambda a, b: pointwise("div", b, a))
_define("gt __gt__", lambda a, b: pointwise("lt", b, a))
_define("ge __ge__", lambda a, b: pointwise("le", b, a))
_define("logical_and __and__", _binary("and"))
_define("logical_or __or__", _binary("or"))
_define("logical_not __invert__", _unary("not"))
_define("max", _binary("maximum"))
_define("min", _binary("minimum"))
_define("square", lambda x: x * x)
_define("reciprocal", lambda x: 1.0 / x)
_define("log10", lambda x: pointwise("log", x) / math.log(10))
_define("addcmul", lambda x, a, b, *, value=1: x + _scaled(a * b, value))
_define("addcdiv", lambda x, a, b, *, value=1: x + _scaled(a / b, value))
_define("lerp", lambda start, end, weight: start + (end - start) * weight)
_define("masked_fill", lambda x, mask, value: where(mask, graph.cast(value, x.dtype), x))
_define("isnan", _is_nan)
_define("isinf", lambda x: pointwise("abs", x).equals(math.inf))
_define("isfinite", lambda x: pointwise("abs", x) < math.inf)
_define("sign sgn", lambda x: graph.cast(x > 0, x.dtype) - graph.cast(x < 0, x.dtype))
VOCABULARY[torch.where] = where
VOCABULARY[Tensor.where] = lambda x, condition, other: where(condition, x, other)


def _refuse_if(refused: object) -> None:
    if refused:
        raise Unknown


@_entry("clamp clip")
def _clamp(x: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    lower, upper = -math.inf if min is None else min, math.inf if max is None else max
    if not (isinstance(min, Node) or isinstance(max, Node)):
        return pointwise("clip", x, lower, upper)
    if (min is None or max is None) and not CLAMP_PASSES_TIES:
        return pointwise("minimum", x, upper) if min is None else pointwise("maximum", x, lower)
    return pointwise("clamp", x, lower, upper)


_define("softshrink", lambda x, lambd=0.5: x - _clamp(x, -lambd, lambd))
_define("clamp_min", lambda x, min: _clamp(x, min, None))
_define("clamp_max", lambda x, max: _clamp(x, None, max))


@_entry("relu")
def _relu(x: Node, inplace: bool = False) -> Node:
    _refuse_if(inplace)
    return where(x <= 0, 0, x)


@_entry("fmin")
def _fmin(a: Node, b: Node) -> Node:
    return where((a <= b) | _is_nan(b), a, b)


@_entry("pow __pow__")
def _power(x: Node, exponent: float) -> Node:
    _refuse_if(not isinstance(x, Node) or not isinstance(exponent, (int, float)))
    if abs(exponent) == 0.5:
        return pointwise("sqrt" if exponent > 0 else "rsqrt", x)
    if exponent % 1:
        return pointwise("pow", x, exponent)
    _refuse_if(not 1 <= abs(exponent) <= 8)
    product = functools.reduce(_binary("mul"), [x] * int(abs(exponent)), graph.number(1, x.dtype))
    return product if exponent > 0 else 1.0 / product


@_entry("nan_to_num")
def _nan_to_num(
    x: Node, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Node:
    most = torch.finfo(x.dtype).max
    bounded = where(x.equals(math.inf), most if posinf is None else posinf, x)
    bounded = where(x.equals(-math.inf), -most if neginf is None else neginf, bounded)
    return where(_is_nan(x), nan, bounded)


@_entry("logsigmoid")
def _log_sigmoid(x: Node) -> Node:
    negative = x < 0
    return where(negative, x, 0) - pointwise("log1p", pointwise("exp", where(negative, x, -x)))


# New tensors and conversions


def _real(x: Node) -> Node:
    _refuse_if(x.dtype.is_complex)
    return x


def _define_filled(name: str, value: float) -> None:
    _define(f"{name}_like", lambda x, dtype=None: graph.full(x.shape, value, dtype or x.dtype))
    _define(f"new_{name}", lambda x, *sizes: graph.full(given_sizes(sizes), value, x.dtype))


_define_filled("zeros", 0)
_define_filled("ones", 1)
_define("full_like", lambda x, value, dtype=None: graph.full(x.shape, value, dtype or x.dtype))
_define("new_full", lambda x, sizes, value: graph.full(sizes, value, x.dtype))
_define("full", lambda sizes, value, *, dtype, device: graph.full(sizes, value, dtype))
_define("clone", _unary("clone"))
_define("conj resolve_conj real contiguous", _real)
_define("type_as", lambda x, other: graph.cast(x, other.dtype))
VOCABULARY[Tensor.real.__get__] = _real  # type: ignore[attr-defined]
VOCABULARY[Tensor.float] = lambda x: graph.cast(x, torch.float32)
VOCABULARY[Tensor.double] = lambda x: graph.cast(x, torch.float64)


@_entry("to")
def _to(x: Node, *targets: Any, dtype: torch.dtype | None = None, device: Any = None) -> Node:
    """The recorder has seen to it that there is only one device."""
    for target in targets:
        _refuse_if(not isinstance(target, (Node, torch.dtype, torch.device)))
        dtype = target if isinstance(target, torch.dtype) else getattr(target, "dtype", dtype)
    return graph.cast(x, dtype or x.dtype)


# Shapes


def _axis(axis: int, ndim: int) -> int:
    _refuse_if(not isinstance(axis, int) or not -ndim <= axis < ndim)
    return axis % ndim


def _without(x: Node, axes: Sequence[int]) -> Node:
    return graph.reshape(x, [axis for axis in range(x.ndim) if axis not in axes])


def _completed(x: Node, sizes: Sequence[int]) -> list[int]:
    missing = math.prod(x.shape) // max(1, math.prod(size for size in sizes if size != -1))
    return [missing if size == -1 else size for size in sizes]


@_entry("reshape view")
def _reshape(x: Node, *sizes: Any) -> Node:
    sources: list[int | None] = []
    axis = 0
    for size in _completed(x, given_sizes(sizes)):
        while axis < x.ndim and x.shape[axis] == 1 != size:
            axis += 1
        matches = axis < x.ndim and x.shape[axis] == size
        _refuse_if(size != 1 and not matches)
        sources.append(axis if matches else None)
        axis += matches
    return graph.reshape(x, sources)


@_entry("flatten")
def _flatten(x: Node, start_dim: int = 0, end_dim: int = -1) -> Node:
    first, last = _axis(start_dim, x.ndim), _axis(end_dim, x.ndim)
    return _reshape(x, (*x.shape[:first], -1, *x.shape[last + 1 :]))


@_entry("unsqueeze")
def _unsqueeze(x: Node, dim: int) -> Node:
    axis = _axis(dim, x.ndim + 1)
    return graph.reshape(x, [*range(axis), None, *range(axis, x.ndim)])


@_entry("expand broadcast_to")
def _expand(x: Node, *sizes: Any) -> Node:
    wanted = given_sizes(sizes)
    own = (1,) * (len(wanted) - x.ndim) + x.shape
    _refuse_if(len(own) != len(wanted))
    return graph.expand(x, [a if b == -1 else b for a, b in zip(own, wanted, strict=True)])


@_entry("narrow")
def _narrow(x: Node, dim: int, start: int, length: int) -> Node:
    axis = _axis(dim, x.ndim)
    start = _axis(start, x.shape[axis])
    _refuse_if(start + length > x.shape[axis])
    return graph.shift(x, axis, start, length)


@_entry("select")
def _select(x: Node, dim: int, index: int) -> Node:
    return _without(_narrow(x, dim, index, 1), [_axis(dim, x.ndim)])


@_entry("unbind")
def _unbind(x: Node, dim: int = 0) -> tuple[Node, ...]:
    return tuple(_select(x, dim, index) for index in range(x.shape[_axis(dim, x.ndim)]))


@_entry("split")
def _split(x: Node, sizes: Sequence[int], dim: int = 0) -> tuple[Node, ...]:
    _refuse_if(sum(sizes) != x.shape[_axis(dim, x.ndim)])
    starts = itertools.accumulate(sizes, initial=0)
    return tuple(_narrow(x, dim, start, size) for start, size in zip(starts, sizes, strict=False))


@_entry("__getitem__")
def _index(x: Node, key: Any) -> Node:
    items = key if isinstance(key, tuple) else (key,)
    skipped, axis = x.ndim - sum(item is not None and item is not ... for item in items), 0
    for item in items:
        if item is ...:
            axis += skipped
        elif item is None:
            x, axis = _unsqueeze(x, axis), axis + 1
        elif type(item) is int:
            x = _select(x, axis, item)
        else:
            _refuse_if(not isinstance(item, slice))
            start, stop, step = item.indices(x.shape[_axis(axis, x.ndim)])
            _refuse_if(step != 1)
            x, axis = graph.shift(x, axis, start, stop - start), axis + 1
    return x


@_entry("pad")
def _pad(x: Node, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Node:
    _refuse_if(mode != "constant" or value or len(pad) % 2 or len(pad) > 2 * x.ndim)
    for axis, before, after in zip(range(x.ndim)[::-1], pad[::2], pad[1::2], strict=False):
        x = graph.shift(x, axis, -before, before + x.shape[axis] + after)
    return x


@_entry("diff")
def _diff(x: Node, n: int = 1, dim: int = -1) -> Node:
    for _ in range(n):
        length = x.shape[_axis(dim, x.ndim)] - 1
        x = _narrow(x, dim, 1, length) - _narrow(x, dim, 0, length)
    return x


_define("squeeze", lambda x, dim: _without(x, [_axis(dim, x.ndim)]))
_define("expand_as", lambda x, other: graph.expand(x, other.shape))
_define("sum_to_size", lambda x, *sizes: graph.sum_to(x, given_sizes(sizes)))
_define("cat", lambda pieces, dim=0: graph.cat(pieces, _axis(dim, pieces[0].ndim)))
_define(
    "stack",
    lambda pieces, dim=0: graph.cat(
        [_unsqueeze(piece, dim) for piece in pieces], _axis(dim, pieces[0].ndim + 1)
    ),
)


# Reductions


def _reduce(op: str, x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    named = (dim,) if isinstance(dim, int) else dim or range(x.ndim)
    axes = sorted({_axis(axis, x.ndim) for axis in named})
    reduced = graph.reduce(op, x, axes)
    return reduced if keepdim else _without(reduced, axes)


@_entry("mean")
def _mean(x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    total = _reduce("sum", x, dim, keepdim)
    return total / (math.prod(x.shape) // math.prod(total.shape))


@_entry("any")
def _any(x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    _refuse_if(x.dtype != torch.bool)
    return _reduce("amax", graph.cast(x, torch.float32), dim, keepdim) > 0


def _norm(x: Node, order: Any, dim: Axes, keepdim: bool) -> Node:
    if order == 1:
        return _reduce("sum", pointwise("abs", x), dim, keepdim)
    _refuse_if(order not in (2, "fro"))
    # As in torch, the derivative at zero is zero.
    zero = (squares := _reduce("sum", x * x, dim, keepdim)).equals(0)
    return where(zero, 0, pointwise("sqrt", where(zero, 1, squares)))


_define("sum", functools.partial(_reduce, "sum"))
_define("amax", functools.partial(_reduce, "amax"))
_define("amin", lambda x, dim=None, keepdim=False: -_reduce("amax", -x, dim, keepdim))
_define("vector_norm", lambda x, ord=2, dim=None, keepdim=False: _norm(x, ord, dim, keepdim))


def _tensor_norm(x: Node, p: Any = 2, dim: Axes = None, keepdim: bool = False, **rest: Any) -> Node:
    _refuse_if(any(value is not None for value in rest.values()))
    return _norm(x, p, dim, keepdim)


VOCABULARY[Tensor.norm] = VOCABULARY[torch.norm] = _tensor_norm
