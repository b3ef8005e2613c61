"""How a command goes through a file: the parts that are solved on their own, one at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchpd.io.header import UNNAMED, Header
from torchpd.models.images.survey import Survey

Frame = TypeVar("Frame")


class Part(NamedTuple):
    #: The pages that it takes of each input; None for all.
    pages: list[int] | None
    #: The pages of the result that it gives.
    results: list[int]
    #: Its index along `C`.
    channel: int = 0
    #: The same pages at another time, which the solve gets as one more image.
    repeat: list[int] | None = None
    #: The index of the pixels that the solve gets of each page.
    sites: tuple[Any, ...] = ()
    #: Which of its pages the results stand for, if the others are only a margin.
    kept: slice | None = None
    #: If it is a chunk, or the sample of a larger part.
    survey: Survey | None = None


class Plan(NamedTuple):
    result: Header
    parts: list[Part]
    #: From `(pages, colours, H, W)` of each input to the same of the result.
    solve: Callable[..., Tensor]
    #: What the answer is multiplied by, if it is no image like the input.
    gain: float | None = None
    #: Of a deconvolution: one for each channel, or if it is blind, for each part that is done.
    kernels: Sequence[np.ndarray] = ()
    #: Gives the opacity the result's size. Without it, transparent pixels keep their colour.
    opacity: Callable[[Tensor], Tensor] | None = None
    #: For each page that a solve has had to leave as it is, the reason.
    failures: Mapping[int, str] = MappingProxyType({})
    #: Whether it is meant to fill in the pixels that the file marks as missing.
    fills: bool = False
    #: Whether the result's type may grow.
    widens: bool = False
    #: Whether a part may go through in chunks.
    takes_chunks: bool = False


def parts_of(header: Header, together: int | None = None) -> list[Part]:
    """Page by page, or in runs along the page axis in the place `together`."""
    numbers = np.arange(header.pages).reshape(header.page_shape)
    channels = np.zeros(header.page_shape, int)
    if "C" in header.page_axes:
        channels = np.indices(header.page_shape)[header.page_axes.index("C")]
    if together is None:
        runs = numbers.reshape(-1, 1).tolist()
    else:
        runs = np.moveaxis(numbers, together, -1).reshape(-1, header.page_shape[together]).tolist()
    return [Part(run, run, int(channels.flat[run[0]])) for run in runs]


def with_repeats(header: Header, parts: list[Part]) -> list[Part]:
    """Each part of a time series gets the time point after it, and the last one that before."""
    if header.length("T") < 2:
        return parts
    numbers = np.arange(header.pages).reshape(header.page_shape)
    times = [*range(1, header.length("T")), -2]
    later = numbers.take(times, header.page_axes.index("T")).ravel()
    return [part._replace(repeat=later[part.pages].tolist()) for part in parts]


def in_windows(parts: list[Part], count: int, margin: int) -> list[Part]:
    """Cut each run into results of `count` pages, which see so many more on each side."""
    windows = []
    for part, run in ((part, part.results) for part in parts):
        for k in range(0, len(run), count):
            first, results = max(k - margin, 0), run[k : k + count]
            kept = slice(k - first, k - first + len(results))
            windows.append(Part(run[first : k + count + margin], results, part.channel, kept=kept))
    return windows


def around(clip: Sequence[Frame], index: int, count: int) -> list[Frame]:
    """Return up to `count` frames of a clip, with the one at `index` put in the middle."""
    first = max(min(index - count // 2, len(clip) - count), 0)
    others = [*clip[first:index], *clip[index + 1 : first + count]]
    others.insert((len(others) + 1) // 2, clip[index])
    return others


def place_of(header: Header, name: str, use: str, stand_ins: str = "") -> int:
    """Of the page axis with this name, or else of the only one that may be it."""
    axes = zip(header.page_axes, header.page_shape, strict=True)
    long = {place: axis for place, (axis, n) in enumerate(axes) if n > 1}
    if not long:
        raise ValueError(f"{use} need a stack, but this is a single image")
    named = [place for place, axis in long.items() if axis == name]
    found = named or [place for place, axis in long.items() if axis in UNNAMED]
    found = found or [place for place, axis in long.items() if axis in stand_ins and len(long) == 1]
    if len(found) != 1:
        raise ValueError(
            f"{use} need an axis {name}, but the axes are {header.axes} with shape {header.shape}; "
            "if those are not their right names, give --axes"
        )
    return found[0]
