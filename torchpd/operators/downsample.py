"""Reduction of resolution by a whole factor."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import Shape
from torchpd.fusion import Opaque, Pooling, has_triton
from torchpd.operators.base import (
    Bounds,
    Operator,
    Plan,
    PlannedOperator,
    Reach,
    in_turn,
    require_spatial,
)
from torchpd.operators.padding import zero_pad


class Downsample(PlannedOperator):
    """Shrinks an image by a whole factor, of which its sizes must be multiples.

    Args:
        factor: So many pixels along each axis become one.
        mode: `"average"` takes the mean of each block, and `"stride"` every `factor`-th pixel.
            `"bicubic"` equals `interpolate(..., antialias=True)`.
        ndim: The number of spatial axes.
    """

    mode: str
    ndim: int

    def __init__(self, factor: int, mode: str = "average", ndim: int = 2) -> None:
        super().__init__()
        self._choose("mode", mode, ("average", "stride", "bicubic"))
        self._choose("ndim", ndim, (1, 2, 3))
        if not isinstance(factor, int) or factor < 1:
            raise ValueError(f"factor must be a positive integer, not {factor!r}")
        self.factor = factor

    def _output_shape(self, x: Tensor) -> Shape:
        require_spatial(self, x, self.ndim)
        if any(size % self.factor for size in x.shape[-self.ndim :]):
            raise ValueError(
                f"Downsample's factor {self.factor} does not divide the size "
                f"{tuple(x.shape[-self.ndim :])}; crop or pad to a multiple"
            )
        return (*x.shape[: -self.ndim], *(size // self.factor for size in x.shape[-self.ndim :]))

    def plan(self, x: Tensor) -> Plan:
        self._output_shape(x)
        axes = [self._along(x, axis) for axis in range(-self.ndim, 0)]
        if self.mode != "average":
            return in_turn(axes)
        if has_triton(x):
            return _block_plan(self.ndim, self.factor)
        if self.ndim == 1:
            return axes[0].opaque("Downsample", self.factor)
        plane = in_turn(axes[-2:])
        forward = Pooling(plane.forward, "Downsample", self.factor, False)
        adjoint = Pooling(plane.adjoint, "adjoint of Downsample", self.factor, True)
        return in_turn([*axes[:-2], Plan(forward, adjoint)])

    def input_shape(self, shape: Shape) -> Shape:
        return (*shape[: -self.ndim], *(size * self.factor for size in shape[-self.ndim :]))

    def absolute(self, power: float = 1) -> Operator | None:
        if self.mode == "bicubic":
            return _AbsoluteBicubic(self.factor, self.mode, self.ndim) if power == 1 else None
        return self if power == 1 or self.mode == "stride" else None

    def absolute_sums(self, x: Tensor) -> Bounds | None:
        if self.mode == "average":
            return 1.0, self.factor**-self.ndim
        return super().absolute_sums(x)

    def window_spectrum(self, x: Tensor) -> Tensor | float | None:
        """Return the Fourier multiplier after which it takes every `factor`-th pixel, if any."""
        if self.mode != "average":
            return 1.0 if self.mode == "stride" else None
        window = x.real.new_full((self.factor,) * self.ndim, self.factor**-self.ndim)
        for axis in range(-self.ndim, 0):
            window = zero_pad(window, axis, 0, x.shape[axis] - self.factor)
        return torch.fft.fftn(window).conj()

    def reach(self) -> Reach:
        radius = 3 * self.factor if self.mode == "bicubic" else self.factor - 1
        return Reach(radius, self.factor, self.ndim)

    def _along(self, x: Tensor, axis: int) -> Plan:
        factor = self.factor
        if self.mode == "stride":
            return Plan(
                lambda x: x.unflatten(axis, (-1, factor)).select(axis, 0),
                lambda y: zero_pad(y.unsqueeze(axis), axis, 0, factor - 1).flatten(axis - 1, axis),
            )
        if self.mode == "average":
            return _average_plan(axis, factor)
        size = x.shape[axis]
        sources, weights = self._bicubic_taps(x, size)
        sources, weights = sources.flatten(), weights.reshape(*weights.shape, *(1,) * (-axis - 1))

        def forward(x: Tensor) -> Tensor:
            return (x.index_select(axis, sources).unflatten(axis, (-1, 5 * factor)) * weights).sum(
                axis
            )

        def adjoint(y: Tensor) -> Tensor:
            shape = list(y.shape)
            shape[axis] = size
            spread = (y.unsqueeze(axis) * weights).flatten(axis - 1, axis)
            return y.new_zeros(shape).index_add(axis % y.ndim, sources, spread)

        return Plan(forward, adjoint)

    def _bicubic_taps(self, x: Tensor, size: int) -> tuple[Tensor, Tensor]:
        factor = self.factor
        offsets = torch.arange(-2 * factor, 3 * factor, device=x.device)
        sources = torch.arange(0, size, factor, device=x.device)[:, None] + offsets
        distance = (offsets.to(x.dtype.to_real()) - (factor - 1) / 2).abs() / factor
        weights = cubic(distance, -0.5) * ((sources >= 0) & (sources < size))
        return sources.clamp(0, size - 1), weights / weights.sum(1, keepdim=True)


class _AbsoluteBicubic(Downsample):
    def _bicubic_taps(self, x: Tensor, size: int) -> tuple[Tensor, Tensor]:
        sources, weights = super()._bicubic_taps(x, size)
        return sources, weights.abs()


def _average_plan(axis: int, factor: int) -> Plan:
    """Sums of strided views, which torch takes several times faster than a short `mean`."""

    def average(x: Tensor) -> Tensor:
        first, *others = x.unflatten(axis, (-1, factor)).unbind(axis)
        return sum(others, first) / factor

    def repeat(y: Tensor) -> Tensor:
        return torch.stack([y / factor] * factor, axis).flatten(axis - 1, axis)

    return Plan(average, repeat)


def _block_plan(ndim: int, factor: int) -> Plan:
    """Block averages for a GPU, where launches count.

    The average is a short sum over a view, so it becomes a part of the kernel that reads it.
    """
    within = tuple(range(-2 * ndim, -ndim))

    def blocks(x: Tensor) -> Tensor:
        sizes = [size for n in x.shape[-ndim:] for size in (n // factor, factor)]
        split = x.reshape(*x.shape[:-ndim], *sizes)
        return split.movedim(tuple(range(1 - 2 * ndim, 0, 2)), within)

    def repeat(y: Tensor) -> Tensor:
        leading, sizes = y.shape[:-ndim], y.shape[-ndim:]
        spaced = y.reshape(*leading, *(size for n in sizes for size in (n, 1)))
        spread = spaced.expand(*leading, *(size for n in sizes for size in (n, factor)))
        return (spread * factor**-ndim).reshape(*leading, *(n * factor for n in sizes))

    view, adjoint = (
        Opaque(function, label, sizes=(ndim, factor), may_round=False)
        for function, label in ((blocks, "view of blocks"), (repeat, "adjoint of Downsample"))
    )
    return Plan(lambda x: view(x).mean(within), adjoint)


def cubic(distance: Tensor, a: float) -> Tensor:
    """Keys' interpolation kernel."""
    near = ((a + 2) * distance - (a + 3)) * distance**2 + 1
    far = a * (((distance - 5) * distance + 8) * distance - 4)
    return torch.where(distance <= 1, near, torch.where(distance < 2, far, 0))
