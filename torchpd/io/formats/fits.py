"""FITS. Rows keep the file's order, as in astropy, so the first is the bottom of the sky."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from torchpd.io.files import tell
from torchpd.io.formats import Request, require
from torchpd.io.header import Header
from torchpd.io.stack import Source, Stack

_DTYPES = (*(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")
_OF_STORAGE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


class _Origin(NamedTuple):
    cards: Any
    #: The file's other units, before and after the image.
    before: list[Any]
    after: list[Any]


def read(request: Request) -> tuple[Header, Source]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        # A map would keep all that was read in memory.
        units = list(request.resources.enter_context(fits.open(request.path, memmap=False)))
    images = [k for k, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
    if not images:
        raise ValueError("it holds no image")
    image, cards = units[images[0]], units[images[0]].header.copy()
    if len(images) > 1:
        tell(f"of its {len(images)} images, only the first ({image.name or 'unnamed'}) is solved")
    dtype = image.section[(slice(1),) * len(image.shape)].dtype
    # astropy turns the blanks of other integers into NaN by itself.
    blank = (
        cards["BLANK"] + cards.get("BZERO", 0) if dtype.kind != "f" and "BLANK" in cards else None
    )

    def source(index: tuple[int, ...]) -> np.ndarray:
        block = image.section[(*index, ...)]
        return block if blank is None else np.where(block == blank, np.nan, block)

    axes = "Q" * (len(image.shape) - 2) + "YX"
    dtype = dtype if blank is None else np.promote_types(dtype, np.float32)
    origin = _Origin(cards, units[: images[0]], units[images[0] + 1 :])
    return Header(axes, image.shape, dtype, native=origin), source


def check(header: Header, target: Path) -> None:
    require(header, _DTYPES, (header.colours,), most_axes=len(header.shape))


def write(draft: Path, stack: Stack, target: Path) -> None:
    layout = stack.header.paged("SYX")
    origin = layout.native if isinstance(layout.native, _Origin) else _Origin(fits.Header(), [], [])
    if origin.before:
        fits.HDUList(origin.before).writeto(draft, "silentfix")
    cards = _cards(layout, origin)
    bits, offset = cards["BITPIX"], cards.get("BZERO", 0)
    stored = np.dtype("u1" if bits == 8 else f"{'if'[bits < 0]}{abs(bits) // 8}")
    with fits.StreamingHDU(str(draft), cards) as stream:
        for block in stack.blocks(layout):
            # Integers of the other sign are stored less an offset, which wraps around.
            stream.write((block - block.dtype.type(offset)).view(stored))
    if origin.after:
        with fits.open(draft, "append") as units:
            units.extend([unit.copy() for unit in origin.after])


def _cards(layout: Header, origin: _Origin) -> Any:
    given = origin.cards.copy()
    for key in _OF_STORAGE + ("BUNIT",) * (not layout.keeps_values):
        given.remove(key, ignore_missing=True)
    kind = fits.ImageHDU if origin.before else fits.PrimaryHDU
    unit = kind(np.zeros((1,) * len(layout.shape), layout.dtype), given)
    unit.verify("silentfix+ignore")
    cards = unit.header
    for axis, length in enumerate(reversed(layout.shape), 1):
        cards[f"NAXIS{axis}"] = length
    if origin.after and not origin.before:
        cards.set("EXTEND", True, after=f"NAXIS{len(layout.shape)}")
    if layout.zoom != 1:
        _refine_coordinates(cards, layout.zoom)
    return cards


def _refine_coordinates(cards: Any, zoom: float) -> None:
    """So that each star keeps its place in the sky."""
    for key in list(cards):
        if re.fullmatch(r"CRPIX[12][A-Z]?", key):
            cards[key] = (cards[key] - 0.5) * zoom + 0.5
            cards.setdefault(key.replace("CRPIX", "CDELT"), 1.0)
    has_matrix = any(re.fullmatch(r"CD\d_\d", key) for key in cards)
    for key in list(cards):
        if has_matrix and key in ("CDELT1", "CDELT2"):
            del cards[key]
        elif re.fullmatch(r"(CDELT|CD\d_)[12][A-Z]?", key):
            cards[key] /= zoom
        elif powers := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            cards[key] *= float(zoom) ** (1 - int(powers[1]) - int(powers[2]))
