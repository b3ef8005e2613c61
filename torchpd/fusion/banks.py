"""A bank of filters between the kernels, with derivatives of every order.

The bank, its transpose and the gradient of its weights are the three partial derivatives of
`<y, weight ⋆ x>`. So the derivatives of each are the other two.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._precision import full_precision
from torchpd.fusion import devices
from torchpd.fusion.calls import Opaque
from torchpd.fusion.graph import Shape

_X, _WEIGHT, _Y = range(3)
# With more channels on both sides, or longer filters, `conv2d` is as fast.
_MOST_CHANNELS, _LONGEST = 4, 11


class Bank(Opaque):
    """`function(x, weight)` is `conv2d` with these margins, or if `is_transposed` its adjoint."""

    @staticmethod
    def suits(x: Tensor, weight: Tensor) -> bool:
        is_small = min(weight.shape[:2]) <= _MOST_CHANNELS and max(weight.shape[2:]) <= _LONGEST
        return weight.ndim == 4 and x.is_cpu and x.dtype == weight.dtype and is_small

    def __init__(
        self, function: Callable[..., Tensor], margins: Shape, is_transposed: bool
    ) -> None:
        super().__init__(function, "filter bank", sizes=(*margins, is_transposed))
        self._margins, self._is_transposed = margins, is_transposed

    def _between_kernels(self, *tensors: Tensor) -> Tensor:
        x, weight = tensors
        if x.dtype != weight.dtype or x.is_complex():
            return self.function(x, weight)
        if self._is_transposed:
            return _Partial.apply(_X, self._margins, weight, x)
        return _Partial.apply(_Y, self._margins, x, weight)


class _Partial(torch.autograd.Function):
    """In one of `x`, `weight` and `y`. It takes the other two, in that order."""

    @staticmethod
    def forward(ctx: Any, missing: int, margins: Shape, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.missing, ctx.margins = missing, margins
        return _partial(missing, margins, a, b, devices.suits_loops(a, b))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        three, found = list(ctx.saved_tensors), list[Tensor | None]()
        three.insert(ctx.missing, gradient)
        places = (k for k in range(3) if k != ctx.missing)
        for k, is_needed in zip(places, ctx.needs_input_grad[2:], strict=True):
            given = k, ctx.margins, *three[:k], *three[k + 1 :]
            way: Any = _Partial.apply if devices.has_memory(gradient) else _partial
            found.append(way(*given) if is_needed else None)
        return None, None, *found


@full_precision()
def _partial(missing: int, margins: Shape, a: Tensor, b: Tensor, may_fuse: bool = False) -> Tensor:
    from torchpd.fusion.cpu import bank

    if missing == _X:
        margins = tuple(k - 1 - margin for k, margin in zip(a.shape[2:], margins, strict=True))
        a, b = b, a.flip(2, 3).transpose(0, 1)
    x = F.pad(a, (margins[1],) * 2 + (margins[0],) * 2) if any(margins) else a
    height, width = (n - k + 1 for n, k in zip(x.shape[2:], b.shape[2:], strict=True))
    if missing != _WEIGHT:
        is_fused = may_fuse and bank.fits(height, width, x.dtype)
        return bank.correlated(x, b) if is_fused else F.conv2d(x, b)
    if may_fuse and bank.fits(b.shape[2], b.shape[3], x.dtype):
        return bank.weight_gradient(x, b)
    return F.conv2d(x.transpose(0, 1), b.transpose(0, 1)).transpose(0, 1)
