"""What `--save-kernel` writes. `--kernel` reads it again."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from torchpd.cli.blurs import stacked
from torchpd.cli.plans import Plan
from torchpd.io.files import FileError, StrictFile, suffix_of, whole_or_nothing
from torchpd.io.header import Header
from torchpd.io.stack import Stack
from torchpd.io.writing import check_format, write_stack

_SEPARATORS = {".txt": " ", ".csv": ","}
# These formats hold no floats, so the highest tap becomes white.
_INTEGERS = {".png": "u2", ".pgm": "u2", ".jp2": "u2", ".bmp": "u1", ".webp": "u1"}


def check(path: Path, plan: Plan) -> None:
    """Before the solve, when a blind one has no kernels yet."""
    count, depth = _array(plan).shape[:2] if plan.kernels else (len(plan.parts), 1)
    if suffix_of(path) in (".jpg", ".jpeg"):
        raise FileError(path, "JPEG would spoil a kernel; write .png, .tif, .npy or .txt")
    if suffix_of(path) not in (".npy", *_SEPARATORS):
        check_format(path, _header(path, (count, depth, 3, 3)))
    elif suffix_of(path) != ".npy" and count * depth > 1:
        raise FileError(path, "text holds one 2-D kernel; write .tif or .npy")


def write(path: Path, plan: Plan) -> None:
    kernels = _array(plan)
    if suffix_of(path) in (".npy", *_SEPARATORS):
        array = (
            kernels if len(kernels) > 1 else kernels[0] if kernels.shape[1] > 1 else kernels[0, 0]
        )
        with whole_or_nothing(path) as draft, StrictFile(draft) as file:
            if separator := _SEPARATORS.get(suffix_of(path)):
                return np.savetxt(file, array, "%.6e", separator)
            return np.save(file, array)
    header = _header(path, kernels.shape)
    if header.dtype.kind == "u":
        kernels = np.rint(kernels.clip(0) * (np.iinfo(header.dtype).max / kernels.max()))
    pages = kernels.astype(header.dtype).reshape(-1, *header.size, 1)
    return write_stack(path, Stack(header, pages.__getitem__))


def _array(plan: Plan) -> np.ndarray:
    """`(C, D, H, W)`. One that serves all channels is there once."""
    first = plan.kernels[0]
    kernels = stacked([first] if all(k is first for k in plan.kernels) else list(plan.kernels))
    is_volume = len(plan.parts[0].results) > 1
    return kernels.reshape(-1, kernels.shape[-3] if is_volume else 1, *kernels.shape[-2:])


def _header(path: Path, shape: tuple[int, ...]) -> Header:
    axes = {axis: n for axis, n in zip("CZYX", shape, strict=True) if n > 1 or axis in "YX"}
    return Header(
        "".join(axes), tuple(axes.values()), np.dtype(_INTEGERS.get(suffix_of(path), "f4"))
    )
