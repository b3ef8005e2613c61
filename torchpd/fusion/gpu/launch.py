"""Launches kernels, and holds the first results of any new code against torch's."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchpd._precision import unwatched
from torchpd._tensors import is_capturing
from torchpd.fusion import devices
from torchpd.fusion.gpu import compiler
from torchpd.fusion.gpu.agreement import agree, part
from torchpd.fusion.gpu.plan import Grid, Plan, contiguous
from torchpd.fusion.gpu.source import Source
from torchpd.fusion.gpu.tiling import ALIGNMENT, Storage
from torchpd.fusion.graph import evaluate
from torchpd.fusion.lowering import Lowered, strides_of
from torchpd.fusion.memory import Memory, Results, scratch_like

_trusted: set[Hashable] = set()


class Launch:
    """Runs a kernel, and `others` beside it. Their operands and results follow each other."""

    repeats = False

    def __init__(self, lowered: Lowered, device: torch.device, *others: Lowered) -> None:
        self._kernels, self.device = (lowered, *others), device
        self._results = Results([y for own in self._kernels for y in own.outputs], device)
        #: By the operands' strides and alignment.
        self._plans: dict[Hashable, Plan] = {}
        #: The plans whose code is trusted. To look their keys up each time would take longer.
        self._trusted: set[Plan] = set()

    @functools.cached_property
    def _grids(self) -> list[Grid]:
        """The launches for contiguous operands."""
        operands = [contiguous(x.shape) for own in self._kernels for x in own.inputs]
        return Plan(self._kernels, operands, self.device).grids

    def iterations(self, most: int) -> int:
        return most

    def __call__(
        self, operands: Sequence[Tensor], memory: Memory | None, iterations: int
    ) -> list[Tensor]:
        operands = [
            x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x for x in operands
        ]
        with _on(self.device):
            results = self._run(operands, memory)
            for left in range(iterations - 1, 0, -1):
                operands = self._fed(operands, results)
                if (plan := self._plan(operands)) in self._trusted:
                    return self._alternate(plan, operands, results, memory, left)
                spent, results = results, self._run(operands, memory)
                if memory:
                    memory.release(spent)
        return results

    def _run(self, operands: Sequence[Tensor], memory: Memory | None) -> list[Tensor]:
        """Run one iteration."""
        plan = self._plan(operands)
        if plan in self._trusted and not devices.FAULTS:
            return self._launched(plan, operands, memory)
        run = functools.partial(self._launched, plan, operands, memory)
        results = _checked(plan.key, self.device, run, self._by_torch, operands)
        if plan.key in _trusted:
            self._trusted.add(plan)
        return results

    def _plan(self, operands: Sequence[Tensor]) -> Plan:
        key = tuple([(x.stride(), x.data_ptr() % ALIGNMENT == 0) for x in operands])
        if (plan := self._plans.get(key)) is None:
            pairs = zip((tuple(x.shape) for x in operands), key, strict=True)
            stored = [
                Storage(shape, strides_of(shape, steps), flag) for shape, (steps, flag) in pairs
            ]
            plan = self._plans[key] = Plan(self._kernels, stored, self.device)
        return plan

    def _launched(
        self, plan: Plan, operands: Sequence[Tensor], memory: Memory | None
    ) -> list[Tensor]:
        results, scratch = self._results(memory), _scratch(plan, memory)
        for launch in plan.bound([*operands, *results], scratch):
            launch()
        return results

    def _alternate(
        self,
        plan: Plan,
        operands: Sequence[Tensor],
        point: list[Tensor],
        memory: Memory | None,
        count: int,
    ) -> list[Tensor]:
        """Iterate from `point` between two sets of buffers, whose arguments are then ready."""
        other, scratch = self._results(memory), _scratch(plan, memory)
        forth = plan.bound([*operands, *other], scratch)
        back = plan.bound([*self._fed(operands, other), *point], scratch)
        for launch in itertools.islice(itertools.cycle(forth + back), count * len(forth)):
            launch()
        last, spent = (other, point) if count % 2 else (point, other)
        if memory:
            memory.release(spent)
        return last

    def _fed(self, operands: Sequence[Tensor], results: Sequence[Tensor]) -> list[Tensor]:
        """Return the operands of the next iteration."""
        following = list(operands)
        for output, source in self._kernels[0].kernel.feeds:
            if source is not None:
                following[source] = results[output - len(operands)]
        return following

    @torch.no_grad()
    def _by_torch(self, operands: Sequence[Tensor]) -> list[Tensor]:
        rest, found = iter(operands), []
        for own in self._kernels:
            found += evaluate(
                own.inputs, own.outputs, [next(rest) for _ in own.inputs], self.device
            )
        return [x.detach().clone(memory_format=torch.contiguous_format) for x in found]


def handwritten(
    source: Source,
    programs: int,
    operands: Sequence[Tensor],
    result: Tensor,
    sizes: Sequence[int],
    by_torch: Callable[..., Tensor],
) -> Tensor:
    """Run a source that takes the addresses of contiguous operands and a result, and then sizes."""

    def run() -> list[Tensor]:
        tensors = [x.resolve_neg().contiguous() for x in operands]
        with _on(result.device):
            _launch(source, programs, [*tensors, result], sizes, by_torch)
        return [result]

    given = (source, result.device), result.device, run, lambda xs: [by_torch(*xs)], operands
    return unwatched(_checked, *given)[0]


def _launch(
    source: Source,
    programs: int,
    tensors: list[Tensor],
    sizes: Sequence[int],
    by_torch: Callable[..., Tensor],
) -> None:
    """A stand-in for a GPU replaces this function, and computes the result `by_torch`."""
    compiler.launcher(source, programs, tensors[0].device)(*(x.data_ptr() for x in tensors), *sizes)


def _on(device: torch.device) -> AbstractContextManager[object]:
    """Make a device the current one. Tests run kernels on the CPU, in Triton's interpreter."""
    return torch.cuda.device(device.index) if device.type == "cuda" else nullcontext()


def _checked(
    key: Hashable,
    device: torch.device,
    run: Callable[[], list[Tensor]],
    by_torch: Callable[[Sequence[Tensor]], list[Tensor]],
    operands: Sequence[Tensor],
) -> list[Tensor]:
    """Run the code that `key` names. If it is new and fails or differs, torch takes over."""
    if device in devices.FAULTS:
        return by_torch(operands)
    if key in _trusted or is_capturing(device):
        return run()
    # Only a part of torch's results is kept, so they are gone before the kernel has its own.
    expected = list(map(part, by_torch(operands)))
    try:
        results = run()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        devices.distrust(device, f"Triton failed ({error})")
        return by_torch(operands)
    if not agree(results, expected, operands):
        devices.distrust(device, "a kernel's result differed from torch's")
        return by_torch(operands)
    _trusted.add(key)
    return results


def _scratch(plan: Plan, memory: Memory | None) -> Tensor | None:
    return None if plan.scratch is None else scratch_like(plan.scratch, memory)
