"""Linear maps whose derivative is their transpose, so that autograd need not look inside."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def linear_pair(*maps: Map) -> tuple[Map, Map]:
    """A map without parameters and its transpose, each as the other's derivative."""
    return lambda x: _Linear.apply(x, *maps), lambda y: _Linear.apply(y, *maps[::-1])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Map, transposed: Map) -> Tensor:
        ctx.maps = function, transposed
        return function(x)

    @staticmethod
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor | None, ...]:
        return _Linear.apply(y, *ctx.maps[::-1]), None, None

    @staticmethod
    def jvp(ctx: Any, x: Tensor, *_: None) -> Tensor:
        return _Linear.apply(x, *ctx.maps)
