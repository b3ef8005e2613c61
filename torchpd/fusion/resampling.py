"""Resampling that has kernels of its own, as it is no stencil."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.fusion import devices, memory, recording
from torchpd.fusion.calls import Opaque
from torchpd.fusion.functions import may_take_kernels
from torchpd.fusion.linear import Map, linear_pair

# A larger block would be a long kernel, and torch's reductions do well on it.
_LARGEST_BLOCK = 16


class Pooling(Opaque):
    """`function` takes the means of square blocks, or is the transpose of that."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], label: str, factor: int, is_transposed: bool
    ) -> None:
        super().__init__(function, label, sizes=(factor,))
        self._factor, self._is_transposed = factor, is_transposed

    def __call__(self, *tensors: Tensor, like: Tensor | None = None) -> Tensor:
        (x,) = tensors
        if recording.active():
            like = recording.unrecorded(lambda: self._blank(x), x)
        return super().__call__(x, like=like)

    def _blank(self, x: Tensor) -> Tensor:
        factor = self._factor
        sizes = (n * factor if self._is_transposed else n // factor for n in x.shape[-2:])
        return memory.blank((*x.shape[:-2], *sizes), x.dtype, x.device)

    def _between_kernels(self, *tensors: Tensor) -> Tensor:
        (x,) = tensors
        if not (1 < self._factor <= _LARGEST_BLOCK and devices.suits_loops(x)):
            return self.function(x)
        from torchpd.fusion.cpu import pooling

        return pooling.pooled(x, self._blank(x), self._factor, self._is_transposed)


class Interpolation(NamedTuple):
    """How a warp weights the pixels around a position, along each axis."""

    #: For each tap, its weight as a polynomial in the position's fraction, highest power first.
    polynomials: tuple[tuple[float, ...], ...]
    #: Whether the weights lose their signs, as for a bound on the operator.
    is_absolute: bool = False


def warped(x: Tensor, flow: Tensor, interpolation: Interpolation) -> Tensor | None:
    """Warp with the kernel of `cpu/warp.py`. None means that it is up to torch."""
    if not (may_take_kernels() and devices.suits_loops(x, flow)):
        return None
    from torchpd.fusion.cpu import warp

    return warp.warped(x, flow, interpolation.polynomials)


def gpu_warp(
    flow: Tensor, interpolation: Interpolation, forward: Map, adjoint: Map
) -> tuple[Map, Map] | None:
    """Return a GPU's kernels for the warp that torch computes by `forward` and `adjoint`.

    None means that it is up to torch. The adjoint adds in any order, so it is not repeatable.
    """
    is_free = may_take_kernels() and not torch.are_deterministic_algorithms_enabled()
    if not (is_free and devices.suits_triton(flow)):
        return None
    from torchpd.fusion.gpu import warp

    def one_way(by_torch: Map, is_transposed: bool, x: Tensor) -> Tensor:
        if x.dtype != flow.dtype or not devices.suits_triton(x):
            return by_torch(x)
        return warp.warped(x, flow, interpolation, is_transposed, by_torch)

    return linear_pair(partial(one_way, forward, False), partial(one_way, adjoint, True))
