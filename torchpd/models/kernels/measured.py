"""Frees a measured point spread function of what the measuring has added."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchpd.models.images.inputs import as_tensor
from torchpd.models.kernels.given import as_kernel

# Of a plane's taps, these shares lie nearer to the peak than the ring, and than the rim.
_RING, _RIM = 0.7, 0.9
_FEWEST_TAPS = 25
# A background is flat: from rim to ring it rises by less than these shares of itself and the peak.
_RISE_OF_LEVEL, _RISE_OF_PEAK = 0.25, 0.05
_LEAST_SHARE, _SYMMETRY = 0.05, 0.9
# Faint haze stands out of the noise only as a mean over this many taps across.
_HAZE_WIDTHS = (7, 21)


def clean_psf(psf: Any, centre: bool = True) -> Tensor:
    """Return the image of a bead or a star as a kernel: without background, and with a sum of one.

    A level background is subtracted, and of the noise on it only what stands out is kept. A kernel
    whose origin is in the corner, as for an FFT, gets it in the middle. The answer has no gradient.

    Args:
        psf: A tensor or an array, `(H, W)` or `(D, H, W)`, in any units.
        centre: Whether to move the peak to the middle, so that deconvolving does not shift the
            image. Zeros are added on one side for that. Leave it off for a camera shake.

    Examples:
        >>> bead = 100 + 5000 * torch.nn.functional.pad(gaussian_kernel(1.0), (6, 2, 4, 4))
        >>> kernel = clean_psf(bead)
        >>> kernel.shape, bool(kernel[8, 10] == kernel.max()), kernel.min()
        (torch.Size([17, 21]), True, tensor(0.))
    """
    given = as_tensor(psf, "psf")
    if given.ndim not in (2, 3):
        raise ValueError(f"psf must have shape (H, W) or (D, H, W), not {tuple(given.shape)}")
    taps = as_kernel(given.detach().cpu().double(), "psf", given.ndim).numpy()
    taps = without_background(taps.reshape(-1, *taps.shape[-2:]))[0]
    taps = centred(taps) if centre else taps
    dtype = given.dtype if given.is_floating_point() else torch.get_default_dtype()
    return torch.tensor(taps if given.ndim == 3 else taps[0], dtype=dtype, device=given.device)


def without_background(psf: np.ndarray) -> tuple[np.ndarray, float]:
    """Subtract the background of a PSF `(D, H, W)` that sums to one. Return its share too.

    Far from the peak, a background is level, while the wings of a true PSF go on falling. Only
    the focal plane tells them apart, as a bead's light spreads evenly over the other planes.
    """
    if psf[0].size < _FEWEST_TAPS:
        return psf, 0.0
    smooth, count = _box_mean(psf, (3, 3, 3))
    focus, row, column = np.unravel_index(smooth.argmax(), psf.shape)
    rows, columns = np.ogrid[: psf.shape[1], : psf.shape[2]]
    distance = np.hypot(rows - row, columns - column)
    inner, outer = np.quantile(distance, (_RING, _RIM), method="lower")
    is_rim = distance >= outer
    is_ring = (distance >= min(inner, distance[~is_rim].max(initial=0))) & ~is_rim
    if not is_ring.any():
        return psf, 0.0
    (level, noise), (ring, _) = _level(psf[focus, is_rim]), _level(psf[focus, is_ring])
    doubt, height = 3 * noise / math.sqrt(is_rim.sum()), psf[focus].max() - level
    is_flat = ring - level <= min(_RISE_OF_LEVEL * level + doubt, _RISE_OF_PEAK * height)
    is_spot = height > 5 * noise and height > 1e-3 * level
    # The rings of an Airy pattern look level too, but vary by as much as their mean.
    if not (is_flat and is_spot and level > 2 * noise and level * psf.size >= _LEAST_SHARE):
        return psf, 0.0

    # Noise would add up over so many taps, so only what stands out of it is kept.
    is_found = smooth - level > 4 * noise / math.sqrt(count)
    light = np.where(is_found, psf - level, 0).clip(0)
    for width in _HAZE_WIDTHS:
        haze, count = _box_mean(np.where(is_found, 0, psf - level), (1, width, width))
        is_haze = ~is_found & (haze > math.hypot(4 * noise / math.sqrt(count), doubt))
        light, is_found = np.where(is_haze, haze, light), is_found | is_haze
    return (light / light.sum(), float(1 - light.sum())) if light.any() else (psf, 0.0)


def offset_of_peak(psf: np.ndarray) -> np.ndarray:
    """Return how far the middle of the brighter half lies from the origin of `Blur`."""
    weights = np.where(psf >= psf.max() / 2, psf, 0)
    middle = np.average(np.argwhere(weights), 0, weights[weights != 0])
    offset = np.subtract(middle, np.array(psf.shape) // 2)
    # An even kernel has no tap in its middle.
    return np.where(np.abs(offset) > 0.75, np.rint(offset), 0).astype(int)


def centring(psf: np.ndarray) -> list[tuple[int, int]]:
    """Return the zeros that move the peak to the origin, before and after each axis."""
    return [(max(-2 * k, 0), max(2 * k, 0)) for k in offset_of_peak(psf).tolist()]


def centred(psf: np.ndarray) -> np.ndarray:
    """Move the peak to the origin, by zeros on one side, so that no tap is lost."""
    return np.pad(psf, centring(psf))


def is_spot(psf: np.ndarray) -> bool:
    """Whether `(D, H, W)` is a bead or a star, and no shake, which is off centre by right."""
    if len(psf) > 1:
        return True
    # A spot looks the same when it is turned round its peak, give or take half a pixel.
    plane = np.pad(centred(psf)[0], 1)
    turned = (
        np.roll(plane[::-1, ::-1], shift, (0, 1))
        for shift in itertools.product((-1, 0, 1), repeat=2)
    )
    return bool(max((plane * x).sum() for x in turned) > _SYMMETRY * (plane**2).sum())


def _box_mean(x: np.ndarray, widths: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """Average along the axes that are long enough. Return the number of taps in a box too."""
    axes = [(axis, width) for axis, width in enumerate(widths) if x.shape[axis] >= width]
    for axis, width in axes:
        padded = np.pad(x, [(width // 2 * (k == axis),) * 2 for k in range(x.ndim)], "reflect")
        x = sliding_window_view(padded, width, axis).mean(-1)
    return x, math.prod(width for _, width in axes)


def _level(taps: np.ndarray) -> tuple[float, float]:
    """Return the mean and the deviation, without hot pixels."""
    for _ in range(3):
        taps = taps[np.abs(taps - taps.mean()) <= 3 * taps.std() + 1e-15]
    return float(taps.mean()), float(taps.std())
