"""Sums, extremes and norms along axes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd.fusion import graph
from torchpd.fusion.graph import Node, pointwise, where
from torchpd.fusion.vocabulary.entries import VOCABULARY, define, defines, refuse_if
from torchpd.fusion.vocabulary.shapes import axis_of, without

Axes = int | Sequence[int] | None


def _reduce(op: str, x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    named = (dim,) if isinstance(dim, int) else dim or range(x.ndim)
    axes = sorted({axis_of(axis, x.ndim) for axis in named})
    reduced = graph.reduce(op, x, axes)
    return reduced if keepdim else without(reduced, axes)


@defines("mean")
def _mean(x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    total = _reduce("sum", x, dim, keepdim)
    return total / (math.prod(x.shape) // math.prod(total.shape))


@defines("any")
def _any(x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    refuse_if(x.dtype != torch.bool)
    return _reduce("amax", graph.cast(x, torch.float32), dim, keepdim) > 0


def _norm(x: Node, order: Any, dim: Axes, keepdim: bool) -> Node:
    if order == 1:
        return _reduce("sum", pointwise("abs", x), dim, keepdim)
    refuse_if(order not in (2, "fro"))
    # As in torch, the derivative at zero is zero.
    zero = (squares := _reduce("sum", x * x, dim, keepdim)).equals(0)
    return where(zero, 0, pointwise("sqrt", where(zero, 1, squares)))


define("sum", functools.partial(_reduce, "sum"))
define("amax", functools.partial(_reduce, "amax"))
define("amin", lambda x, dim=None, keepdim=False: -_reduce("amax", -x, dim, keepdim))
define("vector_norm", lambda x, ord=2, dim=None, keepdim=False: _norm(x, ord, dim, keepdim))


def _tensor_norm(x: Node, p: Any = 2, dim: Axes = None, keepdim: bool = False, **rest: Any) -> Node:
    refuse_if(any(value is not None for value in rest.values()))
    return _norm(x, p, dim, keepdim)


VOCABULARY[Tensor.norm] = VOCABULARY[torch.norm] = _tensor_norm
