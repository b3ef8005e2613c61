"""Sums of resampled lines. Both directions of a projection are such sums, so neither scatters."""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import is_transformed
from torchpd.fusion import devices
from torchpd.fusion.functions import is_plain
from torchpd.fusion.linear import Map, linear_pair

# The samples that torch takes at once: few enough for a CPU's cache, and enough to fill a GPU.
_CPU_SAMPLES, _GPU_SAMPLES = 2**17, 2**21


class Lines(NamedTuple):
    """Maps `(..., lines, n)` to `(..., rows, length)`.

    Entry `j` of row `r` adds up, over `i`, line `first[r] + i` around `start + step * j`. An entry
    at a distance `d` from there counts `gain * (1 - sharpness * d)`, down to zero.
    """

    #: `(rows, terms, 4)`: start, step, gain, and a sharpness of at least one.
    table: Tensor
    first: Tensor
    length: int

    def apply(self, x: Tensor, may_fuse: bool) -> Tensor:
        if x.is_complex():
            return torch.complex(self.apply(x.real, may_fuse), self.apply(x.imag, may_fuse))
        # Places are clamped to the line's ends, beyond which they meet these zeros.
        padded = F.pad(x.reshape(-1, *x.shape[-2:]), (1, 2))
        given = padded, self.table, self.first
        may_fuse = may_fuse and x.dtype == self.table.dtype
        if may_fuse and devices.suits_triton(x):
            from torchpd.fusion.gpu import lines as gpu

            sums = gpu.sums(*given, self.length, self._by_torch)
        elif may_fuse and devices.suits_loops(x):
            from torchpd.fusion.cpu import lines as cpu

            sums = cpu.sums(*given, self.length)
        else:
            sums = self._by_torch(*given)
        return sums.reshape(*x.shape[:-2], *sums.shape[1:])

    def _by_torch(self, padded: Tensor, table: Tensor, first: Tensor) -> Tensor:
        # An exported batch has no one size.
        size = (1 if is_transformed() else len(padded)) * table.shape[1] * self.length
        rows = max(1, (_CPU_SAMPLES if padded.is_cpu else _GPU_SAMPLES) // size)
        chunks = zip(table.split(rows), first.split(rows), strict=True)
        return torch.cat([_sums(padded, *chunk, self.length) for chunk in chunks], 1)


def _sums(padded: Tensor, table: Tensor, first: Tensor, length: int) -> Tensor:
    width, (start, step, gain, sharpness) = padded.shape[-1], table[..., None].unbind(2)
    along = torch.arange(length, dtype=table.dtype, device=table.device)
    place = torch.addcmul(start + 1, step, along).clamp(0, width - 2)
    whole = place.detach().nan_to_num().floor()
    lines = first[:, None] + torch.arange(table.shape[1], device=first.device)
    index = (whole.long() + width * lines[..., None]).flatten()
    flat, distance = padded.flatten(1), place - whole
    left, right = (flat.index_select(1, index + k).unflatten(1, place.shape) for k in (0, 1))
    near, far = ((gain - gain * sharpness * d).relu() for d in (distance, 1 - distance))
    return torch.addcmul(left * near, right, far).sum(2)


def transposed_pair(forth: Lines, back: Lines, into: Map) -> tuple[Map, Map]:
    """`forth` after `into`, and `back`, which must be each other's transposes.

    Each is then the other's derivative, so autograd stores no weights.
    """
    is_learned = torch.is_grad_enabled() and forth.table.requires_grad
    may_fuse = not (is_plain() or is_learned)
    maps = (lambda x: forth.apply(into(x), may_fuse), lambda y: back.apply(y, may_fuse))
    if is_learned or is_transformed():
        return maps
    return linear_pair(*maps)
