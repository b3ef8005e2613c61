"""The pages of a Zarr array, which any process that sees its folder can read in part."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from torchpd.io.header import PAGE, Header
from torchpd.io.stack import Stack

Places = slice | np.ndarray

# Pages that share their chunks are read together, up to so many bytes.
_AT_ONCE = 2**26


@dataclass(frozen=True)
class Pages:
    """`axes` names those of the array, as in `Header`."""

    folder: Path
    axes: str

    def open(self, mode: Any = "r") -> Any:
        """Return the array. Opening it anew shows whether this process can see it."""
        if not self.folder.is_dir():
            raise ValueError(f"{self.folder} is gone, or is on a disk that a worker does not have")
        return zarr.open_array(self.folder, mode=mode)

    def __call__(self, numbers: list[int], rows: Places, columns: Places) -> np.ndarray:
        """Return these rows and columns of these pages, as `(pages, H, W, samples)`."""
        array, inner = self.open(), {"Y": rows, "X": columns, "S": slice(None)}
        outer = [k for k, axis in enumerate(self.axes) if axis not in PAGE]
        wanted = np.unravel_index(numbers, [array.shape[k] for k in outer]) if outer else ()
        index: list[Any] = [inner.get(axis) for axis in self.axes]
        for k, places in zip(outer, wanted, strict=True):
            index[k] = slice(places.min(), places.max() + 1)
        order = sorted(range(len(self.axes)), key=lambda k: PAGE.find(self.axes[k]))
        block = array.oindex[tuple(index)].transpose(order)
        block = block[tuple(x - x.min() for x in wanted)] if outer else block[None]
        block = block.astype(block.dtype.newbyteorder("="), copy=False)
        return block if "S" in self.axes else block[..., None]

    def stack(self, header: Header) -> Stack:
        """Return them as a stack."""
        chunks = [n for n, k in zip(self.open().chunks, self.axes, strict=True) if k not in PAGE]
        size = math.prod(header.size) * header.samples * header.dtype.itemsize
        depth = max(min(chunks[-1] if chunks else 1, _AT_ONCE // size), 1)
        length = header.page_shape[-1] if chunks else 1

        @functools.lru_cache(1)
        def run(first: int) -> np.ndarray:
            stop = min(first + depth, first - first % length + length)
            return self([*range(first, stop)], slice(None), slice(None))

        return Stack(header, lambda k: run(k - k % length % depth)[k % length % depth], self)
