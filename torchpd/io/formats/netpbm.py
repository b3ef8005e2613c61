"""PGM, PPM and PFM. Pillow would cut 16-bit colour to 8 bits, and rescale counts."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpd.io.files import check_size, suffix_of
from torchpd.io.formats import Request, require
from torchpd.io.header import Header
from torchpd.io.levels import unpacked, white
from torchpd.io.stack import Source, Stack

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(rb"P(.)%b(\d+)%b(\d+)%b([-+.\deE]+)\s" % (_GAP, _GAP, _GAP))
_LONGEST_HEADER = 2**16


class _White(NamedTuple):
    value: int


def read(request: Request) -> tuple[Header, Source]:
    with request.path.open("rb") as file:
        if not (found := _HEADER.match(file.read(_LONGEST_HEADER))):
            raise ValueError("its header is cut or faulty")
        kind, width, height, top = found[1], int(found[2]), int(found[3]), float(found[4])
        check_size(width * height, request.max_pixels)
        file.seek(found.end())
        data = file.read()
    shape = (height, width, 3) if kind in b"36F" else (height, width)
    is_float, count = kind in b"fF", math.prod(shape)
    dtype = np.dtype(("<f4" if top < 0 else ">f4") if is_float else ">u2" if top > 255 else "u1")
    if kind in b"23":
        values = np.array(re.sub(rb"#.*", b"", data).split(), dtype)
    else:
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
    if len(values) < count:
        raise ValueError("the file is truncated")
    if values[count:].tobytes().strip():
        raise ValueError("it holds more than one image, or more than its header says")
    array = values[:count].reshape(shape)
    # PFM starts with the bottom row.
    array = array[::-1] if is_float else unpacked(array, int(top))
    native = _White(int(top)) if dtype == ">u2" else None
    colour = "rgb" if len(shape) == 3 else "grey"
    return Header("YXS"[: len(shape)], shape, dtype, colour, native=native), array.__getitem__


def check(header: Header, target: Path) -> None:
    suffix = suffix_of(target)
    colours = {".pgm": (1,), ".ppm": (3,), ".pfm": (1, 3)}[suffix]
    require(header, ("float32",) if suffix == ".pfm" else ("uint8", "uint16"), colours)


def write(draft: Path, stack: Stack, target: Path) -> None:
    header, page = stack.header, stack.page(0)
    is_colour, top = header.samples == 3, int(white(header.dtype))
    if header.dtype.kind == "f":
        kind, top, values = "fF"[is_colour], -1, page[::-1].astype("<f4")
    else:
        kind, values = "56"[is_colour], page.astype(header.dtype.newbyteorder(">"))
    if isinstance(header.native, _White) and header.keeps_values:
        top = max(header.native.value, int(page.max()))
    start = f"P{kind}\n{page.shape[1]} {page.shape[0]}\n{top}\n"
    draft.write_bytes(start.encode() + values.tobytes())
