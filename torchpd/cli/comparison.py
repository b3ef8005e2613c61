"""Before and after, side by side."""

from __future__ import annotations

import numpy as np
import torch

from torchpd.cli.measuring import flow_colours
from torchpd.io.header import Header
from torchpd.io.levels import rounded, to_float
from torchpd.io.stack import Stack

# The pixels that are converted at once.
_BLOCK = 2**18


def side_by_side(before: Stack, after: Stack, command: str, kernel: np.ndarray | None) -> Stack:
    """The middle pages, in 8 bits. Deeper images are stretched to their range."""
    left, right = (stack.read([stack.header.pages // 2]).pixels[0] for stack in (before, after))
    if command == "flow" and right.shape[2] == 2:
        right = (
            flow_colours(torch.from_numpy(to_float(right)).movedim(-1, 0)).movedim(0, -1).numpy()
        )
    (height, width), is_same_kind = right.shape[:2], command not in ("flow", "stereo", "segment")
    shares_units = is_same_kind and after.header.keeps_values
    both = np.empty((height, 2 * width, 3), np.uint8)
    for image, header, half in zip(
        (left, right), (before.header, after.header), np.split(both, 2, 1), strict=True
    ):
        is_plain = (after.header if shares_units else header).dtype == np.uint8
        low, high = (0, 255) if is_plain else _range(right if shares_units else image, header)
        rows, columns = (
            np.arange(n) * m // n for n, m in zip((height, width), image.shape, strict=False)
        )
        # By rows, as floats of the whole would not keep to `--memory`.
        for top in range(0, height, step := _BLOCK // width + 1):
            block = image[rows[top : top + step]][:, columns].astype(np.float64)
            half[top : top + step] = _in_bytes((block - low) / max(high - low, 1e-30), header)
    if kernel is not None:
        # In the first corner of the picture that it has blurred, a fifth as large.
        zoom = max(min(height, width) // (5 * len(kernel)), 1)
        inset = np.kron(np.sqrt(kernel / kernel.max()), np.full((zoom, zoom), 255))
        corner = both[: len(inset), : min(len(inset), width)]
        corner[:] = inset[: len(corner), : corner.shape[1], None]
    return Stack(Header("YXS", both.shape, both.dtype, "rgb"), lambda number: both)


def _range(image: np.ndarray, header: Header) -> tuple[float, float]:
    """Return the least and the greatest value that is not missing."""
    valid = np.isfinite(image) & (image != header.nodata)
    if not valid.any():
        return 0, 1
    first = image.flat[valid.argmax()]
    return float(image.min(where=valid, initial=first)), float(
        image.max(where=valid, initial=first)
    )


def _in_bytes(shares: np.ndarray, header: Header) -> np.ndarray:
    shares = np.nan_to_num(shares).clip(0, 1)
    shares = (1 - shares[..., :3]) * (1 - shares[..., 3:4]) if header.colour == "cmyk" else shares
    is_grey = header.colour == "grey" and (shares.shape[2] != 3 or header.colours == 3)
    return rounded(
        255 * (shares.mean(2, keepdims=True) if is_grey else shares[..., :3]), np.dtype("u1")
    )
