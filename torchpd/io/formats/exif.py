"""EXIF data from one format to another, and the orientation that it states."""

from __future__ import annotations

import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from torchpd.io.files import tell

#: The texts that a TIFF page may share with a photograph.
_TEXTS = (Base.DocumentName, Base.Make, Base.Model, Base.DateTime, Base.Artist, Base.Copyright)
_DIRECTORIES = (IFD.Exif, IFD.GPSInfo)
#: These describe the stored pixels, which are turned upright and may be enlarged.
_STALE = (
    *(Base.Orientation, Base.ImageWidth, Base.ImageLength, Base.ExifImageWidth),
    *(Base.ExifImageHeight, Base.XResolution, Base.YResolution, Base.ResolutionUnit, IFD.Interop),
)


def portable(load: Callable[[], Image.Exif], is_of_tiff: bool = False) -> bytes | None:
    """What stays true of a result. Faulty metadata is no reason to refuse the pixels."""
    try:
        found, kept = load(), Image.Exif()
        for tag in found:
            if tag in _DIRECTORIES:
                kept[tag] = {k: x for k, x in found.get_ifd(tag).items() if k not in _STALE}
            elif tag in _TEXTS if is_of_tiff else tag not in _STALE:
                kept[tag] = found[tag]
        return kept.tobytes() if kept else None
    except Exception as error:
        tell(f"its EXIF data is faulty, and is left out: {error}")
        return None


def of_tiff(path: Path, page: tifffile.TiffPage) -> bytes | None:
    if not any(tag in page.tags for tag in (*_TEXTS, *_DIRECTORIES)):
        return None

    def load() -> Image.Exif:
        found = Image.Exif()
        found.load_from_fp(file)
        return found

    with path.open("rb") as file:
        return portable(load, is_of_tiff=True)


def upright(array: np.ndarray, orientation: Any, rows: int, columns: int) -> np.ndarray:
    array = array.swapaxes(rows, columns) if is_turned(orientation) else array
    flips = [(rows, (3, 4, 7, 8)), (columns, (2, 3, 6, 7))]
    return np.flip(array, tuple(axis for axis, cases in flips if orientation in cases))


def is_turned(orientation: Any) -> bool:
    return orientation in (5, 6, 7, 8)


def tiff_tags(exif: bytes | None) -> list[Any]:
    """tifffile writes no pointers, so each directory gets a stand-in for `attach` to replace."""
    found = _loaded(exif)
    texts = [(tag, "s", 0, str(found[tag]).encode(), True) for tag in _TEXTS if tag in found]
    return texts + [(tag - 1, "I", 1, 0, True) for tag in _DIRECTORIES if tag in found]


def attach(path: Path, exif: bytes | None) -> None:
    """For a little-endian TIFF that is no BigTIFF, written with `tiff_tags`."""
    found = _loaded(exif)
    for tag in (tag for tag in _DIRECTORIES if tag in found):
        with tifffile.TiffFile(path) as written:
            entry = written.pages.first.tags[tag - 1].offset
        directory = ImageFileDirectory_v2(prefix=b"II", group=tag)
        directory.update(found.get_ifd(tag))
        with path.open("r+b") as file:
            file.write(bytes(file.seek(0, 2) % 2))
            file.write(directory.tobytes(offset := file.tell()))
            file.seek(entry)
            file.write(struct.pack("<HHII", tag, tifffile.DATATYPE.LONG, 1, offset))


def _loaded(exif: bytes | None) -> Image.Exif:
    found = Image.Exif()
    found.load(exif or b"")
    return found
