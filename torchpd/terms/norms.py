"""Norms and their smoothed form. All of them take complex arguments."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import Scalar, magnitude, refuse, safe_sqrt, squared_norm
from torchpd.expressions import Expression
from torchpd.terms.base import Dim, Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator, project_ball, shrink, simplex_threshold


class _Euclidean(Term):
    is_nonnegative = accepts_complex = True

    def value(self, z: Tensor) -> Tensor:
        return magnitude(z, self.axes(z))

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return shrink(z, step, self.axes(z))

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return project_ball(y, weight, self.axes(y))

    def conjugate(self, y: Tensor) -> Tensor:
        return indicator(self.value(y) - 1)

    def conic(self, cone: Cone) -> Any:
        return cone.weight @ cone.norms()


class L1(_Euclidean):
    """`weight * abs(e)`.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
    """

    def __init__(self, expression: Expression, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)


class L21(_Euclidean):
    """`weight * ‖e‖₂` along `dim`, which is one axis or several.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
        dim: The axis, or the axes, of each norm.
    """

    def __init__(self, expression: Expression, weight: Scalar = 1.0, dim: Dim = 1) -> None:
        super().__init__(expression, weight, dim)


class L2(_Euclidean):
    """`weight * ‖e‖₂`, one Euclidean (Frobenius) norm per sample.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, or one for each sample. It is not negative.
    """

    is_global = True

    def __init__(self, expression: Expression, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)


class LInf(Term):
    """`weight * max(abs(e))`, one maximum per sample.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, or one for each sample. It is not negative.
    """

    is_global = accepts_complex = True

    def __init__(self, expression: Expression, weight: Scalar = 1.0) -> None:
        super().__init__(expression, weight)

    def value(self, z: Tensor) -> Tensor:
        return magnitude(z).amax(self.axes(z), keepdim=True)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        level = simplex_threshold(magnitude(z).flatten(1), step.reshape(-1, 1), 1).clamp(min=0)
        return project_ball(z, level.reshape(-1, *(1,) * (z.ndim - 1)), ())

    def conjugate(self, y: Tensor) -> Tensor:
        return indicator(y.abs().sum(self.axes(y), keepdim=True) - 1)

    def conic(self, cone: Cone) -> Any:
        return cone.weight[0] * cone.cp.max(cone.magnitudes())


class Huber(Term):
    """`weight * h(t)`, with `h = t² / (2 delta)` up to `delta`, then `t - delta / 2`.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
        delta: Where it turns from quadratic to linear, in the units of `e`.
        dim: With it, `t` is the norm along these axes. Otherwise it is `abs(e)`.
    """

    is_nonnegative = accepts_complex = True
    pointwise_data = ("delta",)
    delta: Tensor

    def __init__(
        self, expression: Expression, weight: Scalar = 1.0, delta: Scalar = 1.0, dim: Dim = None
    ) -> None:
        super().__init__(expression, weight, dim, delta=delta)
        self._check(wait=False)

    def prepare(self, z: Tensor, wait: bool) -> None:
        self._check(wait)

    def value(self, z: Tensor) -> Tensor:
        squared, delta = squared_norm(z, self.axes(z)), self.delta
        return torch.where(
            squared <= delta * delta, squared / (2 * delta), safe_sqrt(squared) - delta / 2
        )

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return project_ball(y * (weight / (weight + step * self.delta)), weight, self.axes(y))

    def conjugate(self, y: Tensor) -> Tensor:
        squared = squared_norm(y, self.axes(y))
        return self.delta / 2 * squared + indicator(squared.sqrt() - 1)

    def gradient(self, z: Tensor) -> Tensor:
        return project_ball(z / self.delta, torch.ones_like(self.delta), self.axes(z))

    def lipschitz(self) -> Scalar:
        return 1 / self.delta

    def conic(self, cone: Cone) -> Any:
        # The infimal convolution of the norm with a parabola.
        cp, smooth = cone.cp, cone.cp.Variable(cone.z.shape)
        curvature = (cone.weight / (2 * cone.per_row(self.delta)))[:, None]
        rough = cone.weight @ cp.norm(cone.z - smooth, axis=1)
        return rough + cp.sum(cp.multiply(curvature, cp.square(smooth)))

    def _check(self, wait: bool) -> None:
        refuse(self.delta <= 0, "delta of Huber must be positive", wait=wait)
