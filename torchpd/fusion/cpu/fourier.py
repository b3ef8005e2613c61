"""FFTs through the MKL that torch has loaded, with plans and spectra that are kept.

torch plans each transform anew, and takes fresh pages for it, which more than doubles its time.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import noise
from torchpd.fusion import memory
from torchpd.fusion.cpu.threads import torch_library

# The constants of mkl_dfti.h.
_TRANSFORMS, _STORAGE, _PLACEMENT, _INPUT_STRIDES, _OUTPUT_STRIDES = 7, 10, 11, 12, 13
_FORWARD_SCALE, _BACKWARD_SCALE, _INPUT_DISTANCE, _OUTPUT_DISTANCE = 4, 5, 14, 15
_COMPLEX, _REAL, _COMPLEX_COMPLEX, _NOT_IN_PLACE = 32, 33, 39, 44


@functools.cache
def is_available() -> bool:
    """Nothing promises that torch's MKL takes these calls, so its first results are checked."""
    if not hasattr(torch_library(), "DftiComputeForward"):
        return False
    with contextlib.suppress(AttributeError, RuntimeError):
        if all(map(_agrees, (torch.float32, torch.float64))):
            return True
    message = "MKL's FFT differs from torch's; torchpd goes on with torch's, which is slower"
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    return False


def _agrees(dtype: torch.dtype) -> bool:
    x = noise(torch.empty(1, 2, 4, 6, dtype=dtype, device="cpu"))
    spectrum, z = torch.fft.rfft2(x), torch.complex(x, x.flip(1))
    pairs = (
        (Filter(x, (4, 6))(x, spectrum), torch.fft.irfft2(spectrum**2, norm="forward")),
        (Unitary(z, 2)(z.clone(), False), torch.fft.fft2(z, norm="ortho")),
    )
    return all((found - expected).norm() < 1e-4 * expected.norm() for found, expected in pairs)


class Filter:
    """For inputs like `x`, which zeros extend to `grid`. Neither transform is scaled."""

    def __init__(self, x: Tensor, grid: Sequence[int]) -> None:
        shape = (*x.shape[: -len(grid)], *grid)
        self._padded = None if x.shape == shape else x.new_zeros(shape)
        self._forth = Real(x, grid, False)
        self._spectrum = memory.allocate(self._forth.like)
        self._back = Real(self._spectrum, grid, True)

    def __call__(self, x: Tensor, gain: Tensor) -> Tensor:
        if self._padded is not None:
            self._padded[tuple(map(slice, x.shape))] = x
        self._forth(x if self._padded is None else self._padded, self._spectrum)
        return self._back(self._spectrum.mul_(gain))


class Real:
    """From real tensors like `x` to half their spectra, or back. It is not scaled."""

    def __init__(self, x: Tensor, grid: Sequence[int], is_inverse: bool) -> None:
        leading, halved = x.shape[: -len(grid)], (*grid[:-1], grid[-1] // 2 + 1)
        source, target = (halved, grid) if is_inverse else (grid, halved)
        dtype = x.dtype.to_real() if is_inverse else x.dtype.to_complex()
        self.like = memory.blank((*leading, *target), dtype, x.device)
        self._plan = _Plan(x.dtype.to_real(), leading.numel(), grid, source, target)
        self._direction = "Backward" if is_inverse else "Forward"

    def __call__(self, x: Tensor, into: Tensor | None = None) -> Tensor:
        result = memory.allocate(self.like) if into is None else into
        self._plan.run(self._direction, x.resolve_neg().resolve_conj().contiguous(), result)
        return result


class Unitary:
    """Over the last `ndim` axes of contiguous complex tensors like `x`, and in their place."""

    def __init__(self, x: Tensor, ndim: int) -> None:
        grid = x.shape[-ndim:]
        self._plan = _Plan(x.dtype, x.shape[:-ndim].numel(), grid, grid, grid)

    def __call__(self, x: Tensor, inverse: bool) -> Tensor:
        self._plan.run("Backward" if inverse else "Forward", x)
        return x


class _Plan:
    def __init__(
        self,
        dtype: torch.dtype,
        count: int,
        grid: Sequence[int],
        source: Sequence[int],
        target: Sequence[int],
    ) -> None:
        self._handle = handle = ctypes.c_void_p()
        create = f"CreateDescriptor_{'d' if dtype.to_real() == torch.float64 else 's'}"
        head = ctypes.byref(handle), _COMPLEX if dtype.is_complex else _REAL
        if len(grid) == 1:
            _call(f"{create}_1d", *head, ctypes.c_long(grid[0]))
        else:
            _call(f"{create}_md", *head, ctypes.c_long(len(grid)), _longs(grid))
        weakref.finalize(self, _call, "FreeDescriptor", ctypes.byref(handle))
        settings = {
            _TRANSFORMS: ctypes.c_long(count),
            _INPUT_STRIDES: _strides(source),
            _OUTPUT_STRIDES: _strides(target),
            _INPUT_DISTANCE: ctypes.c_long(math.prod(source)),
            _OUTPUT_DISTANCE: ctypes.c_long(math.prod(target)),
        }
        if dtype.is_complex:
            scale = ctypes.c_double(math.prod(grid) ** -0.5)
            settings |= {_FORWARD_SCALE: scale, _BACKWARD_SCALE: scale}
        else:
            settings |= {_PLACEMENT: _NOT_IN_PLACE, _STORAGE: _COMPLEX_COMPLEX}
        for key, value in settings.items():
            _call("SetValue", handle, key, value)
        _call("CommitDescriptor", handle)

    def run(self, direction: str, *tensors: Tensor) -> None:
        addresses = (ctypes.c_void_p(x.data_ptr()) for x in tensors)
        _call(f"Compute{direction}", self._handle, *addresses)


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(torch_library(), f"Dfti{name}")(*arguments):
        raise RuntimeError(f"MKL's Dfti{name} failed with status {status}")


def _strides(shape: Sequence[int]) -> Any:
    """After an offset of zero."""
    return _longs([0, *(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))])


def _longs(values: Sequence[int]) -> Any:
    return (ctypes.c_long * len(values))(*values)
