"""Functions of single entries that are neither norms nor polynomials."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import Scalar, magnitude, refuse
from torchpd.expressions import Expression
from torchpd.terms.base import Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator, positive_root, shrink


class KL(Term):
    """`weight * (e - f + f log(f / e))` for `e >= 0`: the Poisson likelihood of counts `f`.

    Args:
        expression: The argument `e`, an expression of the variables.
        f: The counts, which are not negative.
        weight: A number, one for each sample, or a map. It is not negative.
    """

    f: Tensor

    def __init__(self, expression: Expression, f: Scalar, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight, f=f)
        self._check(wait=False)

    def prepare(self, z: Tensor, wait: bool) -> None:
        self._check(wait)

    def value(self, z: Tensor) -> Tensor:
        counted = self.f > 0
        f = torch.where(counted, self.f, 1)
        e = torch.where(counted & (z > 0), z, f)
        excess = (e - f) / f
        near = excess.abs() < 0.5
        logarithm = torch.where(near, torch.where(near, excess, 0).log1p(), e.log() - f.log())
        return torch.where(counted, torch.where(z <= 0, torch.inf, z - f - f * logarithm), z)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return torch.where(step == 0, z, positive_root(z - step, step * self.f))

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return torch.where(
            weight == 0, 0, weight - positive_root(weight - y, step * weight * self.f)
        )

    def conjugate(self, y: Tensor) -> Tensor:
        return indicator(y - 1) - torch.special.xlog1py(self.f, -y.clamp(max=1))

    def violation(self, z: Tensor) -> Tensor:
        return (-z).clamp(min=0)

    def conic(self, cone: Cone) -> Any:
        f, z, weight = cone.per_row(self.f), cone.z[:, 0], cone.weight
        counted, empty = (np.flatnonzero(rows & (weight > 0)) for rows in (f > 0, f == 0))
        total = 0.0
        if len(empty):
            cone.require(z[empty] >= 0)
            total = weight[empty] @ z[empty]
        if len(counted):
            total = total + weight[counted] @ cone.cp.kl_div(f[counted], z[counted])
        return total

    def _check(self, wait: bool) -> None:
        refuse(self.f < 0, "the counts f of KL must not be negative", wait=wait)


class NegLog(Term):
    """`-weight * log(e)` for `e > 0`.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
    """

    def __init__(self, expression: Expression, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)

    def value(self, z: Tensor) -> Tensor:
        return torch.where(z <= 0, torch.inf, -torch.where(z <= 0, 1, z).log())

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return torch.where(step == 0, z, positive_root(z, step))

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return torch.where(weight == 0, 0, -positive_root(-y, step * weight))

    def conjugate(self, y: Tensor) -> Tensor:
        return self.value(-y) - 1

    def violation(self, z: Tensor) -> Tensor:
        return (-z).clamp(min=0)

    def conic(self, cone: Cone) -> Any:
        rows = np.flatnonzero(cone.weight)
        return -cone.weight[rows] @ cone.cp.log(cone.z[rows, 0]) if len(rows) else 0.0


class Exp(Term):
    """`weight * exp(e)`.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
    """

    def __init__(self, expression: Expression, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)

    def value(self, z: Tensor) -> Tensor:
        return z.exp()

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        # With u = log(z - x), exp(u) + u = z + log(step). Newton falls monotonically onto it.
        log_step = torch.where(step > 0, step, 1).log()
        goal = z + log_step
        u = torch.where(goal > 1, goal.clamp(min=1).log(), goal)
        for _ in range(7):
            u = u - (u.exp() + u - goal) / (u.exp() + 1)
        return torch.where(step > 0, torch.where(u > 0, u - log_step, z - u.exp()), z)

    def conjugate(self, y: Tensor) -> Tensor:
        return torch.where(y < 0, torch.inf, torch.xlogy(y, y) - y)

    def conic(self, cone: Cone) -> Any:
        return cone.weight @ cone.cp.exp(cone.z[:, 0])


class Power(Term):
    """`weight * abs(e)ᵖ / p`, for a number `p >= 1`.

    Args:
        expression: The argument `e`, an expression of the variables.
        p: The exponent.
        weight: A number, one for each sample, or a map. It is not negative.
    """

    accepts_complex = True

    def __init__(self, expression: Expression, p: float, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)
        if isinstance(p, Tensor) or not 1 <= p < math.inf:
            raise ValueError(f"p of Power must be a number of at least 1, not {p}")
        self.p = float(p)

    def value(self, z: Tensor) -> Tensor:
        size = magnitude(z)
        return torch.where(size == 0, 0, torch.where(size == 0, 1, size) ** self.p / self.p)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        if self.p == 1:
            return shrink(z, step, ())
        # Solves t + step tᵖ⁻¹ = abs(z) for u = log(t), where Newton falls monotonically.
        slope, floor = self.p - 1, torch.finfo(step.dtype).tiny ** 0.4
        goal, log_step = magnitude(z).clamp(min=floor).log(), torch.where(step > 0, step, 1).log()
        u = torch.minimum(goal, (goal - log_step) / slope)
        for _ in range(8 if 0.2 <= slope <= 5 else 16):
            odds = log_step + (slope - 1) * u
            residual = u - torch.nn.functional.logsigmoid(-odds) - goal
            u = u - residual / (1 + (slope - 1) * odds.sigmoid())
        return torch.where(step > 0, z * (u - goal).exp(), z)

    def conjugate(self, y: Tensor) -> Tensor:
        if self.p == 1:
            return indicator(y.abs() - 1)
        q = self.p / (self.p - 1)
        return y.abs() ** q / q

    def conic(self, cone: Cone) -> Any:
        return cone.weight @ cone.cp.power(cone.norms(), self.p) / self.p
