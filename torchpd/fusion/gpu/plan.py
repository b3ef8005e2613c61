"""The launches of kernels that do not depend on each other, and the arguments of those launches.

The first stages of all of them share one launch, and so on. A last one finishes their totals.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd.fusion.gpu import totals
from torchpd.fusion.gpu.emitter import Source, as_source, emit, tile
from torchpd.fusion.lowering import Lowered, strides_of
from torchpd.fusion.memory import Memory, Results

# CUDA has room for 4 KB of arguments, of which Triton takes a few.
_MOST_ARGUMENTS = 500


class Job(NamedTuple):
    """A source of the kernel at this position, with its number of programs."""

    kernel: int
    source: Source
    programs: int


class Plan:
    """Of one kernel: its `stages`, and then what `finishes` its totals, if it has any."""

    def __init__(self, position: int, lowered: Lowered, device: torch.device) -> None:
        self._device, kernel = device, lowered.kernel
        self._results = Results(lowered.outputs, device)
        self._temporaries = Results(lowered.temporaries, device)
        self._fixed: dict[str, Any] = {f"n{k}": size for k, size in enumerate(lowered.sizes)}
        self._fixed |= {f"c{k}": bits for k, bits in enumerate(lowered.number_bits())}
        self.stages: list[Job] = []
        self._shares, tasks = 0, math.prod(lowered.sizes[: kernel.outer])
        for k, stage in enumerate(kernel.stages):
            programs, shares = _grid(lowered, stage.growths)
            self.stages.append(job := Job(position, emit(kernel, stage), programs))
            self._fixed |= {f"start{k}": self._shares, f"shares{k}": shares // tasks}
            self._shares += len(job.source.totals) * shares
        sources = [job.source for job in self.stages]
        last, count = totals.emit(kernel, sources), sum(len(x.totals) for x in sources)
        self.finishes = [Job(position, last, tasks * count)] if last else []

    def arguments(
        self, operands: Sequence[Tensor], memory: Memory | None
    ) -> tuple[dict[str, Any], list[Tensor]]:
        """For all of its sources, by name; and the results among them."""
        arguments, results = dict(self._fixed), self._results(memory)
        given = (x.resolve_neg().resolve_conj() for x in operands)
        for k, x in enumerate([*given, *results, *self._temporaries(None)]):
            x = torch.view_as_real(x.detach())[..., 0] if x.is_complex() else x
            arguments[f"b{k}"] = x.view(torch.uint8) if x.dtype == torch.bool else x
            for axis, stride in enumerate(strides_of(x.shape, x.stride())):
                arguments[f"b{k}_{axis}"] = stride
        if self._shares:
            empty = torch.empty(self._shares, dtype=torch.float64, device=self._device)
            arguments["partials"] = empty
        return arguments, results


class Grid:
    """One launch. Its programs do the first job, then the second, and so on."""

    def __init__(self, jobs: list[Job]) -> None:
        self._jobs, ends = jobs, list(itertools.accumulate(job.programs for job in jobs))
        self.programs, self._ends = ends[-1], ends if len(jobs) > 1 else []
        self.source = side_by_side([job.source for job in jobs]) if self._ends else jobs[0].source

    def arguments(self, of_kernels: Sequence[dict[str, Any]]) -> list[Any]:
        own = (of_kernels[job.kernel][name] for job in self._jobs for name in job.source.signature)
        return [*self._ends, *own]


def grids(plans: Sequence[Plan]) -> list[Grid]:
    levels = itertools.zip_longest(*(plan.stages for plan in plans))
    found: list[list[Job]] = []
    for level in (*levels, [job for plan in plans for job in plan.finishes]):
        room = 0
        for job in filter(None, level):
            if (needed := len(job.source.signature) + 1) > room:
                found.append([])
                room = _MOST_ARGUMENTS
            found[-1].append(job)
            room -= needed
    return list(map(Grid, found))


def side_by_side(sources: list[Source]) -> Source:
    """Source `k` gets the programs from the end of the one before it up to `end{k}`."""
    signature, lines = {f"end{k}": "i64" for k in range(len(sources))}, []
    for k, source in enumerate(sources):
        signature |= {f"k{k}_{name}": kind for name, kind in source.signature.items()}
        first, names = f"end{k - 1}" if k else "0", rf"\b({'|'.join(source.signature)})\b"
        lines.append(f"if (tl.program_id(0) >= {first}) & (tl.program_id(0) < end{k}):")
        text = source.text.replace("tl.program_id(0)", f"(tl.program_id(0) - {first})")
        lines += re.sub(names, rf"k{k}_\1", text).splitlines()[1:]
    return as_source(signature, lines, [])


def _grid(lowered: Lowered, growths: Sequence[int]) -> tuple[int, int]:
    """The number of a stage's programs, and of their shares of a total."""
    rows, columns = tile(lowered.kernel)
    extents = [size + growth for size, growth in zip(lowered.sizes, growths, strict=True)]
    across = math.ceil((extents.pop() if lowered.kernel.inner else 1) / columns)
    return math.ceil(math.prod(extents) / rows) * across, math.prod(extents) * across
