"""Checks that an operator is linear, and that its adjoint is its adjoint."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import has_float64, inner, noise, sample_sum, squared_norm
from torchpd.operators.base import Operator


@torch.no_grad()
def verify(operator: Operator, x: Tensor) -> None:
    """Raise `ValueError`, naming the operator, unless it behaves on inputs like `x`."""
    name, plan = operator.describe(), operator.plan(x)
    tolerance = torch.finfo(x.dtype).eps ** 0.5 if x.dtype.to_real() == torch.float32 else 1e-6
    a, b = noise(x, 1), noise(x, 2)
    image = plan.forward(a).clone()
    if image.ndim == 0 or len(image) != len(x):
        raise ValueError(f"{name} must keep the batch axis, but gave shape {tuple(image.shape)}")
    combined = 2 * image - 3 * plan.forward(b)
    if (_length(plan.forward(2 * a - 3 * b) - combined) > tolerance * _length(combined)).any():
        raise ValueError(f"{name} is not linear: A(2a - 3b) differs from 2 A(a) - 3 A(b)")

    # Random vectors alone are nearly orthogonal to everything and would hide small faults.
    for y in (image, noise(image, 3)):
        back = plan.adjoint(y)
        if back.shape != x.shape:
            raise ValueError(
                f"the adjoint of {name} gave shape {tuple(back.shape)}, not {tuple(x.shape)}"
            )
        back = back if x.is_complex() else back.real
        for probe in (a, back.to(x.dtype)):
            forth = plan.forward(probe)
            left, right = sample_sum(inner(forth, y)), sample_sum(inner(probe, back))
            size = _length(forth) * _length(y) + _length(probe) * _length(back)
            if ((left - right).abs() > tolerance * size).any():
                raise ValueError(f"the adjoint of {name} is wrong: <A x, y> differs from <x, A' y>")


def _length(x: Tensor) -> Tensor:
    wide = torch.promote_types(x.dtype, torch.float64) if has_float64(x.device) else x.dtype
    return sample_sum(squared_norm(x.to(wide))).sqrt()
