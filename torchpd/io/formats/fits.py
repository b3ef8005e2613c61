"""FITS. Rows keep the file's order, as in astropy, so the first is the bottom of the sky."""

from __future__ import annotations

import gzip
import os
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import IO, Any, NamedTuple

import numpy as np
from astropy.io import fits

from torchpd.io.files import tell
from torchpd.io.formats import Request, require
from torchpd.io.header import Header
from torchpd.io.stack import Source, Stack

_DTYPES = (*(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")
_RECORD, _CARD = 2880, 80
_OF_STORAGE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


class _Origin(NamedTuple):
    cards: Any
    #: The file, in which the other units lie before `start` and from `end` on.
    file: IO[bytes] | None = None
    start: int = 0
    end: int | None = None
    #: The cards with letters that FITS forbids, under the form that astropy has of them.
    forbidden: Mapping[bytes, bytes] = MappingProxyType({})


def read(request: Request) -> tuple[Header, Source]:
    opener: Any = gzip.open if request.is_zipped else open
    file = request.resources.enter_context(opener(request.path, "rb"))
    # astropy would take a packed file that ends early for an empty one.
    file.seek(0, os.SEEK_END)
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
    starts = [unit.fileinfo()["hdrLoc"] for unit in units[images[0] : images[0] + 2]]
    own = ("fits", "coordinates on the sky") if {"CTYPE1", "PLTRAH"} & set(cards) else None
    file.seek(starts[0])
    stored = file.read(image.fileinfo()["datLoc"] - starts[0])
    legal = re.sub(rb"[^ -~]", b"?", stored)
    forbidden = {x: y for x, y in zip(*map(_in_cards, (legal, stored)), strict=True) if x != y}
    if forbidden and not isinstance(image, fits.CompImageHDU):
        cards = fits.Header.fromstring(legal)
    origin = _Origin(cards, file, *starts)._replace(forbidden=forbidden)
    header = Header(axes, image.shape, dtype, native=origin, own=own)
    # Converters keep the card in the three planes that they make of the mosaic.
    is_mosaic = bool(re.fullmatch("[RGB]{4}", str(cards.get("BAYERPAT", "")).strip().upper()))
    is_mosaic &= image.shape[:-2] != (3,)
    return replace(header, instrument="FITS", is_mosaic=is_mosaic), source


def _in_cards(text: bytes) -> list[bytes]:
    return [text[k : k + _CARD] for k in range(0, len(text), _CARD)]


def check(header: Header, target: Path) -> None:
    require(header, _DTYPES, (header.colours,), most_axes=len(header.shape))
    _cards(header.paged("SYX"), _origin(header)).tostring()


def _origin(header: Header) -> _Origin:
    return header.native if isinstance(header.native, _Origin) else _Origin(fits.Header())


def write(draft: Path, stack: Stack, target: Path) -> None:
    layout = stack.header.paged("SYX")
    origin = _origin(layout)
    cards = _cards(layout, origin)
    bits, offset = cards["BITPIX"], cards.get("BZERO", 0)
    stored = np.dtype("u1" if bits == 8 else f"{'if'[bits < 0]}{abs(bits) // 8}")
    with draft.open("wb") as file:
        _copy(origin.file, file, 0, origin.start)
        file.writelines(origin.forbidden.get(x, x) for x in _in_cards(cards.tostring().encode()))
        for block in stack.blocks(layout):
            # Integers of the other sign are stored less an offset, which wraps around.
            file.write(
                (block - block.dtype.type(offset))
                .view(stored)
                .astype(stored.newbyteorder(">"))
                .data
            )
        file.write(bytes(-file.tell() % _RECORD))
        if origin.end is not None:
            _copy(origin.file, file, origin.end, sys.maxsize)


def _copy(source: IO[bytes] | None, target: IO[bytes], start: int, end: int) -> None:
    """Bit for bit. astropy would compress an image anew, and loses a table's heap."""
    if source:
        source.seek(start)
        while part := source.read(min(end - source.tell(), 2**24)):
            target.write(part)


def _cards(layout: Header, origin: _Origin) -> Any:
    given = origin.cards.copy()
    for key in _OF_STORAGE + ("BUNIT",) * (not layout.keeps_values):
        given.remove(key, ignore_missing=True)
    kind = fits.ImageHDU if origin.start else fits.PrimaryHDU
    unit = kind(np.zeros((1,) * len(layout.shape), layout.dtype), given)
    unit.verify("silentfix+ignore")
    cards = unit.header
    for axis, length in enumerate(reversed(layout.shape), 1):
        cards[f"NAXIS{axis}"] = length
    if origin.end and not origin.start:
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
    # Beside `PC`, `CDELT` counts, whether or not there is a `CD`.
    has_cd, has_pc = (any(re.fullmatch(rf"{m}\d_\d", key) for key in cards) for m in ("CD", "PC"))
    for key in list(cards):
        if has_cd and not has_pc and key in ("CDELT1", "CDELT2"):
            del cards[key]
        elif re.fullmatch(r"(CDELT|CD\d_)[12][A-Z]?|[XY]PIXELSZ", key):
            cards[key] /= zoom
        elif powers := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            cards[key] *= float(zoom) ** (1 - int(powers[1]) - int(powers[2]))
        elif re.fullmatch(r"LTM[12]_[12]", key):
            cards[key] *= zoom
        elif key in ("LTV1", "LTV2"):
            cards[key] = (cards[key] - 0.5) * zoom + 0.5
    # A scanned plate counts whole pixels to its corner, so the plate's centre takes the rest.
    for corner, size, centre in (("CNPIX1", "XPIXELSZ", "PPO3"), ("CNPIX2", "YPIXELSZ", "PPO6")):
        if {corner, size, centre} <= set(cards):
            cards[corner] = round(exact := cards[corner] * zoom)
            cards[centre] -= (exact - cards[corner]) * cards[size]
    pattern = r"(C[PQ](DIS|ERR)|D[PQ]|D2IM[A-Z]*)\d"
    if tables := [place for place, key in enumerate(cards) if re.match(pattern, key)]:
        for place in reversed(tables):
            del cards[place]
        tell("its tables of distortions are no longer used, as they speak of the old pixels")
