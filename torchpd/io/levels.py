"""Between a file's values and those that the models take, in which white is one."""

from __future__ import annotations

import numpy as np

from torchpd.io.files import tell


def white(dtype: np.dtype) -> float:
    """Floats and 64-bit integers are taken at face value."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize < 8 else 1.0


def holds(dtype: np.dtype, low: float, high: float) -> bool:
    """Whether these values round into the type's range."""
    if dtype.kind == "b":
        return True
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return float(limits.min) - 0.5 <= low and high <= float(limits.max) + 0.5


def to_float(pixels: np.ndarray) -> np.ndarray:
    return np.divide(pixels, white(pixels.dtype), dtype=np.promote_types(pixels.dtype, np.float32))


def rounded(levels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest values that the dtype has."""
    if dtype.kind == "f":
        return levels.astype(dtype, copy=False)
    if dtype.kind == "b":
        return levels > 0.5
    limits = np.iinfo(dtype)
    top = np.nextafter(limits.max, 0) if dtype.itemsize > 4 else limits.max
    whole = np.rint(levels, dtype=np.promote_types(levels.dtype, dtype))
    np.copyto(whole, 0, where=np.isnan(whole))
    return whole.clip(limits.min, top, out=whole).astype(dtype)


def unpacked(pixels: np.ndarray, top: int) -> np.ndarray:
    """For a file whose white is `top`. Below 8 bits that is a shade, and above it a count."""
    if top >= white(pixels.dtype) or pixels.dtype.kind != "u":
        return pixels
    if pixels.dtype == np.uint8:
        return rounded(pixels * (255 / top), pixels.dtype)
    tell(f"its values of up to {top} are kept as they are, in {8 * pixels.itemsize} bits")
    return pixels
