"""One module for each format, imported when a file needs it."""

from __future__ import annotations

import importlib
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torchpd.io.header import Header
from torchpd.io.stack import Source, Stack

_EXTRAS = ("astropy", "nibabel", "mrcfile")


class Request(NamedTuple):
    path: Path
    is_zipped: bool
    #: For the formats that have to decode a file in order to describe it.
    max_pixels: int
    #: Whether three or four planes that could be slices or colours are to be colours.
    wants_colour: bool
    #: Closed when the pages are no longer needed.
    resources: ExitStack


class Format(Protocol):
    def read(self, request: Request) -> tuple[Header, Source]: ...

    def check(self, header: Header, target: Path) -> None: ...

    def write(self, draft: Path, stack: Stack, target: Path) -> None: ...


def load(name: str) -> Format:
    try:
        module: Any = importlib.import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if (package := (error.name or "").partition(".")[0]) not in _EXTRAS:
            raise
        raise ValueError(f'this format needs {package}: pip install "torchpd[science]"') from None
    return module


def require(
    header: Header,
    dtypes: Collection[str],
    colours: Collection[int] = (1,),
    most_axes: int = 0,
    holds_alpha: bool = False,
) -> None:
    """That a format can hold the image. `most_axes` is of those that count pages."""
    if sum(n > 1 for n in header.page_shape) > most_axes or header.colours not in colours:
        raise ValueError("this format cannot hold so many pages or channels; use .tif")
    if header.dtype.name not in dtypes:
        raise ValueError(f"this format cannot hold {header.dtype.name}; use .tif, or set --depth")
    if header.alpha is not None and not holds_alpha:
        raise ValueError("this format cannot hold the alpha channel; use .png or .tif")
