"""Launches kernels, and holds their first results against torch's."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torchpd.fusion import devices
from torchpd.fusion.gpu import compiler
from torchpd.fusion.gpu.plan import Plan, grids
from torchpd.fusion.graph import evaluate
from torchpd.fusion.kernel import Kernel
from torchpd.fusion.lowering import Lowered
from torchpd.fusion.memory import Memory

# Rounding can flip a comparison, so this share of so many entries may be far off.
_STRAYS, _CHECKED = 0.01, 2**16

_trusted: set[tuple[tuple[Kernel, ...], torch.device]] = set()


class Launch:
    """Of a kernel, and of `others` beside it. Their operands and results follow each other."""

    repeats = False

    def __init__(self, lowered: Lowered, device: torch.device, *others: Lowered) -> None:
        self._kernels, self.device = (lowered, *others), device
        self._plans = [Plan(k, own, device) for k, own in enumerate(self._kernels)]
        self._grids, self._is_trusted = grids(self._plans), False
        self._key = tuple(own.kernel for own in self._kernels), device

    def iterations(self, most: int) -> int:
        return 1

    def __call__(
        self, operands: Sequence[Tensor], memory: Memory | None, iterations: int
    ) -> list[Tensor]:
        if self.device in devices.FAULTS:
            return self._by_torch(operands)
        self._is_trusted = self._is_trusted or self._key in _trusted
        is_gpu = self.device.type == "cuda"
        with torch.cuda.device(self.device) if is_gpu else nullcontext():
            # While a CUDA graph is captured, nothing can be read.
            if self._is_trusted or (is_gpu and torch.cuda.is_current_stream_capturing()):
                return self._run(operands, memory)
            return self._first_run(operands)

    def _first_run(self, operands: Sequence[Tensor]) -> list[Tensor]:
        # Only a part of torch's results is kept, so they are gone before the kernel has its own.
        expected, results = list(map(_part, self._evaluated(operands))), list[Tensor]()
        try:
            compiler.surviving_the_cache(lambda: results.extend(self._run(operands, None)))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            devices.distrust(self.device, f"Triton failed ({error})")
            return self._by_torch(operands)
        pairs, given = zip(map(_part, results), expected, strict=True), list(map(_part, operands))
        if not all(_agree(*pair, given) for pair in pairs):
            devices.distrust(self.device, "a kernel's result differed from torch's")
            return self._by_torch(operands)
        _trusted.add(self._key)
        return results

    def _run(self, operands: Sequence[Tensor], memory: Memory | None) -> list[Tensor]:
        pairs = zip(self._plans, self._of_each(operands), strict=True)
        arguments, results = zip(*(plan.arguments(own, memory) for plan, own in pairs), strict=True)
        for grid in self._grids:
            compiler.function(grid.source)[(grid.programs,)](*grid.arguments(arguments))
        return list(itertools.chain(*results))

    def _of_each(self, operands: Sequence[Tensor]) -> Iterator[list[Tensor]]:
        rest = iter(operands)
        return (list(itertools.islice(rest, len(own.inputs))) for own in self._kernels)

    def _by_torch(self, operands: Sequence[Tensor]) -> list[Tensor]:
        return [
            x.detach().clone(memory_format=torch.contiguous_format)
            for x in self._evaluated(operands)
        ]

    @torch.no_grad()
    def _evaluated(self, operands: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(self._kernels, self._of_each(operands), strict=True)
        return [y for k, own in pairs for y in evaluate(k.inputs, k.outputs, own, self.device)]


def _part(x: Tensor) -> Tensor:
    """Entries from all over it. An odd step meets every lane of a block."""
    return x.detach().flatten()[:: x.numel() // _CHECKED | 1].clone()


def _agree(found: Tensor, expected: Tensor, operands: Sequence[Tensor]) -> bool:
    """A result can be all rounding, so the operands count towards its scale."""
    if found.dtype == torch.bool:
        return bool((found != expected).float().mean() <= _STRAYS)
    sized = (x.detach().abs() for x in (expected, *operands) if x.dtype != torch.bool)
    scale = max(x.nan_to_num(0.0, 0.0, 0.0).max().item() for x in sized)
    tolerance = torch.finfo(found.dtype).eps ** 0.5
    close = torch.isclose(found, expected, tolerance, tolerance * scale, equal_nan=True)
    return bool((~close).float().mean() <= _STRAYS)
