"""Convolution with a point-spread function."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from torchpd._tensors import (
    Shape,
    as_data,
    cast,
    fits,
    hold,
    squared_norm,
    with_rank,
)
from torchpd.fusion import Correlation, FourierFilter
from torchpd.operators.base import (
    Operator,
    Plan,
    PlannedOperator,
    Reach,
    absolute_power,
    require_spatial,
)
from torchpd.operators.convolution import kernel_extension, kernel_reach, uncropped
from torchpd.operators.padding import BOUNDARIES, extension, zero_pad

_MOST_DIRECT_TAPS, _MOST_FUSED_TAPS = 25, 125


class Blur(PlannedOperator):
    """True convolution, `y(p) = Σ kernel(q) x(p - q)`, with `q = 0` at index `k // 2`.

    Args:
        kernel: Its shape is `(*k)`, or `(B, C, *k)` with either of `B` and `C` allowed to be 1. It
            is used as given.
        boundary: `"reflect"` repeats the edge pixel, as `scipy.ndimage.convolve` does. `"mirror"`
            does not; torch and kornia call that reflect. The others are `"circular"`, `"zero"`,
            `"replicate"`, and `"valid"`, which shrinks each axis by `k - 1`.
        ndim: The number of spatial axes: 1, 2 or 3.
        method: `"direct"`, `"fft"`, or `"auto"`, which chooses by the size of the kernel.

    Examples:
        >>> Blur(torch.ones(1, 3) / 3)(torch.tensor([[[[0.0, 0.0, 3.0, 0.0, 0.0]]]]))
        tensor([[[[0., 1., 1., 1., 0.]]]])
    """

    kernel: Tensor
    boundary: str
    ndim: int
    method: str

    def __init__(
        self, kernel: Tensor, boundary: str = "reflect", ndim: int = 2, method: str = "auto"
    ) -> None:
        super().__init__()
        self._choose("ndim", ndim, (1, 2, 3))
        self._choose("boundary", boundary, BOUNDARIES)
        self._choose("method", method, ("auto", "direct", "fft"))
        kernel = as_data(kernel, "kernel")
        if not isinstance(kernel, Tensor) or kernel.ndim < ndim or kernel.numel() == 0:
            raise ValueError(f"kernel must be a tensor with at least ndim={ndim} non-empty axes")
        hold(self, "kernel", kernel)

    def plan(self, x: Tensor) -> Plan:
        kernel, ndim = self._kernel(x), self.ndim
        sizes, direct = kernel.shape[-ndim:], self._is_direct
        spatial, real = x.shape[-ndim:], not (x.is_complex() or kernel.is_complex())
        if self.boundary == "circular" and not direct:
            return _fourier_plan(self._wrapped(x), spatial, spatial, spatial, real)
        extend = kernel_extension(x, sizes, self.boundary)
        extended = spatial if self.boundary == "valid" else uncropped(spatial, sizes, "valid")
        output = tuple(n - k + 1 for n, k in zip(extended, sizes, strict=True))
        if direct:
            core = _direct_plan(kernel, output)
        else:
            grid = tuple(fast_length(n) for n in extended)
            core = _fourier_plan(_shifted(kernel, grid), grid, extended, output, real)
            if self.method == "auto" and ndim == 2 and real:
                core = _either_way(core, kernel)
        return Plan(
            lambda x: core.forward(extend.forward(x)), lambda y: extend.adjoint(core.adjoint(y))
        )

    def _output_shape(self, x: Tensor) -> Shape | None:
        kernel, ndim = self._kernel(x), self.ndim
        lost = [(k - 1) * (self.boundary == "valid") for k in kernel.shape[-ndim:]]
        spatial = [n - k for n, k in zip(x.shape[-ndim:], lost, strict=True)]
        return None if kernel.is_complex() or min(spatial) < 1 else (*x.shape[:-ndim], *spatial)

    def input_shape(self, shape: Shape) -> Shape:
        ndim = self.ndim
        return (*shape[:-ndim], *uncropped(shape[-ndim:], self.kernel.shape[-ndim:], self.boundary))

    def absolute(self, power: float = 1) -> Operator:
        return Blur(absolute_power(self.kernel * 1.0, power), self.boundary, self.ndim, self.method)

    def absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # Uniform sums need no array of steps; only the rules that repeat pixels need one.
        sums = self._kernel(x).abs()
        total, sizes = sums.sum(tuple(range(-self.ndim, 0)), keepdim=True), sums.shape[-self.ndim :]
        total = total.reshape(()) if total.numel() == 1 else total
        if self.boundary in ("circular", "zero"):
            return total, total
        # Each entry of the extended image gathers the taps that reach a row from there.
        for axis, taps in enumerate(sizes, -self.ndim):
            rows = x.shape[axis] - (taps - 1) * (self.boundary == "valid")
            entries = torch.arange(rows + taps - 1, device=x.device)
            row = entries - (taps - 1) + torch.arange(taps, device=x.device)[:, None]
            reaches = ((row >= 0) & (row < rows)).to(sums.dtype)
            sums = (sums.movedim(axis, -1) @ reaches).movedim(-1, axis)
        return total, kernel_extension(x.real, sizes, self.boundary).adjoint(sums)

    def spectrum(self, x: Tensor) -> tuple[Tensor, int] | None:
        if self.boundary != "circular" or self.kernel.is_complex():
            return None
        return torch.fft.fftn(self._wrapped(x), dim=tuple(range(-self.ndim, 0))), self.ndim

    def circulant_bound(self, x: Tensor, shape: Shape) -> tuple[Tensor, int] | None:
        if self.boundary != "valid" or self.kernel.is_complex():
            return super().circulant_bound(x, shape)
        axes = tuple(range(-self.ndim, 0))
        return squared_norm(torch.fft.fftn(self._kernel(x), shape[-self.ndim :], axes)), self.ndim

    def reach(self) -> Reach:
        return kernel_reach(self.kernel.shape[-self.ndim :], self.boundary)

    @property
    def _is_direct(self) -> bool:
        is_small = self.kernel.shape[-self.ndim :].numel() <= _MOST_DIRECT_TAPS
        return self.method == "direct" or (self.method == "auto" and is_small)

    def _multiplier(self, x: Tensor, grid: Shape) -> Tensor:
        """Of the circular convolution on `grid` whose leading entries are the valid or circular
        blur. For a real `x` it covers half of the last axis."""
        kernel = (
            self._wrapped(x) if self.boundary == "circular" else _shifted(self._kernel(x), grid)
        )
        transform = torch.fft.fftn if x.is_complex() else torch.fft.rfftn
        return transform(kernel, dim=tuple(range(-self.ndim, 0)))

    def _kernel(self, x: Tensor) -> Tensor:
        require_spatial(self, x, self.ndim)
        kernel = cast(self.kernel, x, "the kernel of Blur")
        if not fits(kernel.shape[: -self.ndim], x.shape[: -self.ndim]):
            raise ValueError(
                f"a kernel of shape {tuple(kernel.shape)} does not suit input of shape "
                f"{tuple(x.shape)}; write (B, 1, *k) per sample or (1, C, *k) per channel"
            )
        return with_rank(kernel, x.ndim)

    def _wrapped(self, x: Tensor) -> Tensor:
        """The kernel on the image's periodic grid, with its centre at index 0."""
        kernel, widths = self._kernel(x), []
        for axis in range(-self.ndim, 0):
            n, k = x.shape[axis], kernel.shape[axis]
            kernel = zero_pad(kernel, axis, 0, max(0, n + k // 2 - k))
            widths.append((k // 2, kernel.shape[axis] - n - k // 2))
        return extension(x, widths, "circular").adjoint(kernel)


def _shifted(kernel: Tensor, grid: Shape) -> Tensor:
    """On this periodic grid, with its last tap at index 0."""
    for axis, size in enumerate(grid, -len(grid)):
        taps = kernel.shape[axis]
        kernel = zero_pad(kernel, axis, 0, size - taps).roll(1 - taps, axis)
    return kernel


def _direct_plan(kernel: Tensor, output: Shape) -> Plan:
    """Valid convolution as a sum of shifted windows, which beats `conv2d` on one channel."""
    ndim = len(output)
    sizes, flat = kernel.shape[-ndim:], kernel.flatten(-ndim)
    taps = list(flat.reshape(*flat.shape, *(1,) * ndim).unbind(-ndim - 1))
    forward_taps, adjoint_taps = taps[::-1], [tap.conj().resolve_conj() for tap in taps]
    offsets = list(itertools.product(*map(range, sizes)))
    extended = uncropped(output, sizes, "valid")

    def correlate(x: Tensor, taps: list[Tensor], shape: Shape) -> Tensor:
        windows = [_window(x, offset, shape) for offset in offsets]
        total = taps[0] * windows[0]
        for tap, window in zip(taps[1:], windows[1:], strict=True):
            total = torch.addcmul(total, tap, window)
        return total

    def adjoint(y: Tensor) -> Tensor:
        for axis, size in enumerate(sizes, -ndim):
            y = zero_pad(y, axis, size - 1, size - 1)
        return correlate(y, adjoint_taps, extended)

    plan = Plan(lambda x: correlate(x, forward_taps, output), adjoint)
    return plan if len(taps) <= _MOST_FUSED_TAPS else plan.opaque("direct convolution", *sizes)


def _fourier_plan(kernel: Tensor, grid: Shape, source: Shape, output: Shape, real: bool) -> Plan:
    """Circular convolution on `grid`, between its leading `source` and `output` entries."""
    axes, grid = tuple(range(-len(grid), 0)), tuple(grid)
    multiplier = (torch.fft.rfftn if real else torch.fft.fftn)(kernel, dim=axes) / math.prod(grid)
    conjugate = multiplier.conj().resolve_conj()

    forth = FourierFilter("FFT convolution", grid, tuple(output), real)
    back = FourierFilter("adjoint of FFT convolution", grid, tuple(source), real)
    return Plan(lambda x: forth(x, multiplier), lambda y: back(y, conjugate))


def _either_way(by_fft: Plan, kernel: Tensor) -> Plan:
    """A valid convolution that a fused iteration may also take directly."""
    full = (kernel.shape[-2] - 1, kernel.shape[-1] - 1)
    forward = Correlation(by_fft.forward, "convolution", kernel.flip(-2, -1), (0, 0))
    return Plan(
        forward, Correlation(by_fft.adjoint, "adjoint of convolution", kernel, full, forward)
    )


def _window(x: Tensor, offset: Shape, shape: Shape) -> Tensor:
    for axis, (start, size) in enumerate(zip(offset, shape, strict=True), -len(shape)):
        x = x if size == x.shape[axis] else x.narrow(axis, start, size)
    return x


def fast_length(size: int) -> int:
    """The next length with only small prime factors, which is a multiple of 4, 8 or 16."""
    step = min(max(4, 2 ** (size.bit_length() - 5)), 16)
    length = -(-size // step) * step
    while (2**32 * 3**20 * 5**12 * 7) % length:
        length += step
    return length
