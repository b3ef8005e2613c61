"""A bank of filters."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Shape, as_data, cast, hold, safe_sqrt, squared_norm
from torchpd.fusion import Bank
from torchpd.operators.base import Bounds, Plan, PlannedOperator, Reach, in_turn, require_spatial
from torchpd.operators.padding import BOUNDARIES, extension


class Convolution(PlannedOperator):
    """`yₒ(p) = Σ weight[o, i, q] xᵢ(p + q)` for filters `(out, in, *k)`, as `conv2d` has it.

    Args:
        weight: The filters.
        boundary: One of those of `Blur`. The output keeps the size of the input, as with
            `padding="same"`, unless it is `"valid"`.
    """

    weight: Tensor
    boundary: str

    def __init__(self, weight: Tensor, boundary: str = "zero") -> None:
        super().__init__()
        self._choose("boundary", boundary, BOUNDARIES)
        weight = as_data(weight, "weight")
        if not isinstance(weight, Tensor) or weight.ndim not in (3, 4, 5):
            raise ValueError("weight must have shape (out, in, *k), with 1 to 3 axes in k")
        hold(self, "weight", weight)
        self.ndim = weight.ndim - 2

    def plan(self, x: Tensor) -> Plan:
        require_spatial(self, x, self.ndim)
        weight = cast(self.weight, x, "the weight of Convolution")
        if x.ndim != weight.ndim or x.shape[1] != weight.shape[1]:
            raise ValueError(
                f"Convolution with weight {tuple(weight.shape)} needs input (B, {weight.shape[1]}, "
                f"...) of the same rank, but got shape {tuple(x.shape)}"
            )
        extend = kernel_extension(x, weight.shape[2:], self.boundary)
        full = tuple(size - 1 for size in weight.shape[2:])
        is_same = self.boundary == "zero" and all(width % 2 == 0 for width in full)
        margins = tuple(width // 2 * is_same for width in full)

        def forward(x: Tensor, weight: Tensor) -> Tensor:
            return correlate(x, weight, margins)

        def adjoint(y: Tensor, weight: Tensor) -> Tensor:
            # On a CPU, conv_transpose2d is ten times slower than conv2d with the flipped filters.
            flipped = weight.flip(tuple(range(2, weight.ndim))).transpose(0, 1).conj()
            rest = tuple(width - margin for width, margin in zip(full, margins, strict=True))
            return correlate(y, flipped.resolve_conj().contiguous(), rest)

        maps: list[Callable[..., Tensor]] = [forward, adjoint]
        if Bank.suits(x, weight):
            maps = [Bank(forward, margins, False), Bank(adjoint, margins, True)]
        core = Plan(lambda x: maps[0](x, weight), lambda y: maps[1](y, weight))
        return core if is_same else in_turn([extend, core])

    def _output_shape(self, x: Tensor) -> Shape | None:
        self.plan(x)
        lost = [(k - 1) * (self.boundary == "valid") for k in self.weight.shape[2:]]
        spatial = (n - k for n, k in zip(x.shape[2:], lost, strict=True))
        return None if self.weight.is_complex() else (x.shape[0], len(self.weight), *spatial)

    def input_shape(self, shape: Shape) -> Shape:
        spatial = uncropped(shape[2:], self.weight.shape[2:], self.boundary)
        return (shape[0], self.weight.shape[1], *spatial)

    def norm_bound(self, x: Tensor) -> Tensor:
        gain, repeats = self.step_bounds(x)
        return safe_sqrt(cast(gain, x, "gain") * cast(repeats, x, "repeats").max())

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        # Filters with mixed signs have absolute sums far above their largest frequency response.
        gain = self._largest_gain(x)
        if self.boundary in ("zero", "valid"):
            return gain, gain
        ones = torch.ones_like(x[:1, :1].real)
        extend = kernel_extension(ones, self.weight.shape[2:], self.boundary)
        return gain, gain * extend.adjoint(extend.forward(ones))

    def reach(self) -> Reach:
        return kernel_reach(self.weight.shape[2:], self.boundary)

    def _largest_gain(self, x: Tensor) -> Tensor:
        """A bound on the frequency response, whatever the image size."""
        weight, oversampling = cast(self.weight, x, "weight"), 16 if self.ndim < 3 else 8
        real, imaginary = (
            (weight.real, weight.imag) if weight.is_complex() else (weight, 0 * weight)
        )
        # In real arithmetic, as ONNX has no other.
        for size in weight.shape[2:]:
            points = max(1, oversampling * (size - 1))
            taps, waves = (torch.arange(n, device=x.device).to(real.dtype) for n in (size, points))
            angles = (taps[:, None] * waves % points) * (2 * math.pi / points)
            real, imaginary, cos, sin = (
                real.movedim(2, -1),
                imaginary.movedim(2, -1),
                angles.cos(),
                angles.sin(),
            )
            real, imaginary = real @ cos + imaginary @ sin, imaginary @ cos - real @ sin
        both = torch.cat([real, imaginary]).flatten(2)
        if weight.shape[1] == 1:
            squared_gain = both.square().sum((0, 1)).max()
        else:
            turned = torch.cat([imaginary, -real]).flatten(2)
            gram = torch.stack([torch.einsum("oif,ojf->fij", both, k) for k in (both, turned)])
            squared_gain = safe_sqrt(squared_norm(gram, (0, 2, 3)).max())
        # Between samples, a trigonometric polynomial exceeds them by at most this factor per axis.
        between = torch.cos(x.real.new_full((), torch.pi / (2 * oversampling))) ** -self.ndim
        return safe_sqrt(squared_gain) * between


def correlate(x: Tensor, weight: Tensor, padding: int | Shape = 0) -> Tensor:
    convolve = (F.conv1d, F.conv2d, F.conv3d)[weight.ndim - 3]
    dtype = torch.promote_types(x.dtype, weight.dtype)
    return convolve(x.to(dtype), weight.to(dtype), padding=padding)


def kernel_extension(x: Tensor, sizes: Shape, boundary: str) -> Plan:
    """The extension after which a valid correlation with these sizes keeps the size of `x`."""
    image = tuple(x.shape[-len(sizes) :])
    if boundary == "valid" and any(k > n for k, n in zip(sizes, image, strict=True)):
        raise ValueError(
            f"with boundary='valid', a kernel of size {tuple(sizes)} does not fit "
            f"an image of size {image}"
        )
    return extension(x, [((size - 1) // 2, size // 2) for size in sizes], boundary)


def uncropped(spatial: Shape, sizes: Shape, boundary: str) -> Shape:
    """The input size that a kernel of these sizes turns into `spatial`."""
    if boundary != "valid":
        return spatial
    return tuple(n + k - 1 for n, k in zip(spatial, sizes, strict=True))


def kernel_reach(sizes: Shape, boundary: str) -> Reach:
    radius = max(sizes) - 1 if boundary == "valid" else max(sizes) // 2
    return Reach(radius, 1, len(sizes), boundary == "circular")
