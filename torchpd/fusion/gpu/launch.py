"""Launches the stages of a kernel, and holds its first result against torch's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchpd.fusion import devices
from torchpd.fusion.gpu import compiler
from torchpd.fusion.gpu.emitter import emit, tile
from torchpd.fusion.graph import evaluate
from torchpd.fusion.kernel import Access, Kernel
from torchpd.fusion.lowering import Lowered, strides_of
from torchpd.fusion.memory import Memory, Results

# Rounding can flip a comparison, so this share of so many entries may be far off.
_STRAYS, _CHECKED = 0.01, 2**16

_trusted: set[tuple[Kernel, torch.device]] = set()


class Launch:
    repeats = False

    def __init__(self, lowered: Lowered, device: torch.device) -> None:
        self.lowered, self.device, kernel = lowered, device, lowered.kernel
        self._sources = [emit(kernel, stage) for stage in kernel.stages]
        self._grids = [self._grid(stage.growths) for stage in kernel.stages]
        self._fixed: dict[str, Any] = {f"n{k}": size for k, size in enumerate(lowered.sizes)}
        self._fixed |= {f"c{k}": bits for k, bits in enumerate(lowered.number_bits())}
        self._results = Results(lowered.outputs, device)
        self._temporaries = Results(lowered.temporaries, device)
        self._is_trusted = False

    def iterations(self, most: int) -> int:
        return 1

    def __call__(
        self, operands: Sequence[Tensor], memory: Memory | None, iterations: int
    ) -> list[Tensor]:
        if self.device in devices.FAULTS:
            return self._by_torch(operands)
        self._is_trusted = self._is_trusted or (self.lowered.kernel, self.device) in _trusted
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
        _trusted.add((self.lowered.kernel, self.device))
        return results

    def _run(self, operands: Sequence[Tensor], memory: Memory | None) -> list[Tensor]:
        device, arguments = self.device, dict(self._fixed)
        results, temporaries = self._results(memory), self._temporaries(None)
        buffers = [*(x.resolve_neg().resolve_conj() for x in operands), *results, *temporaries]
        for k, x in enumerate(buffers):
            x = torch.view_as_real(x.detach())[..., 0] if x.is_complex() else x
            arguments[f"b{k}"] = x.view(torch.uint8) if x.dtype == torch.bool else x
            for axis, stride in enumerate(strides_of(x.shape, x.stride())):
                arguments[f"b{k}_{axis}"] = stride
        for source, (programs, shares) in zip(self._sources, self._grids, strict=True):
            if source.totals:
                shape = (len(source.totals), shares)
                arguments["partials"] = torch.empty(shape, dtype=torch.float64, device=device)
            compiler.function(source)[(programs,)](*(arguments[name] for name in source.signature))
            for row, (op, access) in enumerate(source.totals):
                self._gather(op, arguments["partials"][row], access, buffers[access.buffer])
        return results

    def _gather(self, op: str, partials: Tensor, access: Access, total: Tensor) -> None:
        """By a reduction of torch's, not by atomic additions, whose order would vary."""
        outer = self.lowered.sizes[: self.lowered.kernel.outer]
        kept = {i.loop for i, size in zip(access.indices, total.shape, strict=True) if size > 1}
        axes = [axis for axis in range(len(outer) + 1) if axis not in kept]
        target = total[
            tuple(slice(None) if i.loop is not None else i.offset for i in access.indices)
        ]
        target.copy_(getattr(partials.view(*outer, -1), op)(axes).view(target.shape))

    def _grid(self, growths: Sequence[int]) -> tuple[int, int]:
        """The number of a stage's programs, and of their shares of a total."""
        (rows, columns), kernel = tile(self.lowered.kernel), self.lowered.kernel
        extents = [size + growth for size, growth in zip(self.lowered.sizes, growths, strict=True)]
        across = math.ceil((extents.pop() if kernel.inner else 1) / columns)
        return math.ceil(math.prod(extents) / rows) * across, math.prod(extents) * across

    def _by_torch(self, operands: Sequence[Tensor]) -> list[Tensor]:
        return [
            x.detach().clone(memory_format=torch.contiguous_format)
            for x in self._evaluated(operands)
        ]

    @torch.no_grad()
    def _evaluated(self, operands: Sequence[Tensor]) -> list[Tensor]:
        return evaluate(self.lowered.inputs, self.lowered.outputs, operands, self.device)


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
