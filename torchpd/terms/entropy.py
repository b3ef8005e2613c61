"""The negative entropy, alone and on the simplex."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import Scalar, is_differentiated
from torchpd.expressions import Expression
from torchpd.terms.base import Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import simplex_threshold

# Newton's steps to the precision of float32 and of float64: for one entry, and for their sum.
_STEPS = {torch.float32: (2, 4), torch.float64: (3, 6)}
# Through so many last steps, the first three derivatives are exact.
_DIFFERENTIATED = 2


class Entropy(Term):
    """`weight * e log(e)` for `e >= 0`.

    Beside `Simplex` on the same variable, the two have one exact prox. The answer then has no
    zeros, and under linear costs it is the softmax of `-costs / weight`.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.

    Examples:
        >>> u, costs = Variable("u"), torch.tensor([[0.0, 1.0]])
        >>> PrimalDualSolver()(Linear(u, costs) + Entropy(u) + Simplex(u), costs).round(decimals=2)
        tensor([[0.7300, 0.2700]])
    """

    def __init__(self, expression: Expression, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)

    def value(self, z: Tensor) -> Tensor:
        return z * torch.where(z > 0, z, 1).log() * (z > 0)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        least = _usable(step)
        return torch.where(step == 0, z, _root(z - least, least))

    def conjugate(self, y: Tensor) -> Tensor:
        return (y - 1).exp()

    def violation(self, z: Tensor) -> Tensor:
        return (-z).clamp(min=0)

    def conic(self, cone: Cone) -> Any:
        rows = np.flatnonzero(cone.weight)
        return -cone.weight[rows] @ cone.cp.entr(cone.z[rows, 0]) if len(rows) else 0.0


def prox_on_simplex(z: Tensor, step: Tensor, axis: int) -> Tensor:
    """The prox of `step * x log(x)` on the simplex. The step is the same all along `axis`.

    It has `x + step log(x) = z - t`, for the `t` at which the entries sum to one.
    """
    z, step = z - z.detach().amax(axis, keepdim=True), _usable(step)
    # Both leave a sum of at least one: that of a projection, and that of a softmax.
    spread = step * (z / step).exp().sum(axis, keepdim=True).log()
    t = simplex_threshold(z.detach(), 1.0, axis).maximum(spread - 1).detach()
    constants = z.detach(), step.detach()
    for left in reversed(range(_STEPS[z.dtype][1])):
        goal, s = (z, step) if left < _DIFFERENTIATED else constants
        x = _root(goal - t, s)
        total = x.sum(axis, keepdim=True)
        t = t + total * total.log() / (x / (x + s)).sum(axis, keepdim=True)
    x = _root(z - t, step)
    return (x / x.sum(axis, keepdim=True)).clamp(min=torch.finfo(z.dtype).tiny)


def conjugate_on_simplex(y: Tensor, weight: Tensor, axis: int) -> Tensor:
    """The conjugate of `weight * x log(x)` on the simplex."""
    largest, weight = y.amax(axis, keepdim=True), _usable(weight)
    return largest + weight * ((y - largest) / weight).exp().sum(axis, keepdim=True).log()


def _usable(step: Tensor) -> Tensor:
    """A shorter step changes nothing but for rounding, and quotients by it would overflow."""
    return step.clamp(min=torch.finfo(step.dtype).eps ** 2)


def _root(goal: Tensor, step: Tensor) -> Tensor:
    """The `x` with `x + step log(x) = goal`."""
    scale = step.detach().log()
    u = _log_omega(goal.detach() / step.detach() - scale) + scale
    for _ in range(_DIFFERENTIATED if is_differentiated(goal, step) else 0):
        u = u - (u.exp() + step * u - goal) / (u.exp() + step)
    return u.exp()


def _log_omega(g: Tensor) -> Tensor:
    """The `v` with `exp(v) + v = g`, which is the logarithm of Wright's omega function."""
    # Winitzki's (2003) approximation is within 2%. Far below zero, `v` is `g` itself.
    near = g.clamp(min=math.log(torch.finfo(g.dtype).eps))
    soft = near.relu() + (-near.abs()).exp().log1p()
    omega = soft * (1 - soft.log1p() / (2 + soft))
    for _ in range(_STEPS[g.dtype][0]):
        omega = omega * ((1 + near - omega.log()) / (1 + omega))
    return torch.where(g < 0, g - omega, omega.log())
