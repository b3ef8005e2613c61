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
from torchpd.fusion.kernel import Access, Index, Kernel, Stage

# Up to this many rows at once and this many instructions, the copies cost more than they save.
_CROWD, _LONG = 48, 300
# Without AVX-512, LLVM spells a masked access to flags out lane by lane, which is slow to compile.
_MOST_FLAG_ROWS = 0


class Row(NamedTuple):
    first: Access
    #: Its length, less the size of the last loop.
    growth: int
    is_written: bool


class Copy(NamedTuple):
    is_written: bool
    is_needed: Value
    row: Value
    tray: Value
    size: Value


def row_start(access: Access, columns: int) -> Access:
    """The first entry of the row along which it walks."""
    indices = (Index(None, 0) if index.loop == columns else index for index in access.indices)
    return Access(access.buffer, tuple(indices))


def trayed_rows(kernel: Kernel, stage: Stage) -> list[Row] | None:
    """None if the stage works without trays."""
    columns = kernel.outer + kernel.inner - 1
    rows = {
        Row(row_start(access, columns), access.indices[-1].growth, op == "store"): None
        for op in ("load", "store")
        for access in stage.accesses(op)
        if kernel.buffers[access.buffer].role != "temporary"
        and access.indices
        and access.indices[-1].loop == columns
    }
    flags = sum(kernel.buffers[row.first.buffer].dtype == "i1" for row in rows)
    is_worthwhile = flags > _MOST_FLAG_ROWS or len(rows) > _CROWD or len(stage.code) > _LONG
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
