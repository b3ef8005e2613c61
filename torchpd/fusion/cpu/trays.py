"""Rows that a stage copies to scratch memory before it reads them, or from there once written.

A vector may reach past the ends of a tray, so a long stage needs no second body with masks, and
compiles in half the time. Trays also keep apart planes that lie a large power of two apart: a
stage that walks along many of those at once would evict each line before it is done with it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torchpd.fusion.cpu.ir import Function, Value
from torchpd.fusion.kernel import Index, Kernel, Stage

# Up to this many rows at once and this many instructions, the copies cost more than they save.
_CROWD, _LONG = 48, 300


class Row(NamedTuple):
    buffer: int
    #: Of its first entry.
    indices: tuple[Index, ...]
    #: Its length, less the size of the last loop.
    growth: int
    is_written: bool


class Copy(NamedTuple):
    is_written: bool
    is_needed: Value
    row: Value
    tray: Value
    size: Value


def trayed_rows(kernel: Kernel, stage: Stage) -> list[Row] | None:
    """None if the stage works without trays."""
    columns = kernel.outer + kernel.inner - 1
    rows = {
        Row(buffer, (*indices[:-1], Index(None, 0)), indices[-1].growth, op == "store"): None
        for op in ("load", "store")
        for buffer, indices in stage.accesses(op)
        if kernel.buffers[buffer].role != "temporary" and indices and indices[-1].loop == columns
    }
    is_worthwhile = len(rows) > _CROWD or len(stage.code) > _LONG
    return list(rows) if kernel.inner > 1 and is_worthwhile else None


@contextmanager
def served(f: Function, copies: list[Copy]) -> Iterator[None]:
    """Fills the trays that are read, and afterwards empties those that were written."""
    groups: dict[tuple[bool, Value], list[Copy]] = defaultdict(list)
    for copy in copies:
        groups[copy.is_written, copy.is_needed].append(copy)

    def move(outwards: bool) -> None:
        for (is_written, is_needed), group in groups.items():
            if is_written == outwards:
                with f.only_if(is_needed):
                    for *_, row, tray, size in group:
                        f.copy(*((row, tray) if outwards else (tray, row)), size)

    move(outwards=False)
    yield
    move(outwards=True)
