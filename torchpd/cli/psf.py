"""Point spread functions: made from a few numbers, or freed of what measuring has added."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Of a plane's taps, these shares lie nearer to the peak than the ring, and than the rim.
_RING, _RIM = 0.7, 0.9
_FEWEST_TAPS = 25
# A background is flat: from rim to ring it rises by less than these shares of itself and the peak.
_RISE_OF_LEVEL, _RISE_OF_PEAK = 0.25, 0.05
_LEAST_SHARE = 0.05
# Faint haze stands out of the noise only as a mean over this many taps across.
_HAZE_WIDTHS = (7, 21)
_SUBPIXELS = 16


def radius_of_gaussian(sigma: float) -> int:
    return int(4 * sigma + 0.5)


def gaussian(sigmas: Sequence[float]) -> np.ndarray:
    kernel = np.ones(())
    for sigma in sigmas:
        offsets = np.arange(-radius_of_gaussian(sigma), radius_of_gaussian(sigma) + 1)
        kernel = np.multiply.outer(kernel, np.exp(-0.5 * (offsets / (sigma or 1)) ** 2))
    return kernel / kernel.sum()


def disc(radius: float) -> np.ndarray:
    """Each tap is the area of its pixel that the disc covers."""
    if (reach := math.ceil(radius - 0.5)) <= 0:
        return np.ones((1, 1))
    centres, kernel = np.arange(-reach, reach + 1), np.zeros((2 * reach + 1,) * 2)
    for step in (np.arange(_SUBPIXELS) + 0.5) / _SUBPIXELS - 0.5:
        chord = np.sqrt((radius**2 - (centres + step) ** 2).clip(0))[:, None]
        kernel += (np.minimum(centres + 0.5, chord) - np.maximum(centres - 0.5, -chord)).clip(0)
    return (kernel + kernel.T) / (2 * kernel.sum())


def streak(length: float, degrees: float) -> np.ndarray:
    """Each tap is the length of the line within its pixel. Angles turn from right to up."""
    angle = math.radians(degrees)
    direction = length * np.array([-math.sin(angle), math.cos(angle)])
    borders = [np.arange(0.5, abs(extent) / 2) / (abs(extent) or 1) for extent in direction]
    half = np.concatenate([*borders, [0.5]])
    cuts = np.unique(np.round([-half, half], 9))
    places = np.rint(np.outer(direction, cuts[1:] + cuts[:-1]) / 2).astype(int)
    reach = np.abs(places).max(1)
    kernel = np.zeros(2 * reach + 1)
    np.add.at(kernel, tuple(places + reach[:, None]), np.diff(cuts))
    return kernel


def without_background(psf: np.ndarray) -> tuple[np.ndarray, float]:
    """For `(D, H, W)` that sums to one. It also gives the share of that sum which was removed.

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
    """Of the middle of its brighter half, from the tap that `Blur` takes for the centre."""
    weights = np.where(psf >= psf.max() / 2, psf, 0)
    middle = np.average(np.argwhere(weights), 0, weights[weights != 0])
    offset = np.subtract(middle, np.array(psf.shape) // 2)
    # An even kernel has no tap in its middle.
    return np.where(np.abs(offset) > 0.75, np.rint(offset), 0).astype(int)


def centred(psf: np.ndarray) -> np.ndarray:
    """By zeros on one side, so that no tap is lost."""
    return np.pad(psf, [(max(-2 * k, 0), max(2 * k, 0)) for k in offset_of_peak(psf)])


def _box_mean(x: np.ndarray, widths: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """Along the axes that are long enough, and the number of taps in a box."""
    axes = [(axis, width) for axis, width in enumerate(widths) if x.shape[axis] >= width]
    for axis, width in axes:
        padded = np.pad(x, [(width // 2 * (k == axis),) * 2 for k in range(x.ndim)], "reflect")
        x = sliding_window_view(padded, width, axis).mean(-1)
    return x, math.prod(width for _, width in axes)


def _level(taps: np.ndarray) -> tuple[float, float]:
    """The mean and the deviation, without hot pixels."""
    for _ in range(3):
        taps = taps[np.abs(taps - taps.mean()) <= 3 * taps.std() + 1e-15]
    return float(taps.mean()), float(taps.std())
