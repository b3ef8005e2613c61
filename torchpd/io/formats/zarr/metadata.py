"""The axes, levels and channels of an OME-Zarr image that is to be written."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import dask.array as da
import ngff_zarr
import numpy as np

from torchpd.io.formats.zarr.reading import Origin
from torchpd.io.header import UNNAMED, Header
from torchpd.io.stack import Stack

ORDER = "TCZYX"
# A new pyramid ends at this side, and has chunks of these.
_COARSEST, _CHUNKS = 256, {"Z": 32, "Y": 256, "X": 256}
# A channel's range for display is found in the middle of so many pixels a side.
_SHOWN = 1024
_COLOURS = "FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00"


def names_for(header: Header) -> str:
    """Return a letter of `ORDER` for each axis of `header.paged()`, or else a question mark."""
    axes = header.paged().axes
    axes = axes if "C" in axes else axes.replace("S", "C")
    free = [axis for axis in "CTZ" if axis not in axes]
    named = [free.pop() if axis in UNNAMED and free else axis for axis in reversed(axes)]
    return "".join(axis if axis in ORDER else "?" for axis in reversed(named))


def origin_of(header: Header) -> Origin | None:
    """Return the image's own metadata, if that still describes its axes."""
    origin = header.native
    is_own = isinstance(origin, Origin) and origin.axes == header.axes
    return origin if is_own and set(names_for(header)) == set(origin.axes) else None


def multiscales_for(stack: Stack) -> Any:
    """Return them with empty arrays. They are the input's own, if it was OME-Zarr."""
    header = stack.header
    origin = origin_of(header)
    found = _refitted(origin, header) if origin else _new(header)
    if not (origin and header.keeps_values) and (header.channels or header.samples > 1):
        found.metadata.omero = _channels(stack)
    return found


def _refitted(origin: Origin, header: Header) -> Any:
    given, zoom = origin.multiscales, header.zoom
    metadata, images = copy.deepcopy(given.metadata), []
    is_zoomed = [axis in "YX" for axis in origin.axes]
    for image, dataset in zip(given.images, metadata.datasets, strict=True):
        sides = zip(image.data.shape, header.shape, given.images[0].data.shape, strict=True)
        shape = [max(n * new // old, 1) for n, new, old in sides]
        images.append(
            replace(image, data=da.empty(shape, dtype=header.dtype, chunks=image.data.chunksize))
        )
        steps = {
            x.type: x
            for y in dataset.coordinateTransformations
            for x in getattr(y, "transformations", [y])
        }
        for k in np.flatnonzero(is_zoomed) if zoom != 1 else ():
            before = steps["scale"].scale[k]
            steps["scale"].scale[k] = before / zoom
            if "translation" in steps:
                steps["translation"].translation[k] += (before / zoom - before) / 2
    return ngff_zarr.NgffMultiscales(images, metadata, root_attributes=given.root_attributes)


def _new(header: Header) -> Any:
    lengths = dict(zip(names_for(header), header.paged().shape, strict=True))
    axes = [axis for axis in ORDER if axis in lengths]
    spatial, dims = [axis for axis in axes if axis in "ZYX"], [axis.lower() for axis in axes]
    sizes = {axis: header.voxel.get(axis, header.voxel.get("X", 1.0)) for axis in spatial}
    data = da.empty([lengths[axis] for axis in axes], dtype=header.dtype)
    units: Any = {axis.lower(): "micrometer" for axis in spatial} if header.micrometres else None
    scale = {axis.lower(): size for axis, size in sizes.items()}
    image = ngff_zarr.NgffImage(data, dims, scale, dict.fromkeys(scale, 0.0), axes_units=units)

    levels, zoom = [], 2
    while max(header.size) / zoom >= _COARSEST and min(header.size) >= zoom:
        # The depth is halved only where its voxels would be the finer ones.
        deep = 2 ** int(np.log2(max(zoom * sizes["X"] / sizes.get("Z", np.inf), 1)))
        deep = min(deep, zoom, 2 ** int(np.log2(lengths.get("Z", 1))))
        levels.append({axis.lower(): deep if axis == "Z" else zoom for axis in spatial})
        zoom *= 2
    chunks = {axis.lower(): min(_CHUNKS.get(axis, 1), lengths[axis]) for axis in axes}
    return ngff_zarr.to_multiscales(
        image, levels, ngff_zarr.Methods.DASK_BIN_SHRINK, chunks, cache=False
    )


def _channels(stack: Stack) -> Any:
    """Return each channel's name, with a colour and a range for display."""
    header, found = stack.header, []
    count = max(header.length("C"), header.samples)
    middle = [slice(max(n - _SHOWN, 0) // 2, (n + _SHOWN) // 2) for n in header.size]
    for k in range(count):
        place = [
            k if axis == "C" else n // 2
            for axis, n in zip(header.page_axes, header.page_shape, strict=True)
        ]
        number = int(np.ravel_multi_index(place, header.page_shape)) if place else 0
        values = stack.window([number], *middle)[..., k % header.samples]
        low, high = np.percentile(
            np.nan_to_num(values.astype(float), posinf=0, neginf=0), [0, 100]
        ).tolist()
        name = header.channels[k] if len(header.channels) == count else None
        colour = _COLOURS[k % len(_COLOURS)] if count > 1 else "FFFFFF"
        found.append(
            ngff_zarr.OmeroChannel(colour, ngff_zarr.OmeroWindow(low, high, low, high), name)
        )
    return ngff_zarr.Omero(found)
