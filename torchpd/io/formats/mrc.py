"""MRC: volumes, stacks of images, and stacks of volumes."""

from __future__ import annotations

import gzip
import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

import mrcfile
import numpy as np
from mrcfile import utils

from torchpd.io.files import check_size
from torchpd.io.formats import Request, require
from torchpd.io.header import Header, known_sizes
from torchpd.io.stack import Source, Stack

# Bytes are widened to 16 bits, as MRC's own have a sign.
_DTYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32")
_STARTS = ("nxstart", "nystart", "nzstart")
_KEPT = (
    *_STARTS,
    *("mx", "my", "mz", "cella", "cellb", "origin"),
    *("mapc", "mapr", "maps", "ispg", "exttyp", "nlabl", "label"),
)
_ANGSTROM = 1e-4
# In `extra2`, the two numbers that say how the extension is laid out.
_LAYOUT = slice(16, 20)
_IMOD_STAMP, _IMOD_OFFSET = b"IMOD", 152


class _Origin(NamedTuple):
    shape: tuple[int, ...]
    fields: Any
    extension: Any


def read(request: Request) -> tuple[Header, Source]:
    # Many microscopes write files with harmless faults in the header.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(request.path, header_only=True, permissive=True) as opened,
    ):
        fields, extension = opened.header.copy(), opened.extended_header
    dtype, shape = utils.data_dtype_from_header(fields), utils.data_shape_from_header(fields)
    shape, start = tuple(map(int, shape)), fields.nbytes + int(fields.nsymbt)
    end = start + dtype.itemsize * math.prod(shape)
    file: IO[bytes] = request.resources.enter_context(request.path.open("rb"))
    if request.is_zipped and min(shape) > 0:
        check_size(math.prod(shape), request.max_pixels)
        packed = gzip.GzipFile(fileobj=file)
        file = request.resources.enter_context(TemporaryFile())  # noqa: SIM115
        while file.tell() < end and (part := packed.read(min(end - file.tell(), 2**24))):
            file.write(part)
    if min(shape) < 0 or end > file.seek(0, os.SEEK_END):
        raise ValueError("the file is truncated, or is no MRC file")
    # IMOD's bytes have no sign unless its first flag says so.
    stamp = fields.tobytes()[_IMOD_OFFSET : _IMOD_OFFSET + 5]
    if dtype == np.int8 and stamp[:4] == _IMOD_STAMP and not stamp[4] & 1:
        dtype = np.dtype(np.uint8)

    def source(index: tuple[int, ...]) -> np.ndarray:
        return np.array(np.memmap(file, dtype, "r", start, shape)[index])

    axes = ("TZYX" if fields.ispg else "QYX")[-len(shape) :]
    origin = _Origin(shape, fields, extension)
    header = Header(axes, shape, dtype, is_volume=True, voxel=_voxel(fields), native=origin)
    header = replace(header, instrument="MRC")
    is_placed = fields.nsymbt or any(fields.origin.item()) or any(fields[k] for k in _STARTS)
    return replace(header, own=("mrc", "origin or tilt angles") if is_placed else None), source


def _voxel(fields: Any) -> dict[str, float]:
    counts = (fields.mx, fields.my, fields.mz)
    along = [
        _ANGSTROM * x / max(int(n), 1) for x, n in zip(fields.cella.item(), counts, strict=True)
    ]
    order = [int(fields[key]) - 1 for key in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    return known_sizes({axis: along[k] for axis, k in zip("XYZ", order, strict=True)})


def check(header: Header, target: Path) -> None:
    require(header, _DTYPES, most_axes=2)
    if len(_shape(header)) == 4 and header.page_axes[-1] in "TC":
        raise ValueError(f"MRC holds whole volumes, but the axes are {header.axes}; use .tif")


def write(draft: Path, stack: Stack, target: Path) -> None:
    header, shape = stack.header, _shape(stack.header)
    origin = header.native if isinstance(header.native, _Origin) else None
    mode = utils.mode_from_dtype(header.dtype)
    with mrcfile.new_mmap(
        draft, shape, mode, overwrite=True, extended_header=origin.extension if origin else None
    ) as file:
        fields = file.header
        if origin and origin.shape[:-2] == shape[:-2]:
            for key in _KEPT:
                fields[key] = origin.fields[key]
            fields.extra2 = _with_layout(fields.extra2.tobytes(), origin.fields)
            if header.zoom != 1:
                _refine_grid(fields, header.zoom)
        else:
            if len(shape) == 3 and ("Z" not in header.axes or target.suffix.lower() == ".mrcs"):
                file.set_image_stack()
            file.voxel_size = tuple(header.micrometres.get(axis, 0) / _ANGSTROM for axis in "XYZ")
        pages = map(stack.page, range(header.pages))
        fields.dmin, fields.dmax, fields.dmean, fields.rms = _statistics(pages)
        start, dtype = fields.nbytes + int(fields.nsymbt), file.data.dtype
    # Through the map, all that was written would stay in memory.
    with draft.open("r+b") as plain:
        plain.seek(start)
        for number in range(header.pages):
            plain.write(stack.page(number).astype(dtype).tobytes())


def _with_layout(extra: bytes, given: Any) -> bytes:
    numbers = np.frombuffer(given.extra2.tobytes()[_LAYOUT], given.nx.dtype.byteorder + "i2")
    return extra[: _LAYOUT.start] + numbers.astype("=i2").tobytes() + extra[_LAYOUT.stop :]


def _refine_grid(fields: Any, zoom: float) -> None:
    """The origin is the middle of the first voxel. Where it is zero, the starts place that."""
    axes = ["xyz"[int(fields[key]) - 1] for key in ("mapc", "mapr", "maps")]
    counts = {axis: max(int(fields[f"m{axis}"]), 1) for axis in axes}
    if not any(fields.origin.item()):
        for axis, start in zip(axes, _STARTS, strict=True):
            fields.origin[axis] = int(fields[start]) * fields.cella[axis] / counts[axis]
    for axis, start in zip(axes[:2], _STARTS, strict=False):
        fields.origin[axis] += (1 / zoom - 1) / 2 * fields.cella[axis] / counts[axis]
        # The cell holds whole voxels, so it gives way.
        fields[f"m{axis}"] = round(samples := counts[axis] * zoom)
        fields.cella[axis] *= round(samples) / samples
        fields[start] = round(int(fields[start]) * zoom)


def _statistics(pages: Iterable[np.ndarray]) -> tuple[float, ...]:
    floats = (page.astype(float) for page in pages)
    low, high, mean, variance = np.transpose(
        [(x.min(), x.max(), x.mean(), x.var()) for x in floats]
    )
    return low.min(), high.max(), mean.mean(), math.sqrt(variance.mean() + mean.var())


def _shape(header: Header) -> tuple[int, ...]:
    return (*(n for n in header.page_shape if n > 1), *header.size)
