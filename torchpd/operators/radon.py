"""Parallel-beam tomography."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    Shape,
    as_data,
    can_read,
    cast,
    has_float64,
    hold,
    real_dtype,
    refuse,
)
from torchpd.fusion import Lines, transposed_pair
from torchpd.operators.base import Operator, Plan, PlannedOperator, require_spatial

# So few views may well lie within a few degrees.
_FEWEST_VIEWS = 3


class Radon(PlannedOperator):
    """`y(t, θ) = ∫ x(p) δ(t - p₁ cos θ + p₂ sin θ) dp`, with `p₁` across and `p₂` down, in pixels.

    It maps `(B, C, H, W)` to `(B, C, detectors, angles)`. Detectors are as wide as pixels, and the
    axis of rotation is pixel `(H // 2, W // 2)`. A ray is interpolated linearly in each row or
    column that it crosses, which is Joseph's method. No matrix is stored. Without a `shape`, the
    adjoint gives a square, as wide as `detectors` if given.

    Args:
        angles: The angle of each view.
        detectors: Their number. By default there are `ceil(√2 max(H, W))`, as in
            `skimage.transform.radon(circle=False)`.
        centre: The detector to which the axis projects. It may be a fraction, and is by default
            `detectors // 2`.
        unit: `"degrees"` or `"radians"`. None means degrees, but refuses angles that look like
            radians.

    Examples:
        >>> A = Radon(torch.arange(0, 180, 30))
        >>> sinogram = A(torch.ones(1, 1, 8, 8))
        >>> sinogram.shape, sinogram[0, 0, 6, 0]
        (torch.Size([1, 1, 12, 6]), tensor(8.))
    """

    angles: Tensor
    unit: str | None
    detectors: int | None = None
    centre: Scalar | None = None

    def __init__(
        self,
        angles: Any,
        detectors: int | None = None,
        centre: Any = None,
        *,
        unit: str | None = None,
    ) -> None:
        super().__init__()
        angles = as_data(list(angles) if isinstance(angles, range) else angles, "angles")
        if not isinstance(angles, Tensor) or angles.ndim != 1 or not len(angles):
            raise ValueError(
                "angles must be a list of degrees; for n views, write torch.arange(n) * 180 / n"
            )
        refuse(angles.is_complex() or ~angles.isfinite(), "angles must be real and finite")
        hold(self, "angles", angles)
        if detectors is not None:
            if not (isinstance(detectors, Integral) and int(detectors) > 0):
                raise ValueError(f"detectors must be a positive whole number, not {detectors!r}")
            self.detectors = int(detectors)
        if centre is not None:
            hold(self, "centre", centre)
            given = torch.as_tensor(self.centre)
            refuse(given.ndim > 0 or ~given.isfinite(), "centre must be one finite number")
        self._choose("unit", unit, (None, "degrees", "radians"))
        if unit is None:
            _refuse_likely_radians(angles)

    def plan(self, x: Tensor) -> Plan:
        detectors, (height, width) = self._output_shape(x)[-2], x.shape[-2:]
        side, dtype = max(height, width), real_dtype(x)
        exact = x.new_zeros((), dtype=torch.float64 if has_float64(x.device) else dtype)
        turn = cast(self.angles, exact, "the angles of Radon")[:, None]
        turn = turn if self.unit == "radians" else turn.deg2rad()
        across, down, lines = turn.cos(), -turn.sin(), torch.arange(side, device=x.device)
        # Pixel (row, column) projects to detector `origin + down * row + across * column`.
        centre = detectors // 2 if self.centre is None else cast(self.centre, exact, "the centre")
        origin = centre - down * (height // 2) - across * (width // 2)
        is_level = down.abs() > across.abs()
        along, between = torch.where(is_level, down, across), torch.where(is_level, across, down)
        gain = 1 / along.abs()

        def table(*columns: Tensor) -> Tensor:
            return torch.stack(torch.broadcast_tensors(*columns), -1).to(dtype)

        rays = table(-(origin + between * lines) / along, 1 / along, gain, torch.ones_like(gain))
        pixels = table(origin + down * lines[:height], across, gain, gain).transpose(0, 1)

        def rows_and_columns(image: Tensor) -> Tensor:
            square = F.pad(image, (0, side - width, 0, side - height))
            return torch.cat([square, square.mT], -2)

        project, smear = transposed_pair(
            Lines(rays, side * is_level[:, 0].long(), detectors),
            Lines(pixels.contiguous(), 0 * lines[:height], width),
            rows_and_columns,
        )
        plan = Plan(lambda x: project(x).mT.contiguous(), lambda y: smear(y.mT))
        return plan.opaque("projection", height, width, len(self.angles))

    def _output_shape(self, x: Tensor) -> Shape:
        require_spatial(self, x, 2)
        return (
            *x.shape[:-2],
            self.detectors or math.ceil(math.sqrt(2) * max(x.shape[-2:])),
            len(self.angles),
        )

    def input_shape(self, shape: Shape) -> Shape:
        side = self.detectors or math.floor(shape[-2] / math.sqrt(2))
        return (*shape[:-2], side, side)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        require_spatial(self, y, 2)
        wanted = self._output_shape(self._input_like(y, shape))
        if y.shape[-2:] != wanted[-2:]:
            raise ValueError(
                f"a sinogram of shape {tuple(y.shape)} does not suit Radon, which gives {wanted}: "
                "the detectors, and then the angles. For another width, give detectors="
            )
        return super().adjoint(y, shape)

    def absolute(self, power: float = 1) -> Operator | None:
        return self if power == 1 else None


def _refuse_likely_radians(angles: Tensor) -> None:
    """Angles within one turn of radians may as well be a narrow range of degrees."""
    if len(angles) <= _FEWEST_VIEWS or not can_read(angles, may_wait=True):
        return
    if 1 < (span := (angles.max() - angles.min()).item()) <= 2 * math.pi + 1e-3:
        raise ValueError(
            f"the angles of Radon span only {span:.3g}, so they may be radians; write "
            'unit="radians" or unit="degrees"'
        )
