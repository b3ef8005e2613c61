"""Orthogonal wavelet transforms."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import Shape
from torchpd.operators.base import Plan, PlannedOperator, require_spatial

# A product with a small banded matrix is several times faster than filtering with a stride.
_BLOCK = 16
# Up to this size, the whole matrix costs less than gathering the blocks.
_WHOLE = 128


class Wavelet(PlannedOperator):
    """An orthogonal, periodic wavelet transform. The coefficients have the input's shape.

    The layout is that of `pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))`,
    with the coarsest band in the first corner.

    Args:
        name: One of PyWavelets, such as `"haar"`, `"db4"` or `"sym8"`.
        levels: The number of scales. Sizes must be multiples of `2 ** levels`.
        ndim: The number of spatial axes.

    Examples:
        >>> W, x = Wavelet("db2", levels=2), torch.rand(1, 1, 8, 8)
        >>> torch.allclose(W.adjoint(W(x)), x, atol=1e-6)
        True
    """

    name: str
    ndim: int

    def __init__(self, name: str, levels: int, ndim: int = 2) -> None:
        super().__init__()
        self._choose("ndim", ndim, (1, 2, 3))
        if not isinstance(levels, (int, np.integer)) or levels < 1:
            raise ValueError(f"levels must be a whole number of at least 1, not {levels!r}")
        self.levels, self._low_pass = int(levels), _low_pass(name)
        self._freeze(name=name)

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}, ndim={self.ndim}"

    def plan(self, x: Tensor) -> Plan:
        sizes = self._output_shape(x)[-self.ndim :]
        corners = [tuple(n >> level for n in sizes) for level in range(self.levels)]
        # Filling needs no copy from the host, for which a GPU would wait.
        low = torch.stack([x.real.new_full((), tap) for tap in self._low_pass])
        high = low.flip(0) * (torch.arange(len(low), device=x.device) % 2 * 2 - 1)
        banks = {n: _Bank(torch.stack([low, high]), n) for n in set().union(*corners)}

        def transform(way: str, corners: list[Shape], given: Tensor) -> Tensor:
            x = torch.stack([given.real, given.imag] if given.is_complex() else [given])
            for corner in corners:
                window: Any = (..., *map(slice, corner))
                part = x[window]
                for axis, size in enumerate(corner, -len(corner)):
                    part = getattr(banks[size], way)(part, axis)
                if corner == sizes:
                    x = part
                else:
                    x[window] = part
            return torch.complex(*x) if given.is_complex() else x[0]

        return Plan(
            partial(transform, "forward", corners), partial(transform, "adjoint", corners[::-1])
        ).opaque("wavelet transform")

    def _output_shape(self, x: Tensor) -> Shape:
        require_spatial(self, x, self.ndim)
        if any(n % 2**self.levels for n in x.shape[-self.ndim :]):
            raise ValueError(
                f"Wavelet with {self.levels} levels needs sizes that are multiples of "
                f"{2**self.levels}, not {tuple(x.shape[-self.ndim :])}; use fewer levels, or pad"
            )
        return tuple(x.shape)

    def norm_bound(self, x: Tensor) -> float:
        return 1.0

    def orthogonal_factor(self) -> float:
        return 1.0


def _low_pass(name: str) -> tuple[float, ...]:
    import pywt

    if not isinstance(name, str) or name.lower() not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"{name!r} is not in pywt.wavelist(kind='discrete'); try 'db4'")
    taps = pywt.Wavelet(name).dec_lo
    overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    if not np.allclose(overlaps, np.eye(len(overlaps))[0], rtol=0, atol=1e-9):
        raise ValueError(f"the wavelet {name!r} is not orthogonal; haar, db, sym and coif are")
    return tuple(taps)


class _Bank:
    """One level along an axis of this size. Both ways gather, so neither scatters."""

    def __init__(self, filters: Tensor, size: int) -> None:
        taps, block = filters.shape[1], size if size <= _WHOLE else math.gcd(size, _BLOCK)
        span = partial(torch.arange, device=filters.device)

        def entries(coefficients: Tensor, samples: Tensor) -> Tensor:
            tap = 2 * coefficients[:, None] + taps // 2 - samples
            return (filters[:, tap.clamp(0, taps - 1)] * ((tap >= 0) & (tap < taps))).flatten(0, 1)

        starts, half = span(0, size, block)[:, None], size // 2
        # What a block of coefficients reads, and what a block of samples does.
        samples = span(1 - taps // 2, block + taps // 2 - 1)
        coefficients = span(-(taps // 4), block // 2 + taps // 4)
        self._analysis = entries(span(block // 2), samples)
        self._around, low = (starts + samples) % size, (starts // 2 + coefficients) % half
        self._is_whole = block == size
        if self._is_whole:
            wrapped = filters.new_zeros(size, size)
            self._analysis = wrapped.index_add(1, self._around[0], self._analysis)
        else:
            self._synthesis = entries(coefficients, span(block)).T
            self._both = torch.cat([low, low + half], 1)

    def forward(self, x: Tensor, axis: int) -> Tensor:
        if self._is_whole:
            return _times(self._analysis, x, axis)
        blocks = _by_blocks(self._analysis, self._around, x, axis)
        return blocks.unflatten(axis, (2, -1)).transpose(axis - 2, axis - 1).flatten(axis - 2, axis)

    def adjoint(self, x: Tensor, axis: int) -> Tensor:
        if self._is_whole:
            return _times(self._analysis.T, x, axis)
        return _by_blocks(self._synthesis, self._both, x, axis).flatten(axis - 1, axis)


def _by_blocks(matrix: Tensor, index: Tensor, x: Tensor, axis: int) -> Tensor:
    """Each row of `index` names what one block reads."""
    if axis == -1:
        windows = x.gather(-1, index.flatten().expand(*x.shape[:-1], -1))
    else:
        windows = x.index_select(axis, index.flatten())
    return _times(matrix, windows.unflatten(axis, index.shape), axis)


def _times(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    if axis == -1:
        return x @ matrix.T
    return (matrix @ x.flatten(axis + 1)).unflatten(-1, x.shape[axis + 1 :])
