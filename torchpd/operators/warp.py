"""Resampling along a flow."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Shape, as_data, cast, hold, is_differentiated, working_dtype
from torchpd.fusion import Interpolation, fused_on_gpu, gpu_warp, has_triton, warped
from torchpd.operators.base import Operator, Plan, PlannedOperator, require_spatial
from torchpd.operators.downsample import cubic

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The taps' weights in powers of the position's fraction. The cubic ones are Keys' with a = -3/4.
_POLYNOMIALS = {
    "bilinear": ((-1.0, 1.0), (1.0, 0.0)),
    "bicubic": (
        (-0.75, 1.5, -0.75, 0.0),
        (1.25, -2.25, 0.0, 1.0),
        (-1.25, 1.5, 0.75, 0.0),
        (0.75, -0.75, 0.0, 0.0),
    ),
}


class Warp(PlannedOperator):
    """`x(p + flow(p))`, for a flow `(B, 2, H, W)` in pixels with x first.

    Past the frame the edge repeats, and `outside` says where.

    Args:
        flow: The shift of each pixel.
        mode: `"bilinear"` or `"bicubic"`.
    """

    flow: Tensor
    mode: str
    _is_absolute = False

    def __init__(self, flow: Tensor, mode: str = "bilinear") -> None:
        super().__init__()
        self._choose("mode", mode, ("bilinear", "bicubic"))
        flow = as_data(flow, "flow")
        if flow.ndim != 4 or flow.shape[1] != 2:
            raise ValueError(f"flow must have shape (B, 2, H, W), not {tuple(flow.shape)}")
        hold(self, "flow", flow)

    @property
    def outside(self) -> Tensor:
        """`(B, 1, H, W)`: True where `p + flow(p)` has left the frame."""
        return _is_outside(self.flow)

    def forward(self, x: Tensor) -> Tensor:
        flow = self._flow(x)
        # grid_sample takes no complex input, and has neither forward mode nor a second derivative.
        # On Apple's GPUs it lacks the border.
        if (
            x.is_complex()
            or x.is_mps
            or is_differentiated(x, flow)
            or torch.compiler.is_exporting()
            or (has_triton(x) and self._kernels(x))
        ):
            return super().forward(x)
        height, width = x.shape[-2:]
        planes = x.reshape(x.shape[0], -1, height, width)
        if (found := warped(planes, flow, Interpolation(_POLYNOMIALS[self.mode]))) is not None:
            return found.reshape(x.shape)
        across, down = _positions(flow)
        grid = torch.stack([(2 * across + 1) / width - 1, (2 * down + 1) / height - 1], -1)
        # On a CPU, grid_sample has one thread per sample, so a lone one's planes are shared out.
        samples = (
            x.shape[0]
            if x.shape[0] > 1
            else math.gcd(x.shape[:-2].numel(), torch.get_num_threads())
        )
        planes = planes.reshape(samples, -1, height, width)
        grid = grid.expand(planes.shape[0], -1, -1, -1)
        return F.grid_sample(planes, grid, self.mode, "border", False).reshape(x.shape)

    def plan(self, x: Tensor) -> Plan:
        return (self._kernels(x) or self._by_tables(x)).opaque("Warp")

    def _kernels(self, x: Tensor) -> Plan | None:
        """A GPU's need no tables. Those are made only where torch has to check them."""
        interpolation = Interpolation(_POLYNOMIALS[self.mode], self._is_absolute)
        by_torch = lambda x: self._by_tables(x).forward(x), lambda y: self._by_tables(y).adjoint(y)
        pair = None if x.is_complex() else gpu_warp(self._flow(x), interpolation, *by_torch)
        return Plan(*pair) if pair else None

    def _by_tables(self, x: Tensor) -> Plan:
        shape, (sources, weights) = x.shape, self._taps(x)
        fields = (x.shape[0], shape[1:-2].numel(), shape[-2:].numel())
        taps, sources = weights.shape[2], sources.flatten(2).expand(*fields[:2], -1)

        def forward(x: Tensor) -> Tensor:
            gathered = x.reshape(fields).gather(2, sources).unflatten(2, (taps, -1))
            return (gathered * weights).sum(2).reshape(shape)

        def adjoint(y: Tensor) -> Tensor:
            spread = (y.reshape(fields)[:, :, None] * weights).flatten(2)
            return y.new_zeros(fields).scatter_add(2, sources, spread).reshape(shape)

        return Plan(forward, adjoint)

    def _output_shape(self, x: Tensor) -> Shape:
        self._flow(x)
        return tuple(x.shape)

    def absolute(self, power: float = 1) -> Operator | None:
        return _AbsoluteWarp(self.flow, self.mode) if power == 1 else None

    def sparse_matrix(self, x: Tensor) -> csr_array:
        from torchpd.operators.probing import from_entries

        sources, weights = self._taps(x)
        rows = torch.arange(x.numel(), device=x.device).reshape(
            x.shape[0], -1, 1, x.shape[-2:].numel()
        )
        entries = torch.broadcast_tensors(weights, rows, sources + rows[..., :1])
        return from_entries(entries[0], entries[1], entries[2], (x.numel(), x.numel()))

    def _flow(self, x: Tensor) -> Tensor:
        require_spatial(self, x, 2)
        if self.flow.shape[-2:] != x.shape[-2:] or self.flow.shape[0] not in (1, x.shape[0]):
            raise ValueError(
                f"a flow of shape {tuple(self.flow.shape)} cannot warp shape {tuple(x.shape)}"
            )
        return cast(self.flow, x, "the flow of Warp")

    def _taps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Source pixels and their weights, each `(B, 1, taps, H * W)`."""
        (across, down), (height, width) = _positions(self._flow(x)), x.shape[-2:]
        columns, column_weights = self._axis_taps(across.flatten(1), width)
        rows, row_weights = self._axis_taps(down.flatten(1), height)
        sources = rows[:, :, None] * width + columns[:, None]
        weights = row_weights[:, :, None] * column_weights[:, None]
        weights = weights.abs() if self._is_absolute else weights
        return sources.flatten(1, 2)[:, None], weights.flatten(1, 2)[:, None]

    def _axis_taps(self, position: Tensor, size: int) -> tuple[Tensor, Tensor]:
        position = position.clamp(-2, size + 1)
        below = position.detach().floor()
        t = position - below
        if self.mode == "bilinear":
            first, weights = 0, torch.stack([1 - t, t], 1)
        else:
            first, weights = -1, cubic(torch.stack([1 + t, t, 1 - t, 2 - t], 1), -0.75)
        offsets = torch.arange(first, first + weights.shape[1], device=position.device)
        return (below.long()[:, None] + offsets[:, None]).clamp(0, size - 1), weights


class _AbsoluteWarp(Warp):
    _is_absolute = True

    def forward(self, x: Tensor) -> Tensor:
        return self.plan(x).forward(x)


def _positions(flow: Tensor) -> tuple[Tensor, Tensor]:
    height, width = flow.shape[-2:]
    dtype = working_dtype(flow.dtype)
    columns, rows = (torch.arange(n, dtype=dtype, device=flow.device) for n in (width, height))
    return columns + flow[:, 0], rows[:, None] + flow[:, 1]


@fused_on_gpu
def _is_outside(flow: Tensor) -> Tensor:
    (across, down), (height, width) = _positions(flow), flow.shape[-2:]
    return ((across < 0) | (across > width - 1) | (down < 0) | (down > height - 1))[:, None]
