"""A blur that changes across the image."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Shape, as_data, blank, cast, hold, real_dtype
from torchpd.operators.base import Operator, Plan, PlannedOperator, require_spatial
from torchpd.operators.blur import Blur, fast_length
from torchpd.operators.convolution import kernel_extension, uncropped
from torchpd.operators.padding import BOUNDARIES


class VaryingBlur(PlannedOperator):
    """`Σ Blur(kernels[i, j]) @ (share[i, j] * x)`, for a `(rows, columns, h, w)` grid of PSFs.

    The frame is cut into `rows` by `columns` equal tiles, and each PSF is that of a point at the
    centre of its tile. Points in between get the bilinear blend, and those further out the nearest.
    Equal kernels give `Blur`, whose boundaries it has. It costs a few FFTs of the image.

    Args:
        kernels: The grid of PSFs.
        boundary: One of those of `Blur`.

    Examples:
        >>> kernels = torch.zeros(1, 2, 3, 3)
        >>> kernels[0, 0, 1, 1], kernels[0, 1] = 1, 1 / 9  # sharp on the left, a box on the right
        >>> VaryingBlur(kernels)(torch.rand(1, 3, 16, 16)).shape
        torch.Size([1, 3, 16, 16])
    """

    kernels: Tensor
    boundary: str

    def __init__(self, kernels: Any, boundary: str = "reflect") -> None:
        super().__init__()
        self._choose("boundary", boundary, BOUNDARIES)
        kernels = as_data(kernels, "kernels")
        if not isinstance(kernels, Tensor) or kernels.ndim != 4 or not kernels.numel():
            shape = tuple(getattr(kernels, "shape", ()))
            raise ValueError(f"kernels must have shape (rows, columns, h, w), not {shape}")
        hold(self, "kernels", kernels)

    def plan(self, x: Tensor) -> Plan:
        require_spatial(self, x, 2)
        kernels = cast(self.kernels, x, "the kernels of VaryingBlur")
        sizes, frame = kernels.shape[2:], x.shape[-2:]
        extend = kernel_extension(x, sizes, self.boundary)
        if self.boundary == "valid":
            frame = torch.Size(n - k + 1 for n, k in zip(frame, sizes, strict=True))
        down, across = (_tiles(*axis, x) for axis in zip(frame, kernels.shape, sizes, strict=False))
        shares = down.shares[:, None, :, None] * across.shares[:, None]
        source = _patches(down.source, across.source, uncropped(frame, sizes, "valid"))
        target = _patches(down.target, across.target, tuple(frame))
        blur = Blur(kernels, "circular", method="fft").plan(blank(x, x.shape[:-2] + shares.shape))

        def forward(x: Tensor) -> Tensor:
            return target.adjoint(blur.forward(shares * source.forward(extend.forward(x))))

        def adjoint(y: Tensor) -> Tensor:
            return extend.adjoint(source.adjoint(shares * blur.adjoint(target.forward(y))))

        return Plan(forward, adjoint)

    def input_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], *uncropped(shape[-2:], self.kernels.shape[2:], self.boundary))

    def absolute(self, power: float = 1) -> Operator | None:
        return VaryingBlur((self.kernels * 1.0).abs(), self.boundary) if power == 1 else None


class _Tiles(NamedTuple):
    """Along one axis, `(tiles, length)`: a patch around each PSF, wide enough not to wrap."""

    #: Places in the extended input, and in the output. One past the end stands for outside.
    source: Tensor
    target: Tensor
    shares: Tensor


def _tiles(size: int, count: int, taps: int, like: Tensor) -> _Tiles:
    pitch, before, after = size / count, (taps - 1) // 2, taps // 2
    # A share reaches to the next PSFs; the outer ones also have the extension.
    reach = pitch + max(pitch, pitch / 2 + after) if count > 1 else size + taps
    length = fast_length(math.ceil(reach) + taps)
    tiles = torch.arange(count, device=like.device)[:, None]
    first = torch.where(tiles > 0, (2 * tiles - 1) * size // (2 * count), -before)
    places = first - after + torch.arange(length, device=like.device)
    position = (((places.to(real_dtype(like)) + 0.5) / pitch) - 0.5).clamp(0, count - 1)

    def within(places: Tensor, size: int) -> Tensor:
        return torch.where((places >= 0) & (places < size), places, size)

    shares = (1 - (position - tiles).abs()).relu()
    return _Tiles(within(places + before, size + taps - 1), within(places, size), shares)


def _patches(rows: Tensor, columns: Tensor, sizes: Shape) -> Plan:
    """From `(..., H, W)` to `(..., tiles, tiles, length, length)`. The adjoint adds them up."""
    height, width = sizes

    def cut(x: Tensor) -> Tensor:
        x = F.pad(x, (0, 1, 0, 1)).index_select(-1, columns.flatten())
        x = x.index_select(-2, rows.flatten()).unflatten(-1, columns.shape)
        return x.unflatten(-3, rows.shape).transpose(-2, -3).contiguous()

    def join(y: Tensor) -> Tensor:
        y = y.transpose(-2, -3).flatten(-2).flatten(-3, -2)
        y = y.new_zeros(*y.shape[:-2], height + 1, y.shape[-1]).index_add(-2, rows.flatten(), y)
        y = y.new_zeros(*y.shape[:-1], width + 1).index_add(-1, columns.flatten(), y)
        return y[..., :height, :width]

    return Plan(cut, join).opaque("patches", *sizes, *rows.shape, *columns.shape)
