"""NumPy's arrays, whose axes follow from their shape."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from torchpd.io.formats import Request
from torchpd.io.header import Header
from torchpd.io.stack import Source, Stack

_MOST_SAMPLES = 4


def read(request: Request) -> tuple[Header, Source]:
    def mapped() -> np.ndarray:
        try:
            return np.load(request.path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if re.search("greater than file size|EOF", str(error)):
                raise EOFError from error
            raise

    shape, dtype = mapped().shape, mapped().dtype
    if len(shape) < 2:
        raise ValueError(f"shape {shape} is not (H, W), (H, W, C) or (D, H, W)")
    has_samples = len(shape) == 4 or (len(shape) > 2 and shape[-1] <= _MOST_SAMPLES)
    page = "YXS" if has_samples else "YX"
    count = len(shape) - len(page)
    axes = ("Z" if count == 1 else "Q" * count) + page
    colour = "rgb" if has_samples and shape[-1] == 3 else "grey"
    # A map that stayed open would keep all that was read in memory.
    return Header(axes, shape, dtype, colour, is_volume=True), lambda i: np.array(mapped()[i])


def check(header: Header, target: Path) -> None:
    """It holds everything."""


def write(draft: Path, stack: Stack, target: Path) -> None:
    header = stack.header
    layout = header.paged() if header.axes.endswith("SYX") else header
    form = {"descr": layout.dtype.str, "fortran_order": False, "shape": tuple(layout.shape)}
    with draft.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, form)
        for block in stack.blocks(layout):
            file.write(block.data)
