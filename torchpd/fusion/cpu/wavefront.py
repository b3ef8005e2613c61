"""The schedule by which stages, and successive iterations, follow each other down the rows.

A row is one position of the first inner loop: a plane, in a volume. When the front is at row
`r`, stage `s` of iteration `k` computes row `r - lags[s] - k * lag`. What passes between them
lives in rings of a few rows, which stay in the cache. Where rows are short, the front moves on by
several at once, its pace, so that they share the work of finding their buffers.

Each thread takes a band of rows. It also computes the margins of its neighbours' rows that its
own need, so that threads never wait for each other, and their number changes no result.
"""

from __future__ import annotations

from typing import NamedTuple

from torchpd.fusion.kernel import Kernel


class _Read(NamedTuple):
    reader: int
    writer: int
    buffer: int
    offset: int
    #: Whether it reads the iteration before.
    is_carried: bool


class Wavefront:
    def __init__(self, kernel: Kernel) -> None:
        reads, count = _reads(kernel), len(kernel.stages)
        within = [read for read in reads if not read.is_carried]
        carried = [read for read in reads if read.is_carried]
        self.lags = [0] * count
        for reader, writer, _, offset, _ in within:
            self.lags[reader] = max(self.lags[reader], self.lags[writer] + offset)
        self.lag = max(
            [0, *(self.lags[r.writer] + r.offset - self.lags[r.reader] for r in carried)]
        )
        #: The margins of each stage, and what each later iteration adds to them.
        self.above, self.more_above = _margins(within, carried, count, -1)
        self.below, self.more_below = _margins(within, carried, count, 1)

        ringed = [k for k, buffer in enumerate(kernel.buffers) if buffer.role == "temporary"]
        #: For each ring, by how many rows its last reader is behind its writer.
        self.ages = dict.fromkeys((*ringed, *(output for output, _ in kernel.feeds)), 0)
        for reader, writer, buffer, offset, is_carried in reads:
            if buffer in self.ages:
                age = self.lags[reader] + self.lag * is_carried - self.lags[writer] - offset
                self.ages[buffer] = max(self.ages[buffer], age)

    def depth(self, ring: int, pace: int) -> int:
        """Its number of rows: a power of two."""
        return 1 << (self.ages[ring] + pace - 1).bit_length()


def _reads(kernel: Kernel) -> list[_Read]:
    stages = list(enumerate(kernel.stages))
    writers = {access.buffer: k for k, stage in stages for access in stage.accesses("store")}
    replaced = {source: output for output, source in kernel.feeds}
    reads = []
    for reader, stage in stages:
        for buffer, indices in stage.accesses("load"):
            written = replaced.get(buffer, buffer)
            rows = [i.offset for i in indices if i.loop == kernel.outer and kernel.inner > 1]
            if written in writers:
                reads.append(
                    _Read(reader, writers[written], written, sum(rows), buffer in replaced)
                )
    return list(dict.fromkeys(reads))


def _margins(
    within: list[_Read], carried: list[_Read], stages: int, side: int
) -> tuple[list[int], int]:
    margins = [0] * stages
    for reader, writer, _, offset, _ in reversed(within):
        margins[writer] = max(margins[writer], margins[reader] + side * offset)
    more = (margins[r.reader] + side * r.offset - margins[r.writer] for r in carried)
    return margins, max([0, *more])
