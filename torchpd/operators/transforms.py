"""Transforms that preserve the norm."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchpd._tensors import Shape
from torchpd.operators.base import Plan, PlannedOperator, Reach, require_spatial
from torchpd.operators.padding import extension, zero_pad

_FILTERS: dict[str, list[tuple[float, tuple[int, ...]]]] = {
    "linear": [(1 / 4, (1, 2, 1)), (math.sqrt(2) / 4, (1, 0, -1)), (1 / 4, (-1, 2, -1))],
    "cubic": [
        (1 / 16, (1, 4, 6, 4, 1)),
        (1 / 8, (1, 2, 0, -2, -1)),
        (math.sqrt(6) / 16, (-1, 0, 2, 0, -1)),
        (1 / 8, (-1, 2, 0, -2, 1)),
        (1 / 16, (1, -4, 6, -4, 1)),
    ],
}


class Fourier(PlannedOperator):
    """The unitary FFT over the last `ndim` axes: `y(k) = Σ x(p) exp(-2πi k·p / n) / √n`.

    Args:
        ndim: The number of axes that are transformed.
    """

    ndim: int

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        self._choose("ndim", ndim, (1, 2, 3))

    def plan(self, x: Tensor) -> Plan:
        require_spatial(self, x, self.ndim)
        axes = tuple(range(-self.ndim, 0))
        return Plan(
            lambda x: torch.fft.fftn(x, dim=axes, norm="ortho"),
            lambda y: torch.fft.ifftn(y, dim=axes, norm="ortho"),
        )

    def norm_bound(self, x: Tensor) -> float:
        return 1.0

    def orthogonal_factor(self) -> float:
        return 1.0


class Framelet(PlannedOperator):
    """An undecimated B-spline frame: `(B, C, *spatial)` to `(B, C, bands, *spatial)`.

    Args:
        order: `"linear"` or `"cubic"`.
        levels: The number of scales.
        ndim: The number of spatial axes.
        lowpass: Whether band 0, the low-pass band, is kept. With it the frame is tight, but a
            penalty on it darkens the image.
    """

    order: str
    ndim: int

    def __init__(
        self, order: str = "linear", levels: int = 1, ndim: int = 2, lowpass: bool = True
    ) -> None:
        super().__init__()
        self._choose("order", order, tuple(_FILTERS))
        self._choose("ndim", ndim, (1, 2, 3))
        if levels < 1:
            raise ValueError(f"levels must be at least 1, not {levels}")
        self.levels, self.lowpass = levels, lowpass

    def plan(self, x: Tensor) -> Plan:
        require_spatial(self, x, self.ndim)
        band_axis, count, lowpass = -self.ndim - 1, len(_FILTERS[self.order]), self.lowpass
        details = count**self.ndim - 1
        filters = [[gain * tap for tap in taps] for gain, taps in _FILTERS[self.order]]
        # A mirrored boundary keeps the frame tight.
        levels = [
            (
                extension(x, [(count // 2 * 2**level,) * 2] * self.ndim, "reflect"),
                [_FilterBank(filters, axis, 2**level) for axis in range(-self.ndim, 0)],
            )
            for level in range(self.levels)
        ]

        def analyse(x: Tensor) -> Tensor:
            found: list[Tensor] = []
            for extend, banks in levels:
                bands = [extend.forward(x)]
                for bank in banks:
                    bands = [band for field in bands for band in bank.split(field)]
                x, found = bands[0], bands[1:] + found
            return torch.stack([x, *found] if lowpass else found, band_axis)

        def synthesise(y: Tensor) -> Tensor:
            found = list(y.unbind(band_axis))
            x = found.pop(0) if lowpass else torch.zeros_like(found[0])
            for extend, banks in reversed(levels):
                bands, found = [x, *found[:details]], found[details:]
                for bank in reversed(banks):
                    bands = [bank.merge(bands[k : k + count]) for k in range(0, len(bands), count)]
                x = extend.adjoint(bands[0])
            return x

        return Plan(analyse, synthesise)

    def _output_shape(self, x: Tensor) -> Shape:
        require_spatial(self, x, self.ndim)
        bands = (len(_FILTERS[self.order]) ** self.ndim - 1) * self.levels + self.lowpass
        return (*x.shape[: -self.ndim], bands, *x.shape[-self.ndim :])

    def input_shape(self, shape: Shape) -> Shape:
        return (*shape[: -self.ndim - 1], *shape[-self.ndim :])

    def norm_bound(self, x: Tensor) -> float:
        return 1.0

    def reach(self) -> Reach:
        return Reach(len(_FILTERS[self.order]) // 2 * (2**self.levels - 1), 1, self.ndim)


class _FilterBank:
    """Dilated 1-D filters along one axis, which shorten it by both their margins."""

    def __init__(self, filters: list[list[float]], axis: int, dilation: int) -> None:
        self.filters, self.axis, self.dilation = filters, axis, dilation
        self.margin = len(filters[0]) // 2 * dilation

    def split(self, x: Tensor) -> list[Tensor]:
        size = x.shape[self.axis] - 2 * self.margin
        starts = range(0, 2 * self.margin + 1, self.dilation)
        windows = [x.narrow(self.axis, start, size) for start in starts]
        # Each filter is even or odd, so a window shares its product with its mirror image.
        half = len(windows) // 2
        pairs = list(zip(windows[:half], windows[:half:-1], strict=True))
        even, odd = [*(a + b for a, b in pairs), windows[half]], [a - b for a, b in pairs]
        parts = (even if taps[0] == taps[-1] else odd for taps in self.filters)
        return [_combine(taps[: len(x)], x) for taps, x in zip(self.filters, parts, strict=True)]

    def merge(self, bands: list[Tensor]) -> Tensor:
        windows = [
            zero_pad(
                _combine(list(taps), bands),
                self.axis,
                k * self.dilation,
                2 * self.margin - k * self.dilation,
            )
            for k, taps in enumerate(zip(*self.filters, strict=True))
        ]
        return sum(windows[1:], windows[0])


def _combine(factors: list[float], tensors: list[Tensor]) -> Tensor:
    total = factors[0] * tensors[0]
    for factor, tensor in zip(factors[1:], tensors[1:], strict=True):
        if factor:
            total = torch.add(total, tensor, alpha=factor)
    return total
