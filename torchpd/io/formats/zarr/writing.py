"""Writes an OME-Zarr image and its pyramid, block by block."""

from __future__ import annotations

import itertools
import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import ngff_zarr
import numpy as np
import torch
import torch.nn.functional as F
import zarr

from torchpd.io.files import tell
from torchpd.io.formats import require
from torchpd.io.formats.zarr.metadata import ORDER, multiscales_for, names_for, origin_of
from torchpd.io.header import Header
from torchpd.io.levels import rounded
from torchpd.io.stack import Stack

_DTYPES = (*(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")
# A block has about so many values.
_BLOCK = 2**23


def check(header: Header, target: Path) -> None:
    require(header, _DTYPES, [header.colours], 3)
    if "?" in names_for(header):
        raise ValueError(f"OME-Zarr cannot hold the axes {header.axes}; use .tif, or give --axes")
    if (
        (origin := origin_of(header))
        and (origin.folder / "labels").is_dir()
        and not _labels(header)
    ):
        tell("its labels are left out, as they have other pixels or another version")


def write(draft: Path, stack: Stack, target: Path) -> None:
    header, multiscales = stack.header, multiscales_for(stack)
    options: Any = {"metadata_only": True, "consolidate_metadata": False}
    ngff_zarr.to_ome_zarr(draft, multiscales, header.zarr_version, **options)
    finest, *others = (
        zarr.open_array(draft / x.path, mode="r+") for x in multiscales.metadata.datasets
    )
    origin = origin_of(header)
    _fill(
        finest,
        stack,
        origin.axes if origin else "".join(k for k in ORDER if k in names_for(header)),
    )
    levels = zip([finest, *others], multiscales.images, strict=True)
    for (fine, before), (coarse, after) in itertools.pairwise(levels):
        _shrink(fine, coarse, [after.scale.get(k, 1) / before.scale.get(k, 1) for k in after.dims])
    if labels := _labels(header):
        shutil.copytree(labels, draft / "labels")


def _labels(header: Header) -> Path | None:
    """Return the input's folder of label images, if they still fit."""
    origin = origin_of(header)
    if origin is None or header.zoom != 1 or origin.version != header.zarr_version:
        return None
    return origin.folder / "labels" if (origin.folder / "labels").is_dir() else None


def _fill(array: Any, stack: Stack, axes: str) -> None:
    """Write the stack into an array with these axes."""
    header, names = stack.header, names_for(stack.header)
    numbers, outer = np.arange(header.pages).reshape(header.page_shape), len(header.page_shape)
    # A stack without windows would read a whole page for each part of it.
    least = [
        n if axis in "YX" and not stack.windows else 1
        for axis, n in zip(axes, array.shape, strict=True)
    ]
    for index in _blocks(array, least, _BLOCK):
        places = [index[axes.index(name)] for name in names]
        own = np.asarray(numbers[tuple(places[:outer])])
        block = stack.window(own.ravel().tolist(), *places[outer : outer + 2])
        block = block[..., places[-1] if header.samples > 1 else 0]
        array[index] = block.reshape(*own.shape, *block.shape[1:]).transpose(
            [names.index(k) for k in axes]
        )


def _shrink(fine: Any, coarse: Any, zooms: Sequence[float]) -> None:
    """Fill a level with the means of the finer one, whose last pixels repeat where it is short."""
    for index in _blocks(coarse, [1] * coarse.ndim, _BLOCK / math.prod(zooms)):
        ends = [
            (int(x.start * k + 1e-6), math.ceil(x.stop * k - 1e-6))
            for x, k in zip(index, zooms, strict=True)
        ]
        block = fine[
            tuple(slice(min(a, n - 1), b) for (a, b), n in zip(ends, fine.shape, strict=True))
        ]
        short = [(0, b - a - n) for (a, b), n in zip(ends, block.shape, strict=True)]
        block = np.pad(block, short, "edge").astype(np.promote_types(block.dtype, np.float32))
        shape = [x.stop - x.start for x in index]
        volumes = torch.from_numpy(block).reshape(-1, *(1, *block.shape)[-3:])
        means = F.adaptive_avg_pool3d(volumes, (1, *shape)[-3:])  # type: ignore[arg-type]
        coarse[index] = rounded(means.numpy().reshape(shape), coarse.dtype)


def _blocks(array: Any, least: Sequence[int], most: float) -> Iterator[tuple[slice, ...]]:
    """Yield blocks of about `most` values. They hold whole chunks, unless those are too large."""
    sides = [min(max(pair), n) for *pair, n in zip(array.chunks, least, array.shape, strict=True)]
    for axis in range(array.ndim):
        sides[axis] = max(
            min(sides[axis], int(4 * most * sides[axis] / math.prod(sides))), least[axis]
        )
    for axis in reversed(range(array.ndim)):
        sides[axis] = min(sides[axis] * max(int(most / math.prod(sides)), 1), array.shape[axis])
    runs = (
        [slice(k, min(k + side, n)) for k in range(0, n, side)]
        for n, side in zip(array.shape, sides, strict=True)
    )
    return itertools.product(*runs)
