"""The tags that place a TIFF on the earth, and GDAL's, which calibrate it."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchpd.io.files import tell
from torchpd.io.header import Header
from torchpd.io.levels import holds

Tags = dict[int, tuple[Any, Any]]

_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _CAMERA = 33550, 33922, 34264, 34735, 50844
_OF_PLACES = (_SCALE, _TIEPOINTS, _MATRIX, _KEYS, 34736, 34737, _CAMERA)
_CALIBRATION, _NODATA = 42112, 42113
# The key that says whether whole coordinates lie at a pixel's middle, and not at its corner.
_PIXEL_IS_POINT = [1025, 0, 1, 2]


def of_page(page: Any) -> Tags:
    tags = filter(None, map(page.tags.get, (*_OF_PLACES, _CALIBRATION, _NODATA)))
    return {tag.code: (tag.dtype, tag.value) for tag in tags}


def nodata(tags: Tags, dtype: np.dtype) -> float | None:
    """Return GDAL's value for a missing pixel, if the type can hold it."""
    if _NODATA not in tags:
        return None
    value = float(tags[_NODATA][1])
    return value if dtype.kind == "f" or (holds(dtype, value, value) and value % 1 == 0) else None


def extra_tags(tags: Tags, header: Header) -> list[Any]:
    """As tifffile takes them, for the header's pixels."""
    values = {k: x for k, (_, x) in tags.items() if header.keeps_values or k in _OF_PLACES}
    if not header.keeps_values and header.nodata is not None:
        values[_NODATA] = f"{header.nodata:.17g}"
    if header.zoom != 1:
        _refine(values, header.zoom)
    values = {
        k: x.encode() if isinstance(x, str) else np.ravel(x).tolist() for k, x in values.items()
    }
    return [
        (k, tags[k][0], 0 if isinstance(x, bytes) else len(x), x, True) for k, x in values.items()
    ]


def _refine(values: dict[int, Any], zoom: float) -> None:
    is_point = _PIXEL_IS_POINT in np.reshape(values.get(_KEYS, ()), (-1, 4)).tolist()
    # From the finer pixels' coordinates to the file's.
    coarser = np.diag([1 / zoom, 1 / zoom, 1, 1])
    coarser[:2, 3] = is_point * (1 / zoom - 1) / 2
    if _SCALE in values:
        values[_SCALE] = np.divide(values[_SCALE], (zoom, zoom, 1))
    if _TIEPOINTS in values:
        values[_TIEPOINTS] = points = np.array(values[_TIEPOINTS], float).reshape(-1, 6)
        points[:, :2] = (points[:, :2] - coarser[:2, 3]) * zoom
    if _MATRIX in values:
        values[_MATRIX] = np.reshape(values[_MATRIX], (4, 4)) @ coarser
    if values.pop(_CAMERA, None) is not None:
        tell("its RPC camera model is left out, as it speaks of the old pixels")
