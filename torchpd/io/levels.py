"""An image as a file held it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Picture:
    """`pixels` is `(pages, H, W, C)` in the file's own dtype, without the alpha channel."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    profile: bytes | None = None
    is_cmyk: bool = False
    #: Whether the pages are slices of one volume by the file's nature.
    is_volume: bool = False


def to_float(pixels: np.ndarray) -> np.ndarray:
    """Integers are scaled by their dtype's maximum; floats stay as they are."""
    if pixels.dtype.kind == "f":
        return pixels.astype(np.float64 if pixels.dtype.itemsize > 4 else np.float32)
    return np.divide(pixels, _white(pixels.dtype), dtype=np.promote_types(pixels.dtype, np.float32))


def from_float(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    dtype = dtype.newbyteorder("=")
    if dtype.kind == "f":
        return values.astype(dtype)
    if dtype.kind == "b":
        return values > 0.5
    limits = np.iinfo(dtype)
    top = np.nextafter(limits.max, 0) if dtype.itemsize > 4 else limits.max
    levels = values * float(limits.max)
    return np.rint(levels, out=levels).clip(limits.min, top, out=levels).astype(dtype)


def _white(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "b" else float(np.iinfo(dtype).max)
