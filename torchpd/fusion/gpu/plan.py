"""The launches of kernels that do not depend on each other, with all arguments that are known.

The first stages of all of them share one launch, and so on. A last one finishes their totals.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.fusion.gpu import compiler, totals
from torchpd.fusion.gpu.emitter import emit
from torchpd.fusion.gpu.source import Source, side_by_side
from torchpd.fusion.gpu.tiling import Storage, geometry, tiling
from torchpd.fusion.lowering import Lowered, strides_of
from torchpd.fusion.memory import blank

# CUDA has room for 4 KB of arguments, of which Triton takes a few.
_MOST_ARGUMENTS = 500
# Each part of the scratch memory starts at a line of a GPU's cache.
_LINE = 128


class Slot(NamedTuple):
    """An argument that is one of the addresses of a call."""

    position: int


class Job(NamedTuple):
    """A source with its number of programs, and with a value for each argument."""

    source: Source
    programs: int
    values: list[int | Slot]


class Grid:
    """One launch. Its programs do the first job, then the second, and so on."""

    def __init__(self, jobs: Sequence[Job], device: torch.device) -> None:
        ends = list(itertools.accumulate(job.programs for job in jobs))
        self.source, self.programs, self._device = jobs[0].source, ends[-1], device
        values = [value for job in jobs for value in job.values]
        if len(jobs) > 1:
            self.source, values = side_by_side(*(job.source for job in jobs)), [*ends, *values]
        #: The positions of the addresses that it takes.
        self.slots = {value.position for value in values if isinstance(value, Slot)}
        # A call puts its addresses behind the values, so that one lookup finds each argument.
        self._values = values
        self._pick = operator.itemgetter(
            *(len(values) + x.position if isinstance(x, Slot) else k for k, x in enumerate(values))
        )

    @functools.cached_property
    def _launcher(self) -> Callable[..., None]:
        return compiler.launcher(self.source, self.programs, self._device)

    def bound(self, addresses: Sequence[int]) -> Callable[[], None]:
        return functools.partial(self._launcher, *self._pick([*self._values, *addresses]))


class Plan:
    """The launches for operands that lie in memory as `operands` says.

    The addresses of a call are those of all operands, then of all results, and then of the parts of
    its `scratch` memory, which holds temporaries and the shares of totals.
    """

    def __init__(
        self, kernels: Sequence[Lowered], operands: Sequence[Storage], device: torch.device
    ) -> None:
        self.kernels, self.device = kernels, device
        self._operands, self._results = iter(enumerate(operands)), itertools.count(len(operands))
        self._first_part = len(operands) + sum(len(own.outputs) for own in kernels)
        #: The bytes of each part of the scratch memory.
        self.parts: list[int] = []
        stages, finishes = zip(*map(self._jobs, kernels), strict=True)
        levels = [*itertools.zip_longest(*stages), finishes]
        self.grids = [Grid(jobs, device) for level in levels for jobs in _packed(level)]
        *self._offsets, size = itertools.accumulate(self.parts, initial=0)
        self.scratch = blank((size,), torch.uint8, device) if size else None
        #: It is the same for all plans that run the same code.
        self.key = tuple(grid.source for grid in self.grids), device

    def bound(self, tensors: Sequence[Tensor], scratch: Tensor | None) -> list[Callable[[], None]]:
        """Return the launches for these operands and results, which must outlive them."""
        addresses = [x.data_ptr() for x in tensors]
        if scratch is not None:
            addresses += map(scratch.data_ptr().__add__, self._offsets)
        return [grid.bound(addresses) for grid in self.grids]

    def _jobs(self, lowered: Lowered) -> tuple[list[Job], Job | None]:
        """Return those of a kernel's stages, and the one that finishes its totals."""
        kernel, sizes = lowered.kernel, lowered.sizes
        buffers, known = self._arguments(lowered)
        tilings = [tiling(kernel, stage, sizes, buffers) for stage in kernel.stages]
        tasks, stages, shares = math.prod(sizes[: kernel.outer]), [], 0
        partials = Slot(self._first_part + len(self.parts))
        for k, (stage, own) in enumerate(zip(kernel.stages, tilings, strict=True)):
            counts = geometry(kernel, stage, sizes, own)
            programs, each = counts["programs"], 1
            if kernel.inner:
                programs, each = tasks * programs, programs
            known |= {"partials": partials, f"start{k}": shares, f"shares{k}": each}
            counts |= {"start": shares, "shares": tasks * each}
            stages.append(_job(emit(kernel, stage, own), programs, known | counts))
            shares += len(stage.totals) * tasks * each
        if not shares:
            return stages, None
        self._part(8 * shares)
        count = tasks * sum(len(stage.totals) for stage in kernel.stages)
        is_wide = any(own.is_wide for own in tilings)
        return stages, _job(totals.emit(kernel, is_wide), count, known)

    def _arguments(self, lowered: Lowered) -> tuple[list[Storage], dict[str, int | Slot]]:
        """Place a kernel's buffers, and name the arguments that all of its stages share."""
        placed = [(Slot(k), x) for k, x in itertools.islice(self._operands, len(lowered.inputs))]
        placed += [(Slot(next(self._results)), contiguous(x.shape)) for x in lowered.outputs]
        for x in lowered.temporaries:
            placed.append((self._part(math.prod(x.shape) * x.dtype.itemsize), contiguous(x.shape)))
        known: dict[str, int | Slot] = {f"n{k}": size for k, size in enumerate(lowered.sizes)}
        singles = array("i", array("f", lowered.numbers).tobytes())
        for dtype, numbers in (("f32", singles), ("f64", lowered.number_bits())):
            known |= {f"c{k}_{dtype}": bits for k, bits in enumerate(numbers)}
        for k, (slot, storage) in enumerate(placed):
            known[f"b{k}"] = slot
            known |= {f"b{k}_{axis}": stride for axis, stride in enumerate(storage.strides)}
        return [storage for _, storage in placed], known

    def _part(self, size: int) -> Slot:
        """Set so many bytes of the scratch memory aside."""
        self.parts.append(math.ceil(size / _LINE) * _LINE)
        return Slot(self._first_part + len(self.parts) - 1)


def contiguous(shape: tuple[int, ...]) -> Storage:
    """Return how a new tensor of this shape lies in memory."""
    return Storage(shape, strides_of(shape), True)


def _job(source: Source, programs: int, known: dict[str, int | Slot]) -> Job:
    return Job(source, programs, [known[name] for name, _ in source.arguments])


def _packed(jobs: Sequence[Job | None]) -> list[list[Job]]:
    """Group jobs into as few launches as have room for their arguments."""
    found: list[list[Job]] = []
    room = 0
    for job in filter(None, jobs):
        if (needed := len(job.values) + 1) > room:
            found.append([])
            room = _MOST_ARGUMENTS
        found[-1].append(job)
        room -= needed
    return found
