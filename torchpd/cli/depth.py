"""From a model's answer to the values of the output, with a word on those that do not fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchpd.io.files import tell
from torchpd.io.header import Header
from torchpd.io.levels import rounded, white
from torchpd.io.stack import Stack

_DEPTHS = {"8": np.uint8, "16": np.uint16, "float": np.float32}
# Floats above the first, and 32-bit integers below the second, are counts and no shares of white.
_BRIGHTEST_SHARE, _MOST_COUNTS = 2, 2**24
# Any solve overshoots black and white by a little.
_OVERSHOOT = 0.05
# The values that are converted at once.
_BLOCK = 2**20


def with_depth(header: Header, depth: str | None) -> Header:
    dtype = np.dtype(_DEPTHS[depth]) if depth else header.dtype
    return header if dtype == header.dtype else replace(header, dtype=dtype, keeps_values=False)


class Depth:
    """Multiplies by `gain`, and rounds. What ends over `slack` outside the range is counted."""

    def __init__(self, dtype: np.dtype, gain: float, slack: float = np.inf) -> None:
        self._dtype, self._gain, self._slack, self._clipped = dtype, gain, slack, 0

    @classmethod
    def like(cls, source: Stack, dtype: np.dtype) -> Depth:
        if dtype == source.header.dtype:
            # A photograph's highlights are clipped anyway. A measurement's peaks are not.
            return cls(
                dtype, white(dtype), _OVERSHOOT * white(dtype) if dtype.itemsize > 1 else np.inf
            )
        if dtype.kind == "u" and _holds_counts(source):
            tell("its values are counts, so --depth rounds them and does not scale them")
            return cls(dtype, white(source.header.dtype), 0.5)
        return cls(dtype, white(dtype), 0.5)

    def __call__(self, answer: np.ndarray) -> np.ndarray:
        """Of `(pages, H, W, colours)`. It goes by rows, as there may be no room for a copy."""
        pages, rows = np.empty(answer.shape, self._dtype), _BLOCK // answer[:, 0].size + 1
        for top in range(0, answer.shape[1], rows):
            pages[:, top : top + rows] = self._converted(answer[:, top : top + rows])
        return pages

    def _converted(self, answer: np.ndarray) -> np.ndarray:
        levels = answer if self._gain == 1 else answer * self._gain
        if self._dtype.kind in "iu" and self._slack < np.inf:
            limits = np.iinfo(self._dtype)
            is_outside = (levels < limits.min - self._slack) | (levels > limits.max + self._slack)
            self._clipped += int(np.count_nonzero(is_outside))
        elif self._dtype == np.float16:
            self._clipped += int(np.count_nonzero(np.abs(levels) > np.finfo(np.float16).max))
        return rounded(levels, self._dtype)

    def report(self) -> None:
        if self._clipped:
            count = f"{self._clipped:,} values"
            tell(f"{count} do not fit {self._dtype} and are clipped; --depth float keeps them")


def _holds_counts(source: Stack) -> bool:
    dtype = source.header.dtype
    if dtype.kind != "f" and dtype.itemsize <= 2:
        return False
    pages = (source.read([number]).pixels for number in range(source.header.pages))
    top = max(np.max(page, where=np.isfinite(page), initial=0) for page in pages)
    return bool(top > _BRIGHTEST_SHARE if white(dtype) == 1 else top < _MOST_COUNTS)
