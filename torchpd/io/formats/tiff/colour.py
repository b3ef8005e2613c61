"""From the samples that a TIFF page stores to grey, RGB or CMYK with a plain alpha."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffPage

from torchpd.io.header import Header
from torchpd.io.levels import rounded, to_float, unpacked, white

_COLOURS = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.PALETTE: "rgb",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
# Neighbours in a lookup table differ by less than this on average, and those in a palette by more.
_SMOOTH = 16


class Colours:
    """`header` describes the blocks that a call gives."""

    def __init__(self, page: TiffPage, stored: Header, is_measured: bool) -> None:
        self._page, self._stored, self._palette = page, stored, None
        self.lookup_table, colour = None, _colour_of(page)
        if page.colormap is not None:
            # Some writers fill the 16-bit table with 8-bit values.
            table = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
            if page.photometric != PHOTOMETRIC.PALETTE or (is_measured and _is_smooth(table)):
                self.lookup_table, colour = page.colormap, colour.replace("rgb", "grey")
            else:
                self._palette = table
        first_extra = page.samplesperpixel - len(page.extrasamples)
        kinds = dict(enumerate(page.extrasamples, first_extra)) if "S" in stored.axes else {}
        alpha = next((sample for sample, kind in kinds.items() if kind in _ALPHAS), None)
        self._is_premultiplied = alpha is not None and kinds[alpha] == EXTRASAMPLE.ASSOCALPHA
        self.header = replace(stored, colour=colour if "S" in stored.axes else "grey", alpha=alpha)
        if self._palette is not None:
            shape = (*stored.page_shape, *stored.size, stored.samples + 2)
            rgb = Header(stored.page_axes + "YXS", shape, np.dtype(np.uint8), "rgb")
            self.header = replace(rgb, alpha=None if alpha is None else alpha + 2)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        axes, bits = self._stored.axes, self._page.bitspersample
        place = axes.index("S") - len(axes) if "S" in axes else -1
        samples = np.moveaxis(block, place, -1) if "S" in axes else block[..., None]
        top = 2**bits - 1 if isinstance(bits, int) and block.dtype.kind == "u" else None
        if self._page.photometric == PHOTOMETRIC.MINISWHITE:
            grey, samples = samples[..., 0], samples.copy()
            samples[..., 0] = top - grey if top else -grey if grey.dtype.kind == "f" else ~grey
        levels = unpacked(samples, top) if top else samples
        if self._palette is not None:
            extras = rounded(255 * to_float(levels[..., 1:]), self._palette.dtype)
            levels = np.concatenate([self._palette[samples[..., 0].astype(int)], extras], -1)
        if self._is_premultiplied:
            levels = self._divided(levels)
        if self._palette is not None:
            return levels
        return np.moveaxis(levels, -1, place) if "S" in axes else levels[..., 0]

    def _divided(self, levels: np.ndarray) -> np.ndarray:
        shares = to_float(levels)
        opacity = shares[..., self.header.alpha, None]
        colours = shares[..., : {"grey": 1, "rgb": 3, "cmyk": 4}[self.header.colour]]
        np.divide(colours, opacity, out=colours, where=opacity > 0)
        return rounded(shares * white(levels.dtype), levels.dtype)


def _colour_of(page: TiffPage) -> str:
    is_jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if (
        page.photometric == PHOTOMETRIC.YCBCR
        and is_jpeg
        and page.planarconfig == PLANARCONFIG.CONTIG
    ):
        return "rgb"
    colour = _COLOURS.get(page.photometric)  # type: ignore[call-overload]
    if colour is None or (colour == "cmyk" and page.samplesperpixel - len(page.extrasamples) != 4):
        name = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"the colour space {name} is not read; convert the file to RGB or grey")
    return colour


def _is_smooth(table: np.ndarray) -> bool:
    steps = np.abs(np.diff(table.astype(int), axis=0)).max(1)
    return bool(steps.sum() <= _SMOOTH * np.count_nonzero(steps))
