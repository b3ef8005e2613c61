"""Indicators of convex sets. Their prox is the projection, and weights do not apply."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import Scalar, hold, inner, magnitude, refuse, safe_divide
from torchpd.expressions import Expression
from torchpd.terms.base import Dim, Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator, project_ball, project_diamond, simplex_threshold


class Constraint(Term):
    """A subclass defines `project`."""

    is_constraint = True

    def project(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def value(self, z: Tensor) -> Tensor:
        axes = self.axes(z)
        return z.real.new_zeros(()).expand([1 if a in axes else n for a, n in enumerate(z.shape)])

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return self.project(z)

    def violation(self, z: Tensor) -> Tensor:
        return (z - self.project(z)).abs()


class Box(Constraint):
    """`lower <= e <= upper`.

    Args:
        expression: The argument `e`, an expression of the variables.
        lower: A number or a tensor. It may be minus infinity.
        upper: A number or a tensor. It may be infinity.
    """

    is_interval = True
    lower: Tensor
    upper: Tensor

    def __init__(
        self, expression: Expression, lower: Scalar = -math.inf, upper: Scalar = math.inf
    ) -> None:
        super().__init__(expression, lower=lower, upper=upper)
        if not (isinstance(self.lower, Tensor) and isinstance(self.upper, Tensor)):
            self._check(wait=False)

    def prepare(self, z: Tensor, wait: bool) -> None:
        self._check(wait)

    def project(self, z: Tensor) -> Tensor:
        return torch.clamp(z, self.lower, self.upper)

    def conjugate(self, y: Tensor) -> Tensor:
        return torch.where(y == 0, 0, y * torch.where(y > 0, self.upper, self.lower))

    def conic(self, cone: Cone) -> Any:
        for sign, bound in ((1, cone.per_row(self.upper)), (-1, cone.per_row(self.lower))):
            if len(rows := np.flatnonzero(np.isfinite(bound))):
                cone.require(sign * cone.z[rows, 0] <= sign * bound[rows])
        return 0.0

    def _check(self, wait: bool) -> None:
        message = f"lower of {type(self).__name__} must not exceed upper"
        refuse(self.lower > self.upper, message, wait=wait)


class NonNegative(Box):
    """`e >= 0`.

    Args:
        expression: The argument `e`, an expression of the variables.
    """

    def __init__(self, expression: Expression) -> None:
        super().__init__(expression, lower=0.0)


class Equal(Constraint):
    """`e == value` wherever `mask` is true. Elsewhere the value is ignored, NaN included.

    Args:
        expression: The argument `e`, an expression of the variables.
        value: A number, or a tensor that broadcasts against `e`.
        mask: Booleans that broadcast against `e`. None holds everywhere.
    """

    is_interval = accepts_complex = True
    fixed: Tensor
    mask: Tensor

    def __init__(
        self, expression: Expression, value: Scalar = 0.0, mask: Tensor | None = None
    ) -> None:
        super().__init__(expression, fixed=value, mask=True if mask is None else mask)

    def __setattr__(self, name: str, value: Any) -> None:
        # The argument `value` is kept as `fixed`, since a method has that name.
        if name == "value" and not callable(value):
            delattr(self, "fixed")
            return hold(self, "fixed", value)
        super().__setattr__(name, value)

    def prepare(self, z: Tensor, wait: bool) -> None:
        if self.fixed.is_complex() and not z.is_complex():
            raise ValueError("value of Equal is complex, but its expression is real")
        self.mask = self.mask != 0
        self.fixed = torch.where(self.mask, self.fixed, 0)

    def project(self, z: Tensor) -> Tensor:
        return torch.where(self.mask, self.fixed, z)

    def conjugate(self, y: Tensor) -> Tensor:
        return torch.where(self.mask | (y == 0), inner(self.fixed, y), torch.inf)

    def conic(self, cone: Cone) -> Any:
        if len(rows := np.flatnonzero(cone.per_row(self.mask))):
            cone.require(cone.z[rows] == cone.per_entry(self.fixed)[rows])
        return 0.0


class Simplex(Constraint):
    """`e >= 0`, summing to one along `dim`.

    Args:
        expression: The argument `e`, an expression of the variables.
        dim: The axis of the labels.
    """

    def __init__(self, expression: Expression, dim: int = 1) -> None:
        super().__init__(expression, dim=_one_axis(dim))

    def project(self, z: Tensor) -> Tensor:
        # Far from the simplex, the threshold would lose the digits that matter.
        (axis,) = self.axes(z)
        z = z - z.detach().amax(axis, keepdim=True)
        return (z - simplex_threshold(z, 1.0, axis)).clamp(min=0)

    def conjugate(self, y: Tensor) -> Tensor:
        return y.amax(self.axes(y), keepdim=True)

    def conic(self, cone: Cone) -> Any:
        cone.require(cone.z >= 0, cone.cp.sum(cone.z, axis=1) == 1)
        return 0.0


class Ball(Constraint):
    """`‖e‖ₚ <= radius`, over the whole sample or along `dim`, for `p` 2 or 1.

    Args:
        expression: The argument `e`, an expression of the variables.
        radius: A number, one for each sample, or a map.
        dim: The axes of each norm. None takes the whole sample.
        p: 2 for the Euclidean norm, or 1 for the sum of absolute values.
    """

    accepts_complex = True
    pointwise_data = ("radius",)
    radius: Tensor
    p = 2

    def __init__(
        self, expression: Expression, radius: Scalar = 1.0, dim: Dim = None, p: int = 2
    ) -> None:
        super().__init__(expression, dim=dim, radius=radius)
        if p not in (1, 2):
            raise ValueError(f"p of Ball must be 1 or 2, not {p!r}; Box bounds the maximum")
        self._choose("p", p, (1, 2))
        self._check(wait=False)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "dim":
            self.is_global = value is None

    def prepare(self, z: Tensor, wait: bool) -> None:
        self._check(wait)

    def project(self, z: Tensor) -> Tensor:
        radius = self.radius.clamp(max=torch.finfo(self.radius.dtype).max ** 0.4)
        return (project_ball if self.p == 2 else project_diamond)(z, radius, self.axes(z))

    def conjugate(self, y: Tensor) -> Tensor:
        axes = self.axes(y)
        is_largest = self.p == 1 and axes
        norm = magnitude(y).amax(axes, keepdim=True) if is_largest else magnitude(y, axes)
        return torch.where(norm == 0, 0, self.radius * norm)

    def conic(self, cone: Cone) -> Any:
        radius = cone.per_row(self.radius)
        if len(rows := np.flatnonzero(np.isfinite(radius))):
            norms = cone.norms() if self.p == 2 else cone.cp.sum(cone.magnitudes(), axis=1)
            cone.require(norms[rows] <= radius[rows])
        return 0.0

    def _check(self, wait: bool) -> None:
        refuse(self.radius < 0, "radius of Ball must not be negative", wait=wait)


class SecondOrderCone(Constraint):
    """`‖e[1:]‖₂ <= e[0]` along `dim`.

    Args:
        expression: The argument `e`, an expression of the variables.
        dim: The axis whose first entry bounds the others.
    """

    def __init__(self, expression: Expression, dim: int = 1) -> None:
        super().__init__(expression, dim=_one_axis(dim))

    def prepare(self, z: Tensor, wait: bool) -> None:
        if z.shape[self.axes(z)[0]] < 2:
            raise ValueError(f"SecondOrderCone needs two entries along dim, not {tuple(z.shape)}")

    def project(self, z: Tensor) -> Tensor:
        height, rest, norm = self._split(z)
        level = ((height + norm) / 2).clamp(min=0)
        outside = torch.cat([level, rest * safe_divide(level, norm)], self.dim[0])
        return torch.where(norm <= height, z, outside)

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return -self.project(-y)

    def conjugate(self, y: Tensor) -> Tensor:
        height, _, norm = self._split(y)
        return indicator(norm + height, norm)

    def conic(self, cone: Cone) -> Any:
        cone.require(cone.cp.SOC(cone.z[:, 0], cone.z[:, 1:], axis=1))
        return 0.0

    def _split(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (axis,) = self.axes(z)
        height, rest = z.split([1, z.shape[axis] - 1], axis)
        return height, rest, magnitude(rest, (axis,))


def _one_axis(dim: int) -> int:
    if not isinstance(dim, int):
        raise TypeError(f"dim must be one axis, not {dim!r}")
    return dim
