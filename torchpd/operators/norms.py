"""The norm of an operator whose entries are not known."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpd._tensors import noise, per_sample, safe_divide, safe_sqrt, sample_sum, squared_norm

if TYPE_CHECKING:
    from torchpd.operators.base import Plan

# After k rounds, n unknowns can hide a squared norm about ln(n) / 2k above the estimate.
_POWER_ROUNDS = 40
_POWER_MARGIN = 1.1


def estimate_norm(plan: Plan, x: Tensor) -> Tensor:
    """The operator norm per sample, by power iteration, with a safety margin."""

    v = _unit(noise(x))
    for _ in range(_POWER_ROUNDS - 1):
        v = _unit(plan.adjoint(_unit(plan.forward(v))))
    return _POWER_MARGIN * _length(plan.adjoint(_unit(plan.forward(v))))


def _length(v: Tensor) -> Tensor:
    return safe_sqrt(sample_sum(squared_norm(v)))


def _unit(v: Tensor) -> Tensor:
    if v.requires_grad or v.ndim == 1:
        return v * per_sample(safe_divide(1.0, _length(v)), v)
    # The same in three calls: for a small matrix, calls cost more than its products.
    length = torch.linalg.vector_norm(v, dim=tuple(range(1, v.ndim)), keepdim=True)
    return v / length.clamp(min=torch.finfo(length.dtype).tiny)
