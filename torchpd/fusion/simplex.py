"""The threshold of a projection onto the simplex, for more entries than a kernel unrolls."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.overrides import handle_torch_function

from torchpd.fusion import devices, recording


def long_threshold(z: Tensor, total: Tensor, axis: int) -> Tensor:
    """Return the `t` for which `max(z - t, 0)` sums to `total`, which has the shape of `t`."""
    if recording.active():
        return handle_torch_function(simplex_threshold, (z,), z, total, axis)
    counts = torch.arange(1, z.shape[axis] + 1, device=z.device)
    sums = z.sort(axis, descending=True).values.cumsum(axis)
    return ((sums - total) / counts.reshape(-1, *(1,) * (z.ndim - 1 - axis))).amax(axis, True)


def simplex_threshold(z: Tensor, total: Tensor, axis: int) -> Tensor:
    """The call between the kernels. A CPU has a kernel of its own for it."""
    if not devices.suits_loops(z, total):
        return recording.unrecorded(lambda: long_threshold(z, total, axis), z)
    from torchpd.fusion.cpu import simplex

    planes = z.shape[:axis].numel()
    given = z.reshape(planes, z.shape[axis], -1), total.reshape(planes, -1)
    return simplex.threshold(*given).reshape(total.shape)
