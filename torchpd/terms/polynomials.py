"""Linear and quadratic functions."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    as_data,
    cast,
    eigh,
    hold,
    inner,
    refuse,
    safe_divide,
    squared_norm,
)
from torchpd.expressions import Expression
from torchpd.terms.base import Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator


class SquaredL2(Term):
    """`weight / 2 * abs(e)²`.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
    """

    is_nonnegative = accepts_complex = True

    def __init__(self, expression: Expression, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)

    def value(self, z: Tensor) -> Tensor:
        return 0.5 * squared_norm(z)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return z / (1 + step)

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return y * (weight / (weight + step))

    def conjugate(self, y: Tensor) -> Tensor:
        return self.value(y)

    def gradient(self, z: Tensor) -> Tensor:
        return z

    def lipschitz(self) -> Scalar:
        return 1.0

    def polynomial(self) -> tuple[float, Tensor | None]:
        return 1.0, None

    def conic(self, cone: Cone) -> Any:
        return cone.cp.sum_squares(cone.cp.multiply((cone.weight[:, None] / 2) ** 0.5, cone.z))


class Linear(Term):
    """`weight * cost * e`; for complex data, the real inner product.

    Args:
        expression: The argument `e`, an expression of the variables.
        cost: A number, or a tensor that broadcasts against `e`.
        weight: A number, one for each sample, or a map. It is not negative.
    """

    accepts_complex = True
    cost: Tensor

    def __init__(self, expression: Expression, cost: Scalar, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight, cost=cost)

    def prepare(self, z: Tensor, wait: bool) -> None:
        self.cost = self.cost if z.is_complex() else self.cost.real

    def value(self, z: Tensor) -> Tensor:
        return inner(self.cost, z)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return torch.addcmul(z, step, self.cost, value=-1)

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return torch.zeros_like(y) + weight * self.cost

    def conjugate(self, y: Tensor) -> Tensor:
        return indicator((y - self.cost).abs(), self.cost.abs())

    def gradient(self, z: Tensor) -> Tensor:
        return self.cost.to(z.dtype).expand_as(z)

    def lipschitz(self) -> Scalar:
        return 0.0

    def polynomial(self) -> tuple[float, Tensor | None]:
        return 0.0, self.cost

    def conic(self, cone: Cone) -> Any:
        slope = cone.weight[:, None] * cone.per_entry(self.cost)
        return cone.cp.sum(cone.cp.multiply(slope, cone.z))


class Quadratic(Term):
    """`weight / 2 * eᵀ Q e` on the flattened sample, for a dense positive semidefinite `Q`.

    Args:
        expression: The argument `e`, an expression of the variables.
        Q: A square matrix with a row for each entry of a sample.
        weight: A number, or one for each sample. It is not negative.
    """

    is_global = True
    Q: Tensor

    def __init__(self, expression: Expression, Q: Tensor, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)
        Q = as_data(Q, "Q")
        if not isinstance(Q, Tensor) or Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
            raise ValueError("Q of Quadratic must be a square matrix")
        if Q.layout != torch.strided:
            raise ValueError("Q of Quadratic must be dense; write SquaredL2(Matrix(R) @ e)")
        hold(self, "Q", Q)

    def prepare(self, z: Tensor, wait: bool) -> None:
        if len(self.Q) != math.prod(z.shape[1:]):
            raise ValueError(f"Q of Quadratic has size {len(self.Q)}, but e has {tuple(z.shape)}")
        matrix = cast(self.Q, z, "Q of Quadratic")
        self.symmetric = (matrix + matrix.T) / 2
        values, self.basis = eigh(self.symmetric.detach())
        rounding = len(values) * torch.finfo(values.dtype).eps * values.abs().max()
        refuse(values < -rounding, "Q of Quadratic must be positive semidefinite", wait=wait)
        self.eigenvalues = values.clamp(min=0)

    def _takes_eigenvalues(self, z: Tensor) -> bool:
        return True

    def value(self, z: Tensor) -> Tensor:
        return (z * self.gradient(z)).sum(self.axes(z), keepdim=True) / 2

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        damping = 1 + step.reshape(-1, 1) * self.eigenvalues

        def solve(b: Tensor) -> Tensor:
            return ((b.flatten(1) @ self.basis / damping) @ self.basis.T).reshape(b.shape)

        # Eigenvectors have no derivative at equal eigenvalues. Each refinement, which changes
        # nothing but rounding, makes one more derivative in Q exact.
        x = solve(z)
        for _ in range(2 if self.symmetric.requires_grad else 0):
            x = x + solve(z - x - step * self.gradient(x))
        return x + ((z - x) * (step == 0)).detach()

    def conjugate(self, y: Tensor) -> Tensor:
        squares = (y.flatten(1) @ self.basis) ** 2
        values = safe_divide(squares, self.eigenvalues, torch.where(squares > 0, torch.inf, 0))
        return values.sum(1).reshape(-1, *(1,) * (y.ndim - 1)) / 2

    def gradient(self, z: Tensor) -> Tensor:
        return (z.flatten(1) @ self.symmetric).reshape(z.shape)

    def lipschitz(self) -> Scalar:
        top = self.basis[:, -1]
        return top @ self.symmetric @ top

    def conic(self, cone: Cone) -> Any:
        root = (self.basis * self.eigenvalues.sqrt()).cpu().numpy()
        return cone.weight[0] / 2 * cone.cp.sum_squares(cone.z @ root)
