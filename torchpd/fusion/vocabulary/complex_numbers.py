"""Functions of complex tensors, each stated on the real and imaginary parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd.fusion import graph
from torchpd.fusion.graph import Node, Operand, joined, parts, pointwise, where
from torchpd.fusion.vocabulary.entries import COMPLEX, VOCABULARY, functions, refuse_if


def _define(names: str, entry: Callable[..., Any]) -> None:
    COMPLEX.update(dict.fromkeys(functions(names), entry))


def _is_complex(x: Any) -> bool:
    return isinstance(x, complex) or (isinstance(x, Node) and x.dtype.is_complex)


def _parts(x: Any) -> tuple[Any, ...]:
    if isinstance(x, Node):
        return parts(x) if x.dtype.is_complex else (x, 0.0)
    refuse_if(not isinstance(x, (int, float, complex)))
    return x.real, x.imag


def _linear(entry: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that is real and linear in its first argument, which may be a list."""

    def on_both(x: Any, *args: Any, **kwargs: Any) -> Any:
        given = [x] if isinstance(x, Node) else x
        refuse_if(not all(map(_is_complex, given)))
        halves = parts(x) if isinstance(x, Node) else zip(*map(parts, x), strict=True)
        real, imag = (entry(half, *args, **kwargs) for half in halves)
        return joined(real, imag) if isinstance(real, Node) else tuple(map(joined, real, imag))

    return on_both


def _reshaping(entry: Callable[..., Any]) -> Callable[..., Any]:
    """What lies in memory already is left to torch, whose view copies nothing."""

    def if_computed(x: Node, *args: Any, **kwargs: Any) -> Any:
        refuse_if(x.op != "complex")
        return _linear(entry)(x, *args, **kwargs)

    return if_computed


for _function in functions(
    "neg clone detach sum mean sum_to_size expand broadcast_to narrow select unbind split "
    "__getitem__ pad diff cat stack"
):
    COMPLEX[_function] = _linear(VOCABULARY[_function])
for _function in functions("reshape view flatten unsqueeze squeeze"):
    COMPLEX[_function] = _reshaping(VOCABULARY[_function])


def _apply(op: str, a: Operand, b: Operand) -> Operand:
    """Both may be numbers, such as the imaginary parts of a real tensor and of `1j`."""
    if isinstance(a, Node) or isinstance(b, Node):
        return pointwise(op, a, b)
    return {"add": a + b, "sub": a - b, "mul": a * b}[op]


def _sum(op: str, a: Any, b: Any, alpha: Any = 1) -> Node:
    b = b if alpha == 1 else _product(b, alpha) if isinstance(b, Node) else alpha * b
    return joined(*(_apply(op, x, y) for x, y in zip(_parts(a), _parts(b), strict=True)))


def _product(a: Any, b: Any) -> Node:
    if not _is_complex(b):
        return a * b if not _is_complex(a) else joined(*(_apply("mul", x, b) for x in _parts(a)))
    if not _is_complex(a):
        return _product(b, a)
    (p, q), (r, s) = _parts(a), _parts(b)
    return joined(p * r - q * s, p * s + q * r)


def _quotient(a: Node, b: Any) -> Node:
    # Dividing by a complex number takes care not to overflow, which torch knows.
    refuse_if(_is_complex(b))
    return joined(*(x / b for x in parts(a)))


def _magnitude(x: Node) -> Node:
    """Scaled, so that the squares cannot overflow. As in torch, the derivative at zero is zero."""
    real, imag = parts(x)
    size = pointwise("detach", pointwise("maximum", pointwise("abs", real), pointwise("abs", imag)))
    is_plain = ~size.equals(0) & (size < torch.inf)
    real, imag = (where(is_plain, part, 1) / where(is_plain, size, 1) for part in (real, imag))
    return size * pointwise("sqrt", real * real + imag * imag)


def _where(condition: Node, a: Any, b: Any) -> Node:
    return joined(*(where(condition, x, y) for x, y in zip(_parts(a), _parts(b), strict=True)))


def _conjugate(x: Node) -> Node:
    real, imag = parts(x)
    return joined(real, -imag)


def _zeros_like(x: Node) -> Node:
    return joined(*[graph.full(x.shape, 0, x.dtype.to_real())] * 2)


_define("add", lambda a, b, *, alpha=1: _sum("add", a, b, alpha))
_define("sub", lambda a, b, *, alpha=1: _sum("sub", a, b, alpha))
_define("__rsub__", lambda a, b: _sum("sub", b, a))
_define("addcmul", lambda x, a, b, *, value=1: _sum("add", x, _product(a, b), value))
_define("mul __mul__", _product)
_define("square", lambda x: _product(x, x))
_define("div", _quotient)
_define("abs", _magnitude)
_define("conj conj_physical", _conjugate)
_define("resolve_conj contiguous", lambda x: joined(*parts(x)))
_define("zeros_like", _zeros_like)
for _part, _name in enumerate(("real", "imag")):
    for _function in (getattr(torch, _name), getattr(Tensor, _name).__get__):
        COMPLEX[_function] = lambda x, part=_part: parts(x)[part]
COMPLEX[torch.where] = _where
VOCABULARY[torch.complex] = joined
