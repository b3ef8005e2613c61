"""Middlebury's flow format: `PIEH`, width, height, then little-endian float32 pairs by row."""

from __future__ import annotations

import struct
from pathlib import Path

import numpy as np

from torchpd.io.files import MAX_PIXELS, FileError, check_size, naming, whole_or_nothing

_HEADER = struct.Struct("<4sII")


def read_flow(path: Path, max_pixels: int = MAX_PIXELS) -> np.ndarray:
    """`(H, W, 2)`, with NaN where the file marks the flow as unknown."""
    with naming(path), path.open("rb") as file:
        tag, width, height = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size))
        if tag != b"PIEH":
            raise FileError(path, "not a Middlebury .flo file")
        check_size(width * height, max_pixels)
        values = np.fromfile(file, "<f4", 2 * width * height)
    if values.size < 2 * width * height:
        raise FileError(path, "the file is truncated")
    return np.where(np.abs(values) > 1e9, np.nan, values).reshape(height, width, 2)


def write_flow(path: Path, flow: np.ndarray) -> None:
    with whole_or_nothing(path) as draft:
        header = _HEADER.pack(b"PIEH", flow.shape[1], flow.shape[0])
        draft.write_bytes(header + flow.astype("<f4").tobytes())
