"""The nuclear norm of a small matrix at each pixel."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import Scalar, is_differentiated
from torchpd.expressions import Expression
from torchpd.terms.base import Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator
from torchpd.terms.nuclear import large, small


class Nuclear(Term):
    """`weight` times the sum of singular values of the matrices on the two axes `dim`.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
        dim: The two axes of each matrix. By default they are channel and direction, which suits the
            gradient of a colour image.
    """

    accepts_complex = True

    def __init__(
        self, expression: Expression, weight: Scalar = 1.0, dim: tuple[int, int] = (1, 2)
    ) -> None:
        super().__init__(expression, weight, dim)

    def prepare(self, z: Tensor, wait: bool) -> None:
        if len(self.axes(z)) != 2:
            raise ValueError(f"dim of Nuclear must be two different axes, not {self.dim}")

    def value(self, z: Tensor) -> Tensor:
        return self._total_and_largest(z)[0]

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        axes = self._tall(y)
        if small.suits(y.shape[axes[1]], is_differentiated(y, weight)):
            return torch.cat(small.clipped(_columns(y, axes[1]), axes[0], weight), axes[1])
        tall, radius = y.movedim(axes, (-2, -1)), weight.movedim(axes, (-2, -1))
        return (tall @ large.clipping(tall.mH @ tall, radius[..., 0])).movedim((-2, -1), axes)

    def conjugate(self, y: Tensor) -> Tensor:
        return indicator(self._total_and_largest(y)[1] - 1, 4.0)

    def conic(self, cone: Cone) -> Any:
        cp, values = cone.cp, []
        height, width = cone.group_shape
        for row in range(cone.z.shape[0]):
            matrix = cp.reshape(cone.z[row], (-1, width), order="C")
            if cone.is_complex:
                real, imaginary = matrix[:height], matrix[height:]
                matrix = cp.bmat([[real, -imaginary], [imaginary, real]]) / 2
            values.append(cp.normNuc(matrix))
        return cone.weight @ cp.hstack(values)

    def _takes_eigenvalues(self, z: Tensor) -> bool:
        return not small.suits(z.shape[self._tall(z)[1]], torch.is_grad_enabled())

    def _tall(self, z: Tensor) -> tuple[int, ...]:
        """The longer axis, and the shorter."""
        return tuple(sorted(self.axes(z), key=lambda axis: -z.shape[axis]))

    def _total_and_largest(self, z: Tensor) -> tuple[Tensor, Tensor]:
        axes = self._tall(z)
        if small.suits(z.shape[axes[1]], is_differentiated(z)):
            return small.total_and_largest(_columns(z, axes[1]), axes[0])
        values = large.singular_values(z.movedim(axes, (-2, -1)))[..., None].movedim((-2, -1), axes)
        return values.sum(axes, keepdim=True), values.amax(axes, keepdim=True)


def _columns(z: Tensor, axis: int) -> list[Tensor]:
    return [z.narrow(axis, k, 1) for k in range(z.shape[axis])]
