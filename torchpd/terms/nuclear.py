"""The nuclear norm of a small matrix at each pixel."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import Scalar, safe_divide, safe_sqrt
from torchpd.expressions import Expression
from torchpd.terms.base import Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator


class Nuclear(Term):
    """`weight` times the sum of singular values of the matrices on the two axes `dim`.

    By default these are channel and direction, which suits the gradient of a colour image.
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
        return self._singular_values(z).sum(self.axes(z), keepdim=True)

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        axes = tuple(sorted(self.axes(y), key=lambda axis: -y.shape[axis]))
        tall, radius = y.movedim(axes, (-2, -1)), weight.movedim(axes, (-2, -1))
        return (tall @ _clipping(tall.mH @ tall, radius[..., 0])).movedim((-2, -1), axes)

    def conjugate(self, y: Tensor) -> Tensor:
        return indicator(self._singular_values(y).amax(self.axes(y), keepdim=True) - 1, 4.0)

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

    def _singular_values(self, z: Tensor) -> Tensor:
        matrices = z.movedim(self.axes(z), (-2, -1))
        # LAPACK raises on NaN, which would fail the other samples too.
        usable = matrices.isfinite().all(-1).all(-1, keepdim=True)
        matrices = torch.where(usable[..., None], matrices, 0)
        if matrices.requires_grad:
            # At equal or zero singular values, the singular vectors are held fixed.
            left, values, right = torch.linalg.svd(matrices.detach(), full_matrices=False)
            gaps = torch.cat([-values.diff(), values[..., -1:]], -1).amin(-1, keepdim=True)
            repeated = gaps <= torch.finfo(values.dtype).eps ** 0.5 * values[..., :1]
            linear = (left.mH @ matrices @ right.mH).diagonal(0, -2, -1).real * (values > 0)
            matrices = torch.where(repeated[..., None], _distinct(matrices), matrices)
            values = torch.where(repeated, linear, torch.linalg.svdvals(matrices))
        else:
            values = torch.linalg.svdvals(matrices)
        values = torch.where(usable, values, torch.nan)
        return values[..., None].movedim((-2, -1), self.axes(z))


def _clipping(gram: Tensor, radius: Tensor) -> Tensor:
    """`min(1, radius / sqrt(gram))` as a matrix function."""
    gram = torch.where(gram.isfinite(), gram, 0)
    values, basis = torch.linalg.eigh(gram.detach())
    if not gram.requires_grad:
        return (basis * _clip(values, radius)[..., None, :]) @ basis.mH

    # eigh has no derivative at equal eigenvalues, but the matrix function has. There it is
    # linearised with divided differences (Daleckii and Krein); elsewhere autograd is exact.
    gaps = values[..., :, None] - values[..., None, :]
    close = gaps.abs() <= torch.finfo(values.dtype).eps ** 0.5 * values[..., -1:, None]
    repeated = (close.sum((-2, -1), keepdim=True) > gram.shape[-1]) | (gram.shape[-1] == 1)
    clipped = _clip(values, radius)
    slopes = torch.where(clipped < 1, safe_divide(-clipped, 2 * values), 0)
    differences = safe_divide(clipped[..., :, None] - clipped[..., None, :], gaps * ~close)
    change = basis.mH @ (gram - gram.detach()) @ basis
    change = change * torch.where(close, slopes[..., None], differences)
    linearised = basis @ (torch.diag_embed(clipped) + change) @ basis.mH
    values, basis = torch.linalg.eigh(torch.where(repeated, _distinct(gram), gram))
    exact = (basis * _clip(values, radius)[..., None, :]) @ basis.mH
    return torch.where(repeated, linearised, exact)


def _clip(squares: Tensor, radius: Tensor) -> Tensor:
    norm = safe_sqrt(squares.clamp(min=0))
    return safe_divide(radius, torch.where(norm > radius, norm, radius))


def _distinct(like: Tensor) -> Tensor:
    """A stand-in matrix whose singular values all differ."""
    height, width = like.shape[-2:]
    eye = torch.eye(height, width, dtype=like.dtype, device=like.device)
    return eye * torch.arange(1, width + 1, device=like.device)
