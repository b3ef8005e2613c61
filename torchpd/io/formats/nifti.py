"""NIfTI-1 and -2 in one file. Its first axis runs fastest, so the axes are nibabel's, reversed."""

from __future__ import annotations

import gzip
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torchpd.io.formats import Request, require
from torchpd.io.header import Header, known_sizes
from torchpd.io.stack import Source, Stack

_AXES = "XYZTCQQ"
_DTYPES = (*(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")
# Nearly all files that name no unit mean millimetres.
_MICROMETRES = {"meter": 1e6, "mm": 1e3, "micron": 1.0, "unknown": 1e3}


def read(request: Request) -> tuple[Header, Source]:
    file = request.resources.enter_context(
        (gzip.open if request.is_zipped else open)(request.path, "rb")
    )
    kind = nibabel.Nifti2Image if file.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
    file.seek(0)
    image: Any = kind.from_stream(file)
    stored, fields = image.dataobj, image.header
    end = stored.offset + stored.dtype.itemsize * math.prod(image.shape)
    if not request.is_zipped and end > request.path.stat().st_size:
        raise EOFError
    is_scaled = (stored.slope, stored.inter) != (1, 0)
    dtype = np.promote_types(stored.dtype, np.float32) if is_scaled else stored.dtype
    unit = _MICROMETRES[fields.get_xyzt_units()[0]]
    voxel = known_sizes({k: unit * x for k, x in zip("XYZ", fields.get_zooms(), strict=False)})
    axes = _AXES[: len(image.shape)][::-1]
    header = Header(axes, image.shape[::-1], dtype, is_volume=True, voxel=voxel, native=fields)
    header = replace(header, instrument="NIfTI")
    if fields.get_best_affine()[:3, 3].any() and (fields["sform_code"] or fields["qform_code"]):
        header = replace(header, own=("nifti", "place in the scanner"))
    return header, lambda index: stored[(..., *reversed(index))].T


def check(header: Header, target: Path) -> None:
    require(header, _DTYPES, most_axes=3)


def write(draft: Path, stack: Stack, target: Path) -> None:
    layout = stack.header.paged()
    if isinstance(layout.native, nibabel.Nifti1Header):
        fields, pages = layout.native.copy(), np.arange(layout.pages)
        fields.set_data_shape(layout.shape[::-1])
        if layout.zoom != 1:
            _refine_affines(fields, layout.zoom)
    else:
        pages = _places(layout)
        fields = _new_fields(layout, (*layout.size[::-1], *pages.shape[::-1]))
    fields.set_data_dtype(layout.dtype)
    fields.set_slope_inter(1, 0)
    if not layout.keeps_values:
        fields["cal_min"] = fields["cal_max"] = 0
    fields.set_data_offset(0)
    with draft.open("wb") as file:
        fields.write_to(file)
        file.seek(fields.get_data_offset())
        for number in pages.flat:
            file.write(stack.page(int(number)).astype(fields.get_data_dtype()).tobytes())


def _places(header: Header) -> np.ndarray:
    """The numbers of the pages, along channels, time and depth as far as there are any."""
    axes = [k for k, n in zip(header.page_axes, header.page_shape, strict=True) if n > 1]
    numbers = np.arange(header.pages).reshape([n for n in header.page_shape if n > 1])
    free = [axis for axis in "CTZ" if axis not in axes]
    axes = [axis if axis in "CTZ" else free.pop() for axis in reversed(axes)][::-1]
    wanted = "CTZ"[min(map("CTZ".index, axes), default=3) :]
    axes += [axis for axis in wanted if axis not in axes]
    numbers = numbers.reshape(numbers.shape + (1,) * (len(axes) - numbers.ndim))
    return numbers.transpose([axes.index(axis) for axis in wanted])


def _new_fields(header: Header, shape: tuple[int, ...]) -> Any:
    fields: Any = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)()
    fields.set_data_shape(shape)
    if sizes := header.micrometres:
        affine = np.diag([*(sizes.get(axis, min(sizes.values())) for axis in "XYZ"), 1])
        fields.set_xyzt_units("micron")
        fields.set_qform(affine, "aligned")
        fields.set_sform(affine, "aligned")
    return fields


def _refine_affines(fields: Any, zoom: float) -> None:
    """So that the field of view keeps its place."""
    finer = np.diag([1 / zoom, 1 / zoom, 1, 1])
    finer[:2, 3] = (1 / zoom - 1) / 2
    fields.set_sform(fields.get_sform() @ finer, int(fields["sform_code"]))
    fields.set_qform(fields.get_qform() @ finer, int(fields["qform_code"]))
