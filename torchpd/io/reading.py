"""Opens images. Sizes are checked from the header, before anything is decoded."""

from __future__ import annotations

import gzip
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchpd.io import formats
from torchpd.io.files import MAX_PIXELS, SUFFIXES, check_size, is_zarr, naming, suffix_of
from torchpd.io.formats import Request
from torchpd.io.header import Header
from torchpd.io.stack import Stack, least_block

# Each page takes as much memory in a plan as so many pixels do in a solve.
_LEAST_PAGE = 25
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "netpbm": rb"P[2356fF]\s",
    "fits": rb"SIMPLE  =",
    "nifti": rb".{344}n\+1\0|.{4}n\+2\0",
    "mrc": rb".{208}MAP[ \0]",
}


@contextmanager
def open_stack(
    path: Path,
    max_pixels: int = MAX_PIXELS,
    axes: str | None = None,
    wants_colour: bool = False,
    in_parts: bool = False,
) -> Iterator[Stack]:
    """`axes` replaces the file's own names. See `Request` for `wants_colour`.

    If the image is to be read `in_parts`, `max_pixels` bounds only what its format gives at once.
    """
    with ExitStack() as resources:
        with naming(path):
            name, is_zipped = _format_of(path)
            request = Request(path, is_zipped, max_pixels, wants_colour, resources)
            header, source = formats.load(name).read(request)
            header = _checked(header if axes is None else _renamed(header, axes))
            at_once = min(header.pixels, 1) if name == "zarr" else least_block(header)
            check_size(at_once if in_parts and header.pixels else header.pixels, max_pixels)
            check_size(header.pages, max(max_pixels, MAX_PIXELS) // _LEAST_PAGE, "pages")
        if name == "zarr":
            pages: Any = source
            yield replace(pages, axes=header.axes).stack(header)
            return

        def named_source(index: tuple[int, ...]) -> np.ndarray:
            with naming(path):
                return source(index)

        yield Stack.of(header, named_source)


def is_image(path: Path) -> bool:
    """Whatever its name says."""
    if _format_of(path)[0] != "photograph":
        return True
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path):
            return True
    except Image.DecompressionBombError:
        return True
    except (OSError, ValueError):
        return False


def _format_of(path: Path) -> tuple[str, bool]:
    """It follows from the content. Only old MRC files have no signature."""
    if is_zarr(path):
        return "zarr", False
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    with (gzip.open if is_zipped else open)(path, "rb") as file:
        head = file.read(348)
    other = "mrc" if suffix_of(path) in SUFFIXES["mrc"] else "photograph"
    name = next((k for k, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), other)
    if is_zipped and name not in ("fits", "nifti", "mrc"):
        raise ValueError("only FITS, NIfTI and MRC files are read through gzip; unpack it")
    return name, is_zipped


def _renamed(header: Header, axes: str) -> Header:
    if len(axes) != len(header.shape):
        raise ValueError(f"--axes {axes} does not suit the shape {header.shape}")
    renamed = replace(header, axes=axes)
    if renamed.samples == header.samples:
        return renamed
    return replace(
        renamed, alpha=None, profile=None, colour="rgb" if renamed.samples == 3 else "grey"
    )


def _checked(header: Header) -> Header:
    if header.dtype.kind not in "biuf":
        raise ValueError(f"pixels of type {header.dtype} are not real numbers")
    if any(header.axes.count(axis) != 1 for axis in "YX"):
        raise ValueError(f"an array of shape {header.shape} with axes {header.axes} is no image")
    return replace(header, dtype=header.dtype.newbyteorder("="))
