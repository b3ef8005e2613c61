"""What a file says of its pixels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

#: The axes of one page: rows, columns, and the samples of a pixel, such as its colours.
PAGE = "YXS"
#: Axes whose meaning the file does not tell.
UNNAMED = "QI"


@dataclass(frozen=True)
class Header:
    """`axes` has a letter for each axis of `shape`, in the file's order.

    Besides those of a page, there are `T` for time, `Z` for depth and `C` for channels that have
    nothing to do with each other. Pages are numbered along all those, the last one fastest.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    #: What the first samples are: "grey", "rgb" or "cmyk".
    colour: str = "grey"
    #: Which sample is the opacity.
    alpha: int | None = None
    #: Whether `Z` belongs together by the format's nature.
    is_volume: bool = False
    #: The size of a voxel along some of `ZYX`; in micrometres if it `has_unit`.
    voxel: Mapping[str, float] = field(default_factory=dict)
    has_unit: bool = True
    #: For each channel, those arguments of `microscope_psf` that the file states.
    optics: Sequence[Mapping[str, float]] = ()
    #: The names of the channels.
    channels: Sequence[str] = ()
    #: Its way of imaging, if no PSF is modelled for that.
    microscope: str | None = None
    #: Its format or metadata in words, if only a measurement has those.
    instrument: str | None = None
    #: Whether it is a colour sensor's raw frame, and the value that marks a missing pixel.
    is_mosaic: bool = False
    nodata: float | None = None
    #: Across and down.
    dpi: tuple[float, float] | None = None
    profile: bytes | None = None
    exif: bytes | None = None
    #: Metadata that only the format which it came from can write.
    native: Any = None
    #: If that places or calibrates the pixels: the format, or its ending, and what it tells.
    own: tuple[str, str] | None = None
    #: How many times finer the pixels are than `native` says, and whether its values still hold.
    zoom: float = 1
    keeps_values: bool = True
    #: That of OME-Zarr in which it is written.
    zarr_version: str = "0.5"

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def size(self) -> tuple[int, int]:
        return self.length("Y"), self.length("X")

    @property
    def samples(self) -> int:
        return self.length("S")

    @property
    def colours(self) -> int:
        return self.samples - (self.alpha is not None)

    @property
    def page_axes(self) -> str:
        return "".join(axis for axis in self.axes if axis not in PAGE)

    @property
    def page_shape(self) -> tuple[int, ...]:
        return tuple(n for axis, n in zip(self.axes, self.shape, strict=True) if axis not in PAGE)

    @property
    def pages(self) -> int:
        return math.prod(self.page_shape)

    @property
    def pixels(self) -> int:
        return self.pages * math.prod(self.size)

    @property
    def micrometres(self) -> Mapping[str, float]:
        return self.voxel if self.has_unit else {}

    def paged(self, page: str = PAGE) -> Header:
        """The same pages, each stored whole and with its axes in this order."""
        page = page if self.samples > 1 else page.replace("S", "")
        shape = (*self.page_shape, *map(self.length, page))
        return replace(self, axes=self.page_axes + page, shape=shape)

    def without(self, places: set[int]) -> Header:
        """Without the page axes in these places."""
        kept = [k for k in range(len(self.page_axes)) if k not in places]
        paged = self.paged()
        kept += range(len(self.page_axes), len(paged.axes))
        axes, shape = "".join(paged.axes[k] for k in kept), tuple(paged.shape[k] for k in kept)
        return replace(self, axes=axes, shape=shape)

    def enlarged(self, scale: float) -> Header:
        pairs = zip(self.axes, self.shape, strict=True)
        return replace(
            self,
            shape=tuple(math.floor(n * scale + 1e-9) if axis in "YX" else n for axis, n in pairs),
            voxel={axis: x / scale if axis in "YX" else x for axis, x in self.voxel.items()},
            dpi=self.dpi and (self.dpi[0] * scale, self.dpi[1] * scale),
            zoom=self.zoom * scale,
        )

    def measuring(self, samples: int, dtype: type) -> Header:
        """The same grid, for numbers that are not light: labels, flows or disparities."""
        grid = self
        if samples != self.samples:
            page = self.page_axes + "YXS", (*self.page_shape, *self.size, samples)
            grid = replace(self, axes=page[0], shape=page[1]).paged()
        colour = "rgb" if samples == 3 else "grey"
        blank: dict[str, Any] = dict.fromkeys(("alpha", "profile", "exif", "nodata"))
        blank["channels"] = grid.channels if "C" in grid.axes else ()
        return replace(grid, dtype=np.dtype(dtype), colour=colour, keeps_values=False, **blank)


def known_sizes(sizes: Mapping[str, Any]) -> dict[str, float]:
    """Formats write zero, or nothing, for a voxel size that is not known."""
    numbers = {k: x for k, x in sizes.items() if isinstance(x, (int, float, np.number))}
    return {axis: float(x) for axis, x in numbers.items() if 0 < x < math.inf}
