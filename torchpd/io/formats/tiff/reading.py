"""Reads the pages of a TIFF file as they are asked for."""

from __future__ import annotations

import logging
import math
import operator
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPageSeries

from torchpd.io.formats import Request, exif
from torchpd.io.formats.tiff import geo, ome
from torchpd.io.formats.tiff.colour import Colours
from torchpd.io.formats.tiff.metadata import Metadata
from torchpd.io.header import Header
from torchpd.io.stack import Source

_PREVIEWS = ("Thumbnail", "Label", "Macro")


def read(request: Request) -> tuple[Header, Source]:
    # What tifffile logs about a broken file is reported as that file's error.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    file = request.resources.enter_context(TiffFile(request.path))
    images = _images(file)
    series, page = images[0], images[0].keyframe
    axes, shape = _axes(file, series, request.wants_colour), series.shape
    if len(images) > 1:
        axes, shape = ("R" if axes.strip("YXS") else "I") + axes, (len(images), *shape)
    colours = Colours(page, Header(axes, shape, series.dtype), file.is_imagej or file.is_ome)
    header, orientation = colours.header, page.tags.valueof("Orientation")
    rows, columns = (header.axes.find(axis) - len(header.axes) for axis in "YX")
    metadata = _metadata(file, series, header.axes, colours.lookup_table)
    if exif.is_turned(orientation):
        turned = list(header.shape)
        turned[rows], turned[columns] = turned[columns], turned[rows]
        header = replace(header, shape=tuple(turned))
        metadata = replace(metadata, resolution=metadata.resolution[::-1])

    def source(index: tuple[int, ...]) -> np.ndarray:
        inner = shape[len(index) :]
        start = math.prod(inner) * int(
            np.ravel_multi_index(index, shape[: len(index)]) if index else 0
        )
        number, start = divmod(start, series.size)
        block = _values(file, images[number], start, math.prod(inner)).reshape(inner)
        return exif.upright(colours(block), orientation, rows, columns)

    voxel, has_unit = metadata.voxel()
    header = replace(header, voxel=voxel, has_unit=has_unit, dpi=metadata.dpi, native=metadata)
    if xml := metadata.ome:
        header = replace(header, optics=ome.optics(xml), microscope=ome.other_microscope(xml))
        header = replace(header, channels=ome.channel_names(xml))
    marks = {"an OME-TIFF": xml, "ImageJ's": metadata.imagej, "a GeoTIFF": metadata.geo}
    header = replace(header, instrument=next(filter(marks.get, marks), None))
    header = replace(header, nodata=geo.nodata(metadata.geo or {}, header.dtype))
    header = replace(header, own=("tiff", "place on the earth") if metadata.geo else None)
    return replace(header, profile=page.iccprofile, exif=exif.of_tiff(request.path, page)), source


def _images(file: TiffFile) -> list[TiffPageSeries]:
    """The series that are no previews."""
    if not file.series or _ends_early(file):
        raise ValueError("the file is truncated or holds no image")
    images = [
        series
        for series in file.series
        if not (series.keyframe.is_reduced or (series.kind != "ome" and series.name in _PREVIEWS))
    ] or file.series
    if len({(series.shape, series.dtype, series.keyframe.photometric) for series in images}) > 1:
        raise ValueError("its pages differ in size or type")
    promised = (file.shaped_metadata or [{}])[0].get("shape", ())
    if sum(series.size for series in images) < math.prod(promised):
        raise EOFError
    return images


def _ends_early(file: TiffFile) -> bool:
    """Whether the last page points to a further one. tifffile only logs that."""
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset or 0)
    pointer = handle.read(layout.offsetsize)
    return len(pointer) < layout.offsetsize or any(pointer)


def _axes(file: TiffFile, series: TiffPageSeries, wants_colour: bool) -> str:
    """tifffile stores an array of three or four slices as one page of colours."""
    axes, page = series.axes, series.keyframe
    if series.kind != "shaped" or page.photometric != tifffile.PHOTOMETRIC.RGB:
        return axes
    place = len(axes) - (3 if page.planarconfig == tifffile.PLANARCONFIG.SEPARATE else 1)
    if wants_colour and axes[place] == "C" and "S" not in axes:
        return axes[:place] + "S" + axes[place + 1 :]
    is_stated = "axes" in (file.shaped_metadata or [{}])[0] or page.iccprofile
    return axes if wants_colour or is_stated else axes.replace("SYX", "QYX")


def _metadata(file: TiffFile, series: TiffPageSeries, axes: str, table: Any) -> Metadata:
    page, kind = series.keyframe, series.kind
    across, down = page.resolution
    is_packed = page.photometric == tifffile.PHOTOMETRIC.RGB and "S" not in axes
    packing = {"photometric": "rgb", "planarconfig": page.planarconfig}
    return Metadata(
        axes,
        (across, down) if min(across, down) > 0 else (1, 1),
        page.resolutionunit,
        ome=file.ome_metadata if kind == "ome" else None,
        imagej=file.imagej_metadata if kind == "imagej" else None,
        imagej_text=_stored_description(file, page) if kind == "imagej" else b"",
        shaped=(file.shaped_metadata or [{}])[0] if kind == "shaped" else None,
        description=page.description
        if kind in ("generic", "uniform") and not file.is_ome
        else None,
        lookup_table=table,
        packing=packing if is_packed else None,
        geo=geo.of_page(page),
    )


def _stored_description(file: TiffFile, page: Any) -> bytes:
    """Return its bytes. tifffile guesses their encoding, and turns what it can into numbers."""
    tag = page.tags["ImageDescription"]
    file.filehandle.seek(tag.valueoffset)
    return file.filehandle.read(tag.count).rstrip(b"\0")


def _values(file: TiffFile, series: TiffPageSeries, start: int, count: int) -> np.ndarray:
    """A run of the flattened series."""
    # ImageJ lists only the first page of a large file.
    if series.dataoffset is not None and series.keyframe.parent is file:
        dtype = series.dtype.newbyteorder(file.byteorder)
        offset = series.dataoffset + start * dtype.itemsize
        if offset + count * dtype.itemsize > file.filehandle.size:
            raise EOFError
        return file.filehandle.read_array(dtype, count, offset)
    first, skipped = divmod(start, size := series.keyframe.size)
    pages = [series[k] for k in range(first, math.ceil((start + count) / size))]
    if any(page is None for page in pages):
        raise ValueError("some of its pages are missing, or lie in a file that is")
    values = [_decoded(page) for page in pages]
    return (values[0] if len(values) == 1 else np.concatenate(values))[skipped : skipped + count]


def _decoded(page: Any) -> np.ndarray:
    ends = map(operator.add, page.dataoffsets, page.databytecounts)
    try:
        return page.asarray().ravel()
    except Exception as error:
        if max(ends, default=0) > page.parent.filehandle.size:
            raise EOFError from error
        raise
