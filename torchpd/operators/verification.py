"""Checks that an operator is linear, keeps samples apart, and that its adjoint is its adjoint."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import has_float64, inner, noise, per_sample, sample_sum, squared_norm
from torchpd.operators.base import Operator

_GOLDEN = (5**0.5 - 1) / 2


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
    if len(x) > 1:
        scaled = uneven(image) * image
        if (_length(plan.forward(uneven(a) * a) - scaled) > tolerance * _length(scaled)).any():
            raise ValueError(
                f"{name} mixes the samples of a batch, which are solved apart; put what belongs "
                "together into one sample, such as along its channels"
            )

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


def uneven(like: Tensor) -> Tensor:
    """Return a factor for each sample, from one to two, which differs much from its neighbours'."""
    places = torch.arange(len(like), device=like.device).to(like.dtype.to_real())
    return per_sample(1 + places * _GOLDEN % 1, like)


def _length(x: Tensor) -> Tensor:
    wide = torch.promote_types(x.dtype, torch.float64) if has_float64(x.device) else x.dtype
    return sample_sum(squared_norm(x.to(wide))).sqrt()
