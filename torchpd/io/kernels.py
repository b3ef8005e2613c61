"""Blur kernels from images, arrays and text."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchpd.io.files import IMAGE_SUFFIXES, MAX_PIXELS, check_size, naming, suffix_of
from torchpd.io.reading import is_image, open_stack
from torchpd.io.stack import Stack
from torchpd.io.tables import read_table

# No text needs more bytes than this for a number.
_BYTES_PER_TAP = 64


def read_kernel(path: Path, max_pixels: int = MAX_PIXELS) -> np.ndarray:
    """`(H, W)`, `(D, H, W)`, or `(C, D, H, W)` with one for each channel. Each sums to one."""
    with naming(path):
        if suffix_of(path) == ".npy":
            stored = np.load(path, mmap_mode="r", allow_pickle=False)
            check_size(stored.size, max_pixels, "taps")
            kernel = np.atleast_2d(np.array(stored)).astype(float, casting="safe")
        elif suffix_of(path) in IMAGE_SUFFIXES or is_image(path):
            with open_stack(path, max_pixels) as stack:
                kernel = _of_image(stack)
        else:
            with path.open("rb") as file:
                text = file.read(most := _BYTES_PER_TAP * min(max_pixels, 2**24) + 2**16)
            if len(text) == most:
                raise ValueError("the text is too long for a kernel; see --max-pixels")
            check_size((kernel := read_table(text)).size, max_pixels, "taps")
        if kernel.ndim > 4:
            raise ValueError(f"a kernel has at most channels and three axes, not {kernel.shape}")
        if not np.isfinite(kernel).all():
            raise ValueError("the kernel holds NaN or infinity")
        axes = (1, 2, 3) if kernel.ndim == 4 else None
        total = kernel.sum(axes, keepdims=True)
        if not (total > 1e-6 * np.abs(kernel).sum(axes, keepdims=True)).all():
            raise ValueError("the kernel must have a positive sum")
    return kernel / total


def voxel_of_kernel(path: Path, max_pixels: int = MAX_PIXELS) -> Mapping[str, float]:
    """In micrometres, as far as its file states it."""
    if suffix_of(path) == ".npy" or not (suffix_of(path) in IMAGE_SUFFIXES or is_image(path)):
        return {}
    with naming(path), open_stack(path, max_pixels) as stack:
        return stack.header.micrometres


def _of_image(stack: Stack) -> np.ndarray:
    header, (pixels, alpha) = stack.header, stack.read()
    light = pixels.astype(float)
    if header.colour == "cmyk":
        raise ValueError("a kernel is light, not ink; convert it from CMYK to grey")
    if alpha is not None and alpha.min() < alpha.max():
        # Paint of one colour, even black, has its strength in the opacity alone.
        is_one_colour = not np.ptp(light[alpha > 0], axis=0).any()
        light = alpha[..., None] * (1.0 if is_one_colour else light)
    colours = np.moveaxis(light, -1, 0)
    sums = colours.sum((1, 2, 3), keepdims=True)
    # One kernel in a tint is not three.
    if not sums.all() or np.allclose(colours / sums, colours[:1] / sums[:1], 0, 1e-9):
        colours = colours.mean(0, keepdims=True)
    channels = colours.reshape(-1, *header.page_shape, *header.size)
    if "C" in header.page_axes:
        channels = np.moveaxis(channels, 1 + header.page_axes.index("C"), 0)
        channels = channels.reshape(-1, *channels.shape[2:])
    if sum(n > 1 for n in channels.shape[1:-2]) > 1:
        raise ValueError(f"a kernel has channels and depth, but its axes are {header.axes}")
    channels = channels.reshape(len(channels), -1, *header.size)
    return channels if len(channels) > 1 else channels[0, 0] if header.pages == 1 else channels[0]
