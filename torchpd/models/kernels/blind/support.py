"""The taps that a kernel keeps, and the window around them. A kernel is `(1, 1, n, n)`, `n` odd."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

# Taps below this share of the highest are noise, as are islands with less of the sum than this.
_FAINTEST_TAP, _LEAST_ISLAND = 0.035, 0.05


def point(like: Tensor) -> Tensor:
    """Return the kernel of no blur at all."""
    return like.new_ones(1, 1, 1, 1)


def pruned(kernel: Tensor) -> Tensor:
    """Remove faint taps and small islands."""
    from kornia.contrib import connected_components

    kernel = kernel * (kernel > _FAINTEST_TAP * kernel.max())
    labels = connected_components(kernel.sign(), 2 * kernel.shape[-1]).long()
    sums = kernel.new_zeros(kernel.numel() + 1).index_add(0, labels.flatten(), kernel.flatten())
    least = (_LEAST_ISLAND * kernel.sum()).minimum(sums.max())
    return normalised(kernel * (sums[labels] >= least))


def centred(kernel: Tensor) -> Tensor:
    """Centre the kernel by whole taps, so that the answer lies where the picture does."""
    down, across = _moments(kernel, 1).round().long().tolist()
    wide = resized(kernel, kernel.shape[-1] + 2 * max(abs(down), abs(across)))
    return wide.roll((-down, -across), (2, 3))


def extent(kernel: Tensor) -> int:
    """Return the side of the least window that holds all taps."""
    offsets = _offsets(kernel).abs()
    return 2 * int((offsets.maximum(offsets[:, None]) * (kernel > 0)).amax()) + 1


def resized(kernel: Tensor, size: int) -> Tensor:
    """Pad or crop the kernel to a window of this size."""
    return normalised(F.pad(kernel, ((size - kernel.shape[-1]) // 2,) * 4))


def stacked(kernels: list[Tensor]) -> Tensor:
    """Return `(K, n, n)` for kernels of any shape, in the least window that holds each."""
    side = max(max(kernel.shape) for kernel in kernels) | 1
    margins = [[(side - x.shape[k] + up) // 2 for k in (-1, -2) for up in (0, 1)] for x in kernels]
    return torch.stack(
        [F.pad(x, m).view(side, side) for x, m in zip(kernels, margins, strict=True)]
    )


def trimmed(kernel: Tensor) -> Tensor:
    """Remove a rim of zeros from a kernel of any shape."""
    while min(kernel.shape[2:]) > 2:
        inner = kernel[..., 1:-1, 1:-1]
        if inner.count_nonzero() < kernel.count_nonzero():
            break
        kernel = inner
    return kernel


def spread(kernel: Tensor) -> float:
    """Return the root mean square distance of the light from its centre."""
    return float((_moments(kernel, 2) - _moments(kernel, 1).square()).sum().relu().sqrt())


def _moments(kernel: Tensor, power: int) -> Tensor:
    profiles = torch.stack([kernel.sum((0, 1, 3)), kernel.sum((0, 1, 2))])
    return (profiles * _offsets(kernel) ** power).sum(1)


def _offsets(kernel: Tensor) -> Tensor:
    return torch.arange(size := kernel.shape[-1], device=kernel.device) - size // 2


def normalised(kernel: Tensor) -> Tensor:
    """Scale the kernel to a sum of one."""
    # A window that has lost all taps begins again from a flat kernel.
    kernel = kernel + (kernel.max() <= 0)
    return kernel / kernel.sum()
