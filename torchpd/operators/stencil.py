"""The one finite difference that all differential operators are made of."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd.operators.convolution import correlate
from torchpd.operators.padding import zero_pad


@dataclass(frozen=True)
class Difference:
    """`x[i + 1] - x[i]` along one axis, or its transpose.

    Past the end, `x` is zero or wraps around. With `"neumann"`, the last difference is zero.
    """

    axis: int
    boundary: str
    transposed: bool = False

    def transpose(self) -> Difference:
        return Difference(self.axis, self.boundary, not self.transposed)

    def by_shifts(self, x: Tensor) -> Tensor:
        axis, inner = self.axis, x.shape[self.axis] - 1
        if self.boundary == "circular":
            return x.roll(1 if self.transposed else -1, axis) - x
        if not inner:
            return 0 * x if self.boundary == "neumann" else -x
        head, tail = x.narrow(axis, 0, inner), x.narrow(axis, 1, inner)
        if self.boundary == "zero":
            return (
                zero_pad(head, axis, 1, 0) if self.transposed else zero_pad(tail, axis, 0, 1)
            ) - x
        if self.transposed:
            return zero_pad(head, axis, 1, 0) - zero_pad(head, axis, 0, 1)
        return zero_pad(tail - head, axis, 0, 1)

    def by_convolution(self, x: Tensor) -> Tensor:
        axis, size = self.axis, x.shape[self.axis]
        first, last = x.narrow(axis, 0, 1), x.narrow(axis, size - 1, 1)
        if self.boundary == "circular":
            extended = torch.cat([last, x] if self.transposed else [x, first], axis)
        elif self.boundary == "zero":
            extended = zero_pad(x, axis, *((1, 0) if self.transposed else (0, 1)))
        elif self.transposed:
            extended = zero_pad(x.narrow(axis, 0, size - 1), axis, 1, 1)
        else:
            extended = torch.cat([x, last], axis)
        taps = torch.arange(-1, 2, 2, dtype=x.dtype.to_real(), device=x.device).reshape(1, 1, 2, 1)
        lines = extended.reshape(-1, 1, size + 1, x.shape[axis:].numel() // size)
        return correlate(lines, -taps if self.transposed else taps).reshape(x.shape)
