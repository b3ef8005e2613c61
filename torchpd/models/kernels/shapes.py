"""Kernels that are made from a few numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torchpd._precision import full_precision

# A disc's area is summed over so many strips of each pixel.
_SUBPIXELS = 16


def gaussian_kernel(
    sigma: float | Sequence[float], truncate: float = 4.0, dtype: torch.dtype | None = None
) -> Tensor:
    """Return a Gaussian blur kernel that sums to one.

    Args:
        sigma: The standard deviation in pixels: one for a round 2-D kernel, or one for each axis.
        truncate: The kernel reaches so many deviations from its middle.
        dtype: By default torch's.

    Examples:
        >>> gaussian_kernel(1.0).shape, gaussian_kernel((0, 0.5, 0.5)).shape
        (torch.Size([9, 9]), torch.Size([1, 5, 5]))
    """
    kernel = np.ones(())
    for deviation in [sigma] * 2 if np.ndim(sigma) == 0 else sigma:  # type: ignore[union-attr]
        kernel = np.multiply.outer(kernel, gaussian_taps(_size("sigma", deviation), truncate))
    return _as_kernel(kernel, dtype)


def gaussian_taps(sigma: float, truncate: float) -> list[float]:
    """Return the taps of a Gaussian along one axis. They sum to one."""
    radius = math.ceil(truncate * sigma)
    taps = [math.exp(-0.5 * (offset / (sigma or 1)) ** 2) for offset in range(-radius, radius + 1)]
    total = sum(taps)
    return [tap / total for tap in taps]


def disc_kernel(radius: float, dtype: torch.dtype | None = None) -> Tensor:
    """Return the kernel of a defocus. Each tap is the area of its pixel that the disc covers.

    Args:
        radius: The disc's radius in pixels.
        dtype: By default torch's.

    Examples:
        >>> disc_kernel(2.5).shape
        torch.Size([5, 5])
    """
    if (reach := math.ceil(_size("radius", radius) - 0.5)) <= 0:
        return _as_kernel(np.ones((1, 1)), dtype)
    centres, kernel = np.arange(-reach, reach + 1), np.zeros((2 * reach + 1,) * 2)
    for step in (np.arange(_SUBPIXELS) + 0.5) / _SUBPIXELS - 0.5:
        chord = np.sqrt((radius**2 - (centres + step) ** 2).clip(0))[:, None]
        kernel += (np.minimum(centres + 0.5, chord) - np.maximum(centres - 0.5, -chord)).clip(0)
    return _as_kernel(kernel + kernel.T, dtype)


def streak_kernel(length: float, angle: float = 0.0, dtype: torch.dtype | None = None) -> Tensor:
    """Return the kernel of a straight motion. Each tap is the length of the line in its pixel.

    Args:
        length: The length of the motion in pixels.
        angle: Its direction in degrees, turning from right to up.
        dtype: By default torch's.

    Examples:
        >>> streak_kernel(4)
        tensor([[0.1250, 0.2500, 0.2500, 0.2500, 0.1250]])
    """
    if not math.isfinite(angle):
        raise ValueError(f"angle must be a finite number of degrees, not {angle}")
    turn = math.radians(angle)
    direction = _size("length", length) * np.array([-math.sin(turn), math.cos(turn)])
    borders = [np.arange(0.5, abs(extent) / 2) / (abs(extent) or 1) for extent in direction]
    half = np.concatenate([*borders, [0.5]])
    cuts = np.unique(np.round([-half, half], 9))
    places = np.rint(np.outer(direction, cuts[1:] + cuts[:-1]) / 2).astype(int)
    reach = np.abs(places).max(1)
    kernel = np.zeros(2 * reach + 1)
    np.add.at(kernel, tuple(places + reach[:, None]), np.diff(cuts))
    return _as_kernel(kernel, dtype)


def zoomed_kernel(kernel: Tensor, zooms: Sequence[float]) -> Tensor:
    """Return the same blur for pixels that are so many times finer, along each of the last axes.

    Keys' cubic has no second moment, so unlike a linear interpolation it does not widen the blur.
    """
    axes = tuple(range(-len(zooms), 0))
    total = kernel.sum(axes, keepdim=True)
    for axis, zoom in zip(axes, zooms, strict=True):
        taps, width = kernel.shape[axis], max(zoom, 1)
        reach = math.ceil(taps // 2 * zoom + (zoom != 1) * (width - 0.5))
        old, new = (torch.arange(n, device=kernel.device) - n // 2 for n in (taps, 2 * reach + 1))
        x = ((old[:, None].to(kernel.dtype) * zoom - new) / width).abs()
        cubic = torch.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, -0.5 * (x - 1) * (2 - x).relu() ** 2)
        with full_precision():
            kernel = (kernel.movedim(axis, -1) @ cubic).movedim(-1, axis)
    return kernel.relu() * (total / kernel.relu().sum(axes, keepdim=True))


def _size(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise ValueError(
            f"{name} must be a finite number of pixels, and not negative, not {value!r}"
        )
    return float(value)


def _as_kernel(taps: np.ndarray, dtype: torch.dtype | None) -> Tensor:
    return torch.tensor(taps / taps.sum(), dtype=dtype or torch.get_default_dtype())
