"""Writes a TIFF file of the kind that the image came from."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchpd.io.files import StrictFile
from torchpd.io.formats import exif
from torchpd.io.formats.tiff import geo, ome
from torchpd.io.formats.tiff.metadata import Metadata
from torchpd.io.header import UNNAMED, Header
from torchpd.io.stack import Stack

# Offsets of 32 bits reach this far, with room for the tags.
_LARGE = 2**32 - 2**25
_PHOTOMETRICS = {"grey": ("minisblack", 1), "rgb": ("rgb", 3), "cmyk": ("separated", 4)}
_OME_DTYPES = re.compile(r"bool|u?int(8|16|32)|float(32|64)")
# ImageJ's entries that tifffile derives, and those that speak of values, channels or places.
_DERIVED = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_OF_VALUES = ("min", "max", "Ranges", "cf", "c0", "c1", "vunit")
_IN_TAGS = ("Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties")
_ROOM = "room"
_OF_PAGES, _OF_PLACES = ("Labels", "Overlays"), ("ROI", "Overlays", "xorigin", "yorigin")


def check(header: Header, target: Path) -> None:
    if _is_named_ome(target) and not (_suits_ome(header) or _own_xml(header)):
        raise ValueError(f"OME cannot hold {header.dtype} with axes {header.axes}; use plain .tif")


def write(draft: Path, stack: Stack, target: Path) -> None:
    header, is_large = (
        stack.header,
        stack.header.dtype.itemsize * math.prod(stack.header.shape) > _LARGE,
    )
    layout, options = _kind(header, _is_named_ome(target))
    options["truncate" if options.get("imagej") else "bigtiff"] = is_large
    tags = None if is_large else header.exif
    places = header.native.geo if isinstance(header.native, Metadata) else None
    blocks: Any = stack.blocks(layout)
    with StrictFile(draft) as file:
        tifffile.imwrite(
            file,
            # Bits are packed by the row, which tifffile does for a whole array only.
            np.reshape(list(blocks), layout.shape) if layout.dtype == bool else blocks,
            shape=layout.shape,
            dtype=layout.dtype,
            byteorder="<",
            iccprofile=header.profile,
            extratags=exif.tiff_tags(tags) + geo.extra_tags(places or {}, header),
            **_samples(layout) | _resolution(header) | options,
        )
    if options.get("imagej"):
        _restore_entries(draft, header)
    exif.attach(draft, tags)


def _kind(header: Header, wants_ome: bool) -> tuple[Header, dict[str, Any]]:
    """The order of the axes, and tifffile's options for the metadata."""
    native = header.native if isinstance(header.native, Metadata) else None
    if xml := _own_xml(header):
        return header, {"description": xml, "metadata": None, "ome": False}
    if native and native.imagej is not None and not wants_ome and _suits_imagej(header):
        return header, _imagej(header, native)
    is_calibrated = (header.micrometres or header.channels) and (
        native is None or native.shaped is None
    )
    if (wants_ome or is_calibrated) and _suits_ome(header):
        layout = _named(header.paged())
        sizes = {f"PhysicalSize{axis}": size for axis, size in header.micrometres.items()}
        has_names = len(header.channels) == layout.length("C")
        names = {"Channel": {"Name": list(header.channels)}} if has_names else {}
        return layout, {"ome": True, "metadata": {"axes": layout.axes, **sizes, **names}}

    layout = header if re.fullmatch(r"[^S]*(SYX|YXS)?", header.axes) else header.paged()
    stated = dict(native.shaped or {}) if native else {}
    if "axes" in stated or layout.page_axes.strip(UNNAMED):
        stated["axes"] = layout.axes
    options: dict[str, Any] = {"ome": False, "metadata": _without(stated, ("shape", "truncated"))}
    if native and native.description:
        options["description"] = native.description.encode()
    if native and native.packing and native.axes == layout.axes:
        options |= native.packing
    return layout, options


def _is_named_ome(target: Path) -> bool:
    return target.stem.lower().endswith(".ome")


def _own_xml(header: Header) -> bytes | None:
    native = header.native
    if isinstance(native, Metadata) and native.ome and native.axes == header.axes:
        return ome.rewritten(native.ome, header)
    return None


def _named(header: Header) -> Header:
    """Axes without a name get those that are free, from the inside out."""
    free = [axis for axis in "CTZ" if axis not in header.axes]
    axes = [free.pop() if axis in UNNAMED and free else axis for axis in reversed(header.axes)]
    return replace(header, axes="".join(reversed(axes)))


def _suits_ome(header: Header) -> bool:
    return bool(_OME_DTYPES.fullmatch(header.dtype.name)) and not _named(header).page_axes.strip(
        "TZC"
    )


def _suits_imagej(header: Header) -> bool:
    is_plain = header.samples == 1 or (header.colour == "rgb" and header.dtype == np.uint8)
    is_ordered = re.fullmatch(r"T?Z?C?YXS?", _named(header).axes)
    return bool(is_plain and is_ordered) and header.dtype.char in "BHhf"


def _imagej(header: Header, native: Metadata) -> dict[str, Any]:
    stated = _without(native.imagej or {}, _stale(header, native))
    # The entries of the description only take up their room here.
    stated = {k: x for k, x in stated.items() if k in _IN_TAGS}
    stated |= {"axes": _named(header).axes, _ROOM: "x" * len(native.imagej_text)}
    table = native.lookup_table if header.dtype.kind == "u" and header.samples == 1 else None
    if table is None:
        return {"imagej": True, "metadata": stated}
    return {"imagej": True, "metadata": stated, "colormap": table, "photometric": None}


def _stale(header: Header, native: Metadata) -> list[str]:
    stale = [*_DERIVED, *_OF_VALUES * (not header.keeps_values), *_OF_PLACES * (header.zoom != 1)]
    if native.axes != header.axes:
        stale += [*_OF_PAGES, *("LUTs", "Ranges", "mode") * ("C" not in header.axes)]
    return stale


def _restore_entries(draft: Path, header: Header) -> None:
    """Put the input's own lines into ImageJ's description, byte for byte."""

    def key(line: bytes) -> str:
        return line.partition(b"=")[0].decode("latin-1")

    stale = _stale(header, header.native)
    kept = [x for x in header.native.imagej_text.splitlines() if key(x) not in stale]
    replaced = {_ROOM, *map(key, kept)}
    derived = [
        x for x in str(tifffile.tiffcomment(draft)).encode().splitlines() if key(x) not in replaced
    ]
    tifffile.tiffcomment(draft, b"\n".join([*derived, *kept, b""]))


def _samples(layout: Header) -> dict[str, Any]:
    photometric, colours = _PHOTOMETRICS[layout.colour]
    if layout.samples == 1:
        return {"photometric": photometric}
    extras = range(colours, layout.samples)
    return {
        "photometric": photometric,
        "planarconfig": "contig" if layout.axes.endswith("S") else "separate",
        "extrasamples": ["unassalpha" if k == layout.alpha else "unspecified" for k in extras],
    }


def _resolution(header: Header) -> dict[str, Any]:
    if isinstance(native := header.native, Metadata):
        resolution = tuple(header.zoom * dots for dots in native.resolution)
        return {"resolution": resolution, "resolutionunit": native.unit}
    return {"resolution": header.dpi, "resolutionunit": "inch"} if header.dpi else {}


def _without(entries: dict[str, Any], keys: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if key not in keys}
