"""FFTs on a grid, as calls between the kernels, so that arithmetic on their spectra fuses."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion.calls import Opaque
from torchpd.fusion.graph import Shape


class Transform:
    """Over the last axes. Neither way is scaled. If `is_real`, spectra cover half the last axis."""

    def __init__(self, grid: Shape, is_real: bool) -> None:
        self.grid, self.points, self.is_real = tuple(grid), math.prod(grid), is_real
        #: Of a spectrum's last axis.
        self.width = grid[-1] // 2 + 1 if is_real else grid[-1]
        self.forth, self.back = (_OneWay(self.grid, is_real, way) for way in (False, True))

    def forward(self, x: Tensor) -> Tensor:
        """Zeros extend `x` to the grid."""
        grid, leading = self.grid, x.shape[: -len(self.grid)]
        missing = [n - size for n, size in zip(grid[::-1], x.shape[::-1], strict=False)]
        if any(missing):
            x = F.pad(x, [width for after in missing for width in (0, after)])
        return self.forth.giving(((*leading, *grid[:-1], self.width), x.dtype.to_complex()), x)

    def backward(self, spectrum: Tensor, shape: Shape) -> Tensor:
        """The leading entries, up to this shape."""
        ndim, dtype = len(self.grid), spectrum.dtype.to_real() if self.is_real else spectrum.dtype
        x = self.back.giving(((*spectrum.shape[:-ndim], *self.grid), dtype), spectrum)
        return x[tuple[Any, ...]((..., *map(slice, shape[-ndim:])))]


class _OneWay(Opaque):
    def __init__(self, grid: Shape, is_real: bool, is_inverse: bool) -> None:
        fft, axes = torch.fft, tuple(range(-len(grid), 0))
        forth, back = (fft.rfftn, fft.irfftn) if is_real else (fft.fftn, fft.ifftn)

        def transform(x: Tensor) -> Tensor:
            return back(x, grid, axes, "forward") if is_inverse else forth(x, dim=axes)

        super().__init__(transform, "inverse FFT" if is_inverse else "FFT")
        self._grid, self._is_inverse = grid, is_inverse
        self._has_plans = is_real and min(grid) > 1
        self._planned: dict[Any, Callable[[Tensor], Tensor]] = {}

    def _between_kernels(self, *tensors: Tensor) -> Tensor:
        (x,) = tensors
        if torch.is_grad_enabled() or not (x.is_cpu and self._has_plans):
            return self.function(x)
        from torchpd.fusion.cpu import fourier

        if not fourier.is_available():
            return self.function(x)
        if (form := (x.shape, x.dtype)) not in self._planned:
            self._planned[form] = fourier.Real(x, self._grid, self._is_inverse)
        return self._planned[form](x)
