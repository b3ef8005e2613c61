"""Good's roughness, for densities such as counts of light."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import Scalar, safe_divide, safe_sqrt
from torchpd.expressions import Expression
from torchpd.operators.differential import Differential, Entry
from torchpd.terms.base import Part, Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator

# Newton's method is slowest near the axis of a flat hyperbola, where it gains a third each step.
_NEWTON_STEPS = 10


class Roughness(Term):
    """`weight * ‖∇√e‖²` for `e >= 0`: Good's roughness, which is convex.

    It is `‖∇e‖² / 4e`, so it smooths dim areas and spares bright peaks. Like `KL`, it grows in
    proportion to `e`, so beside that its weight has no unit.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.

    Examples:
        >>> Roughness(Variable("u"), ndim=1)(torch.tensor([[[1.0, 9.0, 9.0]]]))
        tensor([4.])
    """

    def __init__(
        self,
        expression: Expression,
        weight: Scalar = 1.0,
        ndim: int = 2,
        spacing: float | Sequence[float] = 1.0,
    ) -> None:
        super().__init__(expression, weight)
        self.pairs = torch.nn.ModuleList(_Pairs(axis, ndim, spacing) for axis in range(ndim))
        self._freeze(ndim=ndim, spacing=spacing)

    def parts(self, position: str = "") -> Iterator[Part]:
        axis = -len(self.pairs) - 1
        for pairs in self.pairs:
            assert isinstance(pairs, _Pairs)
            term = _Hellinger(pairs @ self.expression, dim=axis)
            yield Part(term, (self.weight,), "Roughness", axis)


class _Pairs(Differential):
    """The sum and the difference of neighbours along one axis, over their squared distance."""

    def __init__(self, axis: int, ndim: int, spacing: float | Sequence[float]) -> None:
        self.axis = axis
        super().__init__(ndim, spacing)

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        scale, step = partials[self.axis].scale ** 2, partials[self.axis].differences
        return (
            None,
            2,
            [Entry(0, 0, 2 * scale, ()), Entry(0, 0, scale, step), Entry(1, 0, scale, step)],
        )


class _Hellinger(Term):
    """`(√a - √b)² = s - √(s² - d²)`, of the sum `s` and the difference `d` of `a` and `b`.

    Its conjugate is the indicator of `1 - p >= √(1 + q²)`, one side of a hyperbola.
    """

    def value(self, z: Tensor) -> Tensor:
        s, d = self._halves(z)
        s = s.maximum(d.abs())
        return safe_divide(d * d, s + safe_sqrt((s - d) * (s + d)))

    def violation(self, z: Tensor) -> Tensor:
        s, d = self._halves(z)
        return (d.abs() - s).clamp(min=0)

    def conjugate(self, y: Tensor) -> Tensor:
        p, q = self._halves(y)
        return indicator((1 + q * q).sqrt() - 1 + p, 1 + q.abs())

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        p, q = self._halves(y)
        w = torch.where(weight > 0, weight, 1)
        height, goal = 1 - p / w, q.abs() / w
        # The foot `x` solves `2 x - height x / √(1 + x²) = goal`. That is convex in `x` for a
        # positive height and else concave, so from these starts Newton's method is monotone.
        x = ((goal + height) / 2).clamp(goal / (2 + height.abs()), goal)
        for _ in range(_NEWTON_STEPS):
            cosine = (1 + x * x).rsqrt()
            slope = (2 - height * cosine * cosine * cosine).clamp(min=1)
            x = x - (x * (2 - height * cosine) - goal) / slope
        is_inside = (p <= 0) & (p * (p - 2 * w) >= q * q)
        p = torch.where(is_inside, p, -w * x * x / (1 + (1 + x * x).sqrt()))
        q = torch.where(is_inside, q, w * torch.where(q < 0, -x, x))
        return torch.where(weight > 0, torch.cat([p, q], self.dim[0]), 0)

    def conic(self, cone: Cone) -> Any:
        cp, rows = cone.cp, cone.weight.nonzero()[0]
        if not len(rows):
            return 0.0
        s, d, root = cone.z[rows, 0], cone.z[rows, 1], cp.Variable(len(rows))
        cone.require(cp.SOC(s, cp.vstack([d, root])))
        return cone.weight[rows] @ (s - root)

    def _halves(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z.narrow(self.dim[0], 0, 1), z.narrow(self.dim[0], 1, 1)
