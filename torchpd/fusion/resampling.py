"""Resampling for which a CPU has kernels of its own, as it is no stencil."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd.fusion import devices, memory, recording
from torchpd.fusion.calls import Opaque
from torchpd.fusion.functions import is_plain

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


def warped(x: Tensor, flow: Tensor, taps: tuple[tuple[float, ...], ...]) -> Tensor | None:
    """See `cpu/warp.py`. None if it is up to torch."""
    is_watched = recording.active() or torch.jit.is_tracing()
    if is_plain() or is_watched or not devices.suits_loops(x, flow):
        return None
    from torchpd.fusion.cpu import warp

    return warp.warped(x, flow, taps)
