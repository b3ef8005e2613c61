"""Rows that a stage copies to scratch memory before it reads them, or from there once written.

Planes that lie a large power of two apart fall into the same sets of the caches. A stage that
walks along many of them at once would evict each line before it is done with it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torchpd.fusion.graph import Node
from torchpd.fusion.kernel import Index, Kernel, Stage

# Up to this many rows at once, the copies cost more than they save.
_CROWD = 48
# Addresses that differ by a multiple of this share a set of the first cache.
_PERIOD = 4096


class Row(NamedTuple):
    buffer: int
    #: Of its first entry.
    indices: tuple[Index, ...]
    #: Its length, less the size of the last loop.
    growth: int
    is_written: bool


def crowded_rows(kernel: Kernel, stage: Stage) -> list[Row]:
    """Each gets a tray. A kernel that repeats itself works in its rings instead."""
    if kernel.inner < 2 or kernel.feeds:
        return []
    columns = kernel.outer + kernel.inner - 1
    rows = {
        Row(buffer, (*indices[:-1], Index(None, 0)), indices[-1].growth, op == "store"): None
        for op in ("load", "store")
        for buffer, indices in stage.accesses(op)
        if kernel.buffers[buffer].role == ("input" if op == "load" else "output")
        if indices and indices[-1].loop == columns
    }
    return list(rows) if len(rows) > _CROWD else []


def tray_bytes(tensors: list[Node], inner: int) -> int:
    """What holds a row of any of them, or zero if their planes do not collide."""
    if all(math.prod(x.shape[-inner:]) * x.dtype.itemsize % _PERIOD for x in tensors):
        return 0
    return max(x.shape[-1] * x.dtype.itemsize for x in tensors)
