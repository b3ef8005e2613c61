"""The threshold of a projection onto the simplex, for more entries than a kernel unrolls."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.overrides import handle_torch_function

from torchpd.fusion import devices, recording
from torchpd.fusion.functions import may_take_kernels


def long_threshold(z: Tensor, total: Tensor, axis: int) -> Tensor:
    """Return the `t` for which `max(z - t, 0)` sums to `total`, which has the shape of `t`."""
    if recording.active():
        # It stays one call between the kernels.
        return handle_torch_function(simplex_threshold, (z,), z, total, axis)
    return simplex_threshold(z, total, axis)


def simplex_threshold(z: Tensor, total: Tensor, axis: int) -> Tensor:
    if not (may_take_kernels() and devices.suits_loops(z, total)):
        counts = torch.arange(1, z.shape[axis] + 1, device=z.device)
        sums = z.sort(axis, descending=True).values.cumsum(axis)
        return ((sums - total) / counts.reshape(-1, *(1,) * (z.ndim - 1 - axis))).amax(axis, True)
    from torchpd.fusion.cpu import simplex

    planes = z.shape[:axis].numel()
    given = z.reshape(planes, z.shape[axis], -1), total.reshape(planes, -1)
    return simplex.threshold(*given).reshape(total.shape)
