"""From a model's answer to the values of the output, with a word on those that do not fit."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpd.cli.notes import inform
from torchpd.cli.plans import Plan
from torchpd.io.files import tell
from torchpd.io.header import Header
from torchpd.io.levels import holds, rounded, white
from torchpd.io.stack import Stack
from torchpd.io.writing import can_hold

_DEPTHS = {"8": np.uint8, "16": np.uint16, "float": np.float32}
# Floats above the first, and 32-bit integers below the second, are counts and no shares of white.
_BRIGHTEST_SHARE, _MOST_COUNTS = 2, 2**24
# The values that are converted at once.
_BLOCK = 2**20


def with_depth(header: Header, depth: str | None) -> Header:
    dtype = np.dtype(_DEPTHS[depth]) if depth else header.dtype
    if dtype == header.dtype:
        return header
    # The old mark of missing pixels may be a valid value now, or none at all.
    nodata = None if header.nodata is None else math.nan if dtype.kind == "f" else 0
    return replace(header, dtype=dtype, keeps_values=False, nodata=nodata)


def widest(dtype: np.dtype) -> np.dtype:
    """Return the floats that hold every value of this type."""
    return np.promote_types(dtype, np.float32)


def widened(header: Header, low: float, high: float, target: Path) -> Header:
    """Return the header with the least type from its own on that holds this range of values."""
    wider = [np.dtype("u2")] * (header.dtype == np.uint8) + [widest(header.dtype)]
    headers = [header, *(replace(header, dtype=dtype) for dtype in wider)]
    headers = [x for x in headers if x is header or can_hold(target, x)]
    # No unsigned type could have held a value below zero, so a picture's format need not either.
    for least in (low, max(low, 0)) if header.dtype.kind == "u" else (low,):
        for found in (x for x in headers if holds(x.dtype, least, high)):
            if found is not header:
                inform(
                    f"its result reaches from {low:.6g} to {high:.6g}, so it is written as "
                    f"{found.dtype}, in the same units; see --depth"
                )
            if least != low:
                tell(f"its result dips to {low:.3g}, which {target.name} holds as 0; .tif keeps it")
            return found
    raise ValueError(
        f"its result reaches from {low:.6g} to {high:.6g}, which {target.name} cannot hold; "
        "write .tif, or clip it with --depth"
    )


def finished(plan: Plan, held: Stack, low: float, high: float, target: Path) -> Stack:
    """Return the result, from pages with this range that may have waited as floats."""
    if not plan.widens:
        return held
    header = widened(plan.result, low, high, target)
    return held.converted(header, lambda values: stored(values, header, plan.result.dtype))


def extremes(pages: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value that is no NaN."""
    return float(np.fmin.reduce(pages, None, initial=np.inf)), float(
        np.fmax.reduce(pages, None, initial=-np.inf)
    )


def stored(values: np.ndarray, header: Header, source: np.dtype) -> np.ndarray:
    """Round the floats `(..., samples)` of an image that was of the type `source`."""
    page = rounded(values, header.dtype)
    if header.alpha is not None and header.dtype != source:
        opacity = values[..., header.alpha] * (white(header.dtype) / white(source))
        page = page.copy()
        page[..., header.alpha] = rounded(opacity, header.dtype)
    return marked(page, np.isnan(values), header)


def marked(pages: np.ndarray, is_missing: np.ndarray, header: Header) -> np.ndarray:
    """Give missing pixels the file's mark, and move any other pixel off it."""
    if header.nodata is None:
        return pages
    mark = pages.dtype.type(header.nodata)
    inwards = pages.dtype.type(0 if mark > 0 else 1)
    if pages.dtype.kind == "f":
        beside = np.nextafter(mark, inwards)
    else:
        beside = mark - 1 if mark > 0 else mark + 1
    return np.where(is_missing, mark, np.where(pages == mark, beside, pages))


class Depth:
    """Multiplies by `gain`, and rounds. What ends over `slack` outside the range is counted."""

    def __init__(self, dtype: np.dtype, gain: float, slack: float = np.inf) -> None:
        self.dtype, self._gain, self._slack, self.clipped = dtype, gain, slack, 0

    @classmethod
    def of(cls, plan: Plan, source: Stack) -> Depth:
        """Return what converts the plan's answers. While the type may grow, that is to floats."""
        dtype = plan.result.dtype
        if plan.widens:
            return cls(widest(dtype), white(dtype))
        if plan.gain is not None:
            return cls(dtype, plan.gain)
        if dtype == source.header.dtype:
            # A photograph's highlights are clipped anyway.
            return cls(dtype, white(dtype))
        if dtype.kind == "u" and _holds_counts(source):
            tell("its values are counts, so --depth rounds them and does not scale them")
            return cls(dtype, white(source.header.dtype), 0.5)
        return cls(dtype, white(dtype), 0.5)

    def __call__(self, answer: np.ndarray) -> np.ndarray:
        """Of `(pages, H, W, colours)`. It goes by rows, as there may be no room for a copy."""
        pages, rows = np.empty(answer.shape, self.dtype), _BLOCK // answer[:, 0].size + 1
        for top in range(0, answer.shape[1], rows):
            pages[:, top : top + rows] = self._converted(answer[:, top : top + rows])
        return pages

    def _converted(self, answer: np.ndarray) -> np.ndarray:
        self.clipped += self.count(answer)
        return rounded(answer if self._gain == 1 else answer * self._gain, self.dtype)

    def count(self, answer: np.ndarray) -> int:
        """Return how many of these values do not fit."""
        if self.dtype.kind not in "iu" or self._slack == np.inf:
            return 0
        levels, limits = answer * self._gain, np.iinfo(self.dtype)
        is_outside = (levels < limits.min - self._slack) | (levels > limits.max + self._slack)
        return int(np.count_nonzero(is_outside))

    def report(self) -> None:
        if self.clipped:
            count = f"{self.clipped:,} values"
            tell(f"{count} do not fit {self.dtype} and are clipped; --depth float keeps them")


def _holds_counts(source: Stack) -> bool:
    dtype = source.header.dtype
    if dtype.kind != "f" and dtype.itemsize <= 2:
        return False
    pages = (source.read([number]).pixels for number in range(source.header.pages))
    top = max(np.max(page, where=np.isfinite(page), initial=0) for page in pages)
    return bool(top > _BRIGHTEST_SHARE if white(dtype) == 1 else top < _MOST_COUNTS)
