"""One module for each format, imported when a file needs it."""

from __future__ import annotations

import importlib
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torchpd.io.header import Header
from torchpd.io.stack import Source, Stack

#: For each optional package, the extra that installs it.
_EXTRAS = dict.fromkeys(("astropy", "nibabel", "mrcfile"), "science")
_EXTRAS |= dict.fromkeys(("dask", "distributed", "ngff_zarr", "zarr"), "large")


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
    def read(self, request: Request) -> tuple[Header, Source | Any]: ...

    def check(self, header: Header, target: Path) -> None: ...

    def write(self, draft: Path, stack: Stack, target: Path) -> None: ...


def load(name: str) -> Format:
    return imported(f"{__name__}.{name}", "this format")


def imported(module: str, user: str) -> Any:
    """Import a module for this `user` of it, and name the extra if that is missing."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not (extra := _EXTRAS.get(package := (error.name or "").partition(".")[0])):
            raise
        raise ValueError(f'{user} needs {package}: pip install "torchpd[{extra}]"') from None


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
