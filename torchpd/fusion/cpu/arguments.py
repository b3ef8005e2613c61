"""The array of 64-bit words through which a launch speaks to its kernel."""

from __future__ import annotations

import functools

from torchpd.fusion.cpu.trays import trayed_rows
from torchpd.fusion.cpu.wavefront import Wavefront
from torchpd.fusion.kernel import Access, Kernel, Stage

# Two counters from which the threads draw, then the settings of the launch.
NEXT_TASK, NEXT_THREAD, TASKS, BANDS, ITERATIONS, PACE = range(6)
# Scratch memory: the rings by thread and iteration, and each task's share of the totals.
RINGS, THREAD_BYTES, ITERATION_BYTES, PARTIALS = range(6, 10)
# A thread's trays follow its rings.
TRAY_BYTES, SIZES = range(10, 12)


class Arguments:
    """After the sizes come the numbers, then an address and strides for each tensor and ring.

    A ring's address counts from the start of its iteration's rings. After its strides comes the
    mask that wraps its rows around.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.wavefront = Wavefront(kernel)
        self.trays = [trayed_rows(kernel, stage) for stage in kernel.stages]
        self.numbers = SIZES + kernel.outer + kernel.inner
        self.length = self.numbers + kernel.numbers
        self.tensors: dict[int, int] = {}
        self.rings: dict[int, int] = {}
        for position, (role, _, ndim) in enumerate(kernel.buffers):
            for table, has_one in (
                (self.tensors, role != "temporary"),
                (self.rings, position in self.wavefront.ages),
            ):
                if has_one:
                    table[position] = self.length
                    self.length += 1 + ndim + (table is self.rings)
        #: What the kernel accumulates, in the order of a task's partial results.
        self.totals: dict[Access, str] = {
            access: op
            for stage in kernel.stages
            for op in ("sum", "amax")
            for access in stage.accesses(op)
        }
        #: By the first word of an input, the axis along which vectors read it.
        self.vector_axes: dict[int, int] = {}
        #: For each buffer that is written, the loop of each axis.
        self.stored_along: dict[int, list[int | None]] = {}
        #: A bound on the entries by which a stage reads past the ends of a row.
        self.overreach = 0
        for stage in kernel.stages:
            for buffer, indices in stage.accesses("store"):
                self.stored_along[buffer] = [index.loop for index in indices]
            if kernel.inner:
                self._note_vectors(kernel, stage)

    def _note_vectors(self, kernel: Kernel, stage: Stage) -> None:
        columns = kernel.outer + kernel.inner - 1
        for buffer, indices in stage.accesses("load"):
            for axis, (loop, offset, growth) in enumerate(indices):
                if loop != columns:
                    continue
                reach = abs(offset) + abs(growth - stage.growths[columns])
                self.overreach = max(self.overreach, reach)
                if kernel.buffers[buffer].role == "input":
                    self.vector_axes[self.tensors[buffer]] = axis


arguments_of = functools.lru_cache(maxsize=1024)(Arguments)
