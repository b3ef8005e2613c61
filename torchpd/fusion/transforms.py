"""FFTs on a grid, as calls between the kernels, so that arithmetic on their spectra fuses."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion.axes import LONGEST_SHIFT
from torchpd.fusion.calls import Opaque
from torchpd.fusion.graph import Shape
from torchpd.fusion.linear import Map


class Transform:
    """Over the last axes. Neither way is scaled. If `is_real`, spectra cover half the last axis."""

    def __init__(self, grid: Shape, is_real: bool) -> None:
        self.grid, self.points, self.is_real = tuple(grid), math.prod(grid), is_real
        #: Of a spectrum's last axis.
        self.width = grid[-1] // 2 + 1 if is_real else grid[-1]
        self.forth, self.back = (_OneWay(self.grid, is_real, way) for way in (False, True))
        self.padded = Opaque(partial(_padded, self.grid), "zeros", sizes=grid, may_round=False)

    def forward(self, x: Tensor) -> Tensor:
        """Zeros extend `x` to the grid."""
        grid, leading = self.grid, x.shape[: -len(self.grid)]
        # So wide a margin is no stencil, and torch would be called once for each axis.
        if min(_missing(grid, x)) > LONGEST_SHIFT:
            x = self.padded.giving(((*leading, *grid), x.dtype), x)
        elif any(_missing(grid, x)):
            x = _padded(grid, x)
        return self.forth.giving(((*leading, *grid[:-1], self.width), x.dtype.to_complex()), x)

    def backward(self, spectrum: Tensor, shape: Shape) -> Tensor:
        """The leading entries, up to this shape."""
        ndim, dtype = len(self.grid), spectrum.dtype.to_real() if self.is_real else spectrum.dtype
        x = self.back.giving(((*spectrum.shape[:-ndim], *self.grid), dtype), spectrum)
        return x[tuple[Any, ...]((..., *map(slice, shape[-ndim:])))]


class _Planned(Opaque):
    """Between the kernels on a CPU, MKL's plans take the place of a real `function`."""

    def __init__(
        self, function: Callable[..., Tensor], label: str, grid: Shape, sizes: Shape, is_real: bool
    ) -> None:
        super().__init__(function, label, sizes=sizes, may_round=False)
        self._grid, self._has_plans = grid, is_real and min(grid) > 1
        self._planned: dict[object, Callable[..., Tensor]] = {}

    def _plan(self, fourier: ModuleType, x: Tensor) -> Callable[..., Tensor]:
        raise NotImplementedError

    def _between_kernels(self, *tensors: Tensor) -> Tensor:
        x = tensors[0]
        if torch.is_grad_enabled() or not (x.is_cpu and self._has_plans):
            return self.function(*tensors)
        if (form := (x.shape, x.dtype)) not in self._planned:
            from torchpd.fusion.cpu import fourier

            self._planned[form] = (
                self._plan(fourier, x) if fourier.is_available() else self.function
            )
        return self._planned[form](*tensors)


class _OneWay(_Planned):
    def __init__(self, grid: Shape, is_real: bool, is_inverse: bool) -> None:
        function = _transform(grid, is_real, is_inverse)
        super().__init__(function, "inverse FFT" if is_inverse else "FFT", grid, grid, is_real)
        self._is_inverse = is_inverse

    def _plan(self, fourier: ModuleType, x: Tensor) -> Callable[..., Tensor]:
        return fourier.Real(x, self._grid, self._is_inverse)


class FourierFilter(_Planned):
    """Takes `x`, extended by zeros to `grid`, and a `gain` for its spectrum.

    It gives the leading `sizes` of the result. Neither transform is scaled. If `is_real`, the gain
    covers half of the last axis.
    """

    def __init__(self, label: str, grid: Shape, sizes: Shape, is_real: bool) -> None:
        forth, back = (_transform(grid, is_real, way) for way in (False, True))
        self._window = window = tuple[Any, ...]((..., *map(slice, sizes)))
        super().__init__(lambda x, gain: back(gain * forth(x))[window], label, grid, sizes, is_real)

    def _plan(self, fourier: ModuleType, x: Tensor) -> Callable[..., Tensor]:
        filtered, window = fourier.Filter(x, self._grid), self._window
        return lambda x, gain: filtered(x, gain)[window]

    def _transposed(self, x: Tensor, *others: Tensor) -> Map | None:
        grid, gain = self._grid, others[0].detach().conj().resolve_conj()
        back = FourierFilter(self.label, grid, tuple(x.shape[-len(grid) :]), not x.is_complex())
        return lambda y: back._between_kernels(y, gain)


def _missing(grid: Shape, x: Tensor) -> list[int]:
    """Return what `x` lacks of the grid, from the last axis on."""
    return [n - size for n, size in zip(grid[::-1], x.shape[::-1], strict=False)]


def _padded(grid: Shape, x: Tensor) -> Tensor:
    return F.pad(x, [width for after in _missing(grid, x) for width in (0, after)])


def _transform(grid: Shape, is_real: bool, is_inverse: bool) -> Callable[[Tensor], Tensor]:
    fft, axes = torch.fft, tuple(range(-len(grid), 0))
    forth, back = (fft.rfftn, fft.irfftn) if is_real else (fft.fftn, fft.ifftn)
    return lambda x: back(x, grid, axes, "forward") if is_inverse else forth(x, grid, axes)
