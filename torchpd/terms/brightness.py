"""The data term of optical flow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    cast,
    hold,
    safe_divide,
    squared_norm,
    working_dtype,
)
from torchpd.expressions import Expression
from torchpd.fusion import fused_filter, fused_on_gpu
from torchpd.operators import Warp
from torchpd.terms.base import Part, Term
from torchpd.terms.cone import Cone
from torchpd.terms.geometry import indicator


class BrightnessConstancy(Term):
    """`weight * abs(r)` or `weight / 2 * r²` of `r = f2(p + v) - f1(p)`, linearised in `v`.

    Args:
        expression: The flow `v`, as `(B, 2, H, W)` in pixels with x first.
        f1: The first frame, `(B, C, H, W)`. Its channels add up.
        f2: The second frame.
        weight: A number, one for each sample, or a map. It is not negative.
        around: The flow at which it is linearised, by default zero. Pixels that this moves out of
            the frame are dropped.
        penalty: `"l1"` for the absolute value, or `"l2"` for the square.
        blend: The share of `∇f1` in the image gradient. 0.5 makes warping schemes converge faster.
    """

    f1: Tensor
    f2: Tensor
    around: Tensor | None
    penalty: str

    def __init__(
        self,
        expression: Expression,
        f1: Tensor,
        f2: Tensor,
        weight: Scalar = 1.0,
        around: Tensor | None = None,
        penalty: str = "l1",
        blend: float = 0.0,
    ) -> None:
        super().__init__(expression, weight)
        self._choose("penalty", penalty, ("l1", "l2"))
        self.blend = blend
        for name, value in (("f1", f1), ("f2", f2), ("around", around)):
            hold(self, name, value)
        if self.f1.ndim != 4 or self.f1.shape != self.f2.shape:
            raise ValueError(
                f"f1 and f2 must share one shape (B, C, H, W), not {tuple(f1.shape)} "
                f"and {tuple(f2.shape)}"
            )

    def parts(self, position: str = "") -> Iterator[Part]:
        f1 = self.f1.to(working_dtype(self.f1.dtype))
        f2 = cast(self.f2, f1, "f2")
        # One warp serves the frame and its slopes.
        second, outside = _with_slopes(f2), None
        if self.around is not None:
            warp = Warp(self.around, "bicubic")
            second = warp(
                second.expand(torch.sym_max(f2.shape[0], self.around.shape[0]), -1, -1, -1, -1)
            )
            outside = warp.outside
        lines = _linearised(second, f1, self.blend, self.around, outside)
        residual = _AbsoluteResidual if self.penalty == "l1" else _SquaredResidual
        for line in lines.unbind(1):
            term = residual(self.expression, line[:, 1:], line[:, :1])
            yield Part(term, (self.weight,), "BrightnessConstancy")


@fused_filter
def _with_slopes(image: Tensor) -> Tensor:
    return torch.cat([image[:, :, None], image_gradient(image)], 2)


@fused_filter
def _linearised(
    second: Tensor, first: Tensor, blend: float, around: Tensor | None, outside: Tensor | None
) -> Tensor:
    """The residual at zero flow, and then its slopes, as `(B, C, 3, H, W)`."""
    offset, slope = second[:, :, :1] - first[:, :, None], second[:, :, 1:]
    if blend:
        slope = torch.lerp(slope, image_gradient(first), blend)
    if around is None or outside is None:
        return torch.cat([offset, slope], 2)
    offset = offset - (slope * around[:, None]).sum(2, keepdim=True)
    return torch.cat([offset, slope], 2) * ~outside[:, None]


@fused_filter
def image_gradient(image: Tensor) -> Tensor:
    """Five-point central differences, as `(B, C, 2, H, W)` with x first."""
    padded, slopes = F.pad(image, (2, 2, 2, 2), "replicate"), []
    for axis, other in ((-1, -2), (-2, -1)):
        band = padded.narrow(other, 2, image.shape[other])
        a, b, c, d = (band.narrow(axis, start, image.shape[axis]) for start in (0, 1, 3, 4))
        slopes.append((c - b) * (8 / 12) - (d - a) * (1 / 12))
    return torch.stack(slopes, 2)


@fused_on_gpu
def _steepness_and_flatness(slope: Tensor) -> Tensor:
    """Return the squared norm of a slope and its reciprocal, as two channels."""
    steepness = squared_norm(slope, (1,))
    # The floor keeps the derivatives of the reciprocal finite.
    floor = torch.finfo(slope.dtype).tiny ** 0.4
    return torch.cat([steepness, steepness.clamp(min=floor).reciprocal()], 1)


class _Residual(Term):
    """A function of `slope · v + offset`, whose prox moves `v` along the slope alone."""

    pointwise_data = ("offset",)
    slope: Tensor
    offset: Tensor

    def __init__(self, expression: Expression, slope: Tensor, offset: Tensor) -> None:
        super().__init__(expression, dim=1, slope=slope, offset=offset)

    def prepare(self, z: Tensor, wait: bool) -> None:
        if z.shape[1:] != self.slope.shape[1:]:
            raise ValueError(f"the flow must have shape (B, 2, H, W), not {tuple(z.shape)}")
        self.steepness, self.flatness = _steepness_and_flatness(self.slope).split(1, 1)

    def residual(self, z: Tensor) -> Tensor:
        return self.along(z) + self.offset

    def along(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.slope[:, :1] * z[:, :1], self.slope[:, 1:], z[:, 1:])

    def multiplier(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`m` with `y = m * slope`, and the indicator that there is one."""
        m = safe_divide(self.along(y), self.steepness)
        across = (y - m * self.slope).abs().amax(1, keepdim=True)
        return m, indicator(across, y.abs().amax(1, keepdim=True))

    def conic_residual(self, cone: Cone) -> Any:
        along = cone.cp.multiply(cone.per_entry(self.slope), cone.z)
        return cone.cp.sum(along, axis=1) + cone.per_row(self.offset)


class _AbsoluteResidual(_Residual):
    def value(self, z: Tensor) -> Tensor:
        return self.residual(z).abs()

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return torch.addcmul(z, self.slope, self._clipped(self.residual(z), step), value=-1)

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return self.slope * self._clipped(torch.addcmul(self.along(y), step, self.offset), weight)

    def _clipped(self, pull: Tensor, limit: Tensor) -> Tensor:
        return torch.clamp(pull * self.flatness, -limit, limit)

    def conjugate(self, y: Tensor) -> Tensor:
        m, off_line = self.multiplier(y)
        flat = torch.where(self.steepness == 0, self.offset.abs(), 0)
        return off_line + indicator(m.abs() - 1) - m * self.offset - flat

    def conic(self, cone: Cone) -> Any:
        return cone.weight @ cone.cp.abs(self.conic_residual(cone))


class _SquaredResidual(_Residual):
    def value(self, z: Tensor) -> Tensor:
        return self.residual(z) ** 2 / 2

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return z - self.slope * (step * self.residual(z) / (1 + step * self.steepness))

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        pull = self.along(y) + step * self.offset
        return self.slope * (weight * pull / (step + weight * self.steepness))

    def conjugate(self, y: Tensor) -> Tensor:
        m, off_line = self.multiplier(y)
        m = torch.where(self.steepness == 0, self.offset, m)
        return off_line + m * m / 2 - m * self.offset

    def gradient(self, z: Tensor) -> Tensor:
        return self.slope * self.residual(z)

    def lipschitz(self) -> Scalar:
        return self.steepness

    def conic(self, cone: Cone) -> Any:
        return cone.weight @ cone.cp.square(self.conic_residual(cone)) / 2
