"""Opens the finest level of an OME-Zarr image."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import ngff_zarr
import zarr

from torchpd.io.formats import Request
from torchpd.io.formats.zarr.pages import Pages
from torchpd.io.header import Header, known_sizes
from torchpd.io.units import MICROMETRES

_BY_TYPE = {"time": "T", "channel": "C"}


class Origin(NamedTuple):
    """The image as ngff-zarr has read it, and the names that its axes were given."""

    multiscales: Any
    folder: Path
    axes: str
    version: str


def read(request: Request) -> tuple[Header, Pages]:
    folder, stated = _image_in(request.path.resolve())
    multiscales: Any = ngff_zarr.from_ome_zarr(str(folder))
    image, metadata = multiscales.images[0], multiscales.metadata
    axes = "".join(
        _BY_TYPE.get(x.type) or (x.name.upper() if x.name.upper() in "TCZYX" else "Q")
        for x in metadata.coordinateSystems[0].axes
    )
    names = dict(zip(axes, image.dims, strict=True))
    if request.wants_colour and "C" in axes and image.data.shape[axes.index("C")] == 3:
        axes = axes.replace("C", "S")
    units = {k: (image.axes_units or {}).get(names[k]) for k in "ZYX" if k in names}
    factors = {k: MICROMETRES.get(str(unit).lower()) for k, unit in units.items()}
    has_unit = all(factors.values())
    shared = next(
        (x.scale for x in metadata.coordinateTransformations or () if x.type == "scale"), None
    )
    voxel = {
        k: image.scale[names[k]]
        * (shared[axes.index(k)] if shared else 1)
        * ((has_unit and x) or 1)
        for k, x in factors.items()
    }
    version = stated.get("version") or stated["multiscales"][0].get("version")
    header = Header(
        axes,
        image.data.shape,
        image.data.dtype,
        "rgb" if "S" in axes else "grey",
        is_volume=True,
        voxel=known_sizes(voxel),
        has_unit=has_unit,
        channels=[x.label or "" for x in metadata.omero.channels] if metadata.omero else (),
        instrument="OME-Zarr",
        native=Origin(multiscales, folder, axes, str(version)),
        own=("zarr", "place on the stage") if any(image.translation.values()) else None,
        zarr_version="0.4" if str(version) <= "0.4" else "0.5",
    )
    return header, Pages(folder / metadata.datasets[0].path, axes)


def _image_in(folder: Path) -> tuple[Path, dict[str, Any]]:
    """Return the image's group and its OME entries. A converter's wrapper of one is opened."""
    group = zarr.open(folder, mode="r")
    stated: Any = dict(group.attrs)
    stated = stated.get("ome", stated)
    if "multiscales" in stated:
        return folder, stated
    if "bioformats2raw.layout" in stated and "plate" not in stated and not (folder / "1").exists():
        return _image_in(folder / "0")
    if {"bioformats2raw.layout", "plate", "well"} & set(stated):
        raise ValueError("it holds several images; give the folder of one of them")
    raise ValueError("it is Zarr, but has no OME metadata that names its axes")
