"""The image's half of a turn: flat areas and sharp edges that explain the blurred picture.

    min ‖k * u - f‖² + weight · ‖∇u‖₀

by half-quadratic splitting (Xu et al., 2011). TV would prefer the blurred picture itself, whose
edges are no higher. A count of the steps prefers the sharp one. On a page, the pixels with ink
are counted too (Pan et al., 2014).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpd.fusion import fused, fused_filter, fused_on_gpu
from torchpd.operators import Gradient
from torchpd.operators.blur import fast_length

GRADIENT = Gradient(boundary="circular")
# The splitting's penalty doubles, from twice the weight until it hardly changes `u`.
_STIFFEST = 30


class Paper(NamedTuple):
    """The ground of a page or a sky."""

    level: Tensor
    #: One if the ink is brighter, and minus one if it is darker.
    sign: Tensor


class Canvas:
    """Regions `(1, R, H, W)` on a periodic grid, with room for a kernel of `size` taps."""

    def __init__(self, regions: Tensor, is_valid: Tensor, size: int) -> None:
        height, width = regions.shape[2:]
        self.grid = tuple(fast_length(n + size + 4) for n in (height, width))
        self.f = _closed(_closed(regions, 2, self.grid[0]), 3, self.grid[1])
        valid = F.pad(is_valid, (0, self.grid[1] - width, 0, self.grid[0] - height))
        #: Where both differences are those of the picture, and how many such pixels there are.
        self.is_seen = valid & valid.roll(-1, 2) & valid.roll(-1, 3)
        self.pixels = int(self.is_seen.sum())
        self.gradient, self.transform = GRADIENT(self.f), rfft2(self.f)
        self.laplacian = laplacian(self.grid, regions)

    def spectrum(self, kernel: Tensor) -> Tensor:
        """Return the kernel's Fourier transform on the grid."""
        size, (height, width) = kernel.shape[-1], self.grid
        placed = F.pad(kernel.to(self.f), (0, width - size, 0, height - size))
        return rfft2(placed.roll((-(size // 2),) * 2, (2, 3)))

    def cartoon(self, spectrum: Tensor, weight: float, paper: Paper | None = None) -> Tensor:
        """Return the cartoon for a kernel with this spectrum, at this price of a step."""
        u, (power, data) = self.f, _normal_equations(spectrum, self.transform)
        factors = [2 ** (k + 1) for k in range(math.ceil(math.log2(_STIFFEST / (2 * weight))))]
        prior = self.laplacian if paper is None else self.laplacian + 1
        for least, penalty in u.new_tensor([[1 / x, weight * x] for x in factors]):
            pull = rfft2(_pull(_wrapped(u), least, *paper or ()))
            u = irfft2(_balanced(pull, data, power, prior, penalty), self.grid)
        return u


def around_origin(x: Tensor, size: int) -> Tensor:
    """Return the square of this size around the origin of a periodic grid."""
    return x.roll((size // 2,) * 2, (1, 2))[:, :size, :size]


def laplacian(grid: tuple[int, ...], like: Tensor) -> Tensor:
    """Return the spectrum of `∇ᵀ∇`, for half of the last axis."""
    down, across = (torch.arange(n, device=like.device).to(like.dtype) / n for n in grid)
    across = across[: grid[1] // 2 + 1]
    return 4 * (math.pi * down[:, None]).sin().square() + 4 * (math.pi * across).sin().square()


@fused_on_gpu
def _normal_equations(spectrum: Tensor, transform: Tensor) -> tuple[Tensor, Tensor]:
    return spectrum.abs().square(), spectrum.conj() * transform


@fused_filter
def _pull(wrapped: Tensor, least: Tensor, *paper: Tensor) -> Tensor:
    """Return `∇ᵀg`, where `g` is `∇u` without the differences whose square is below `least`.

    On paper, add `u` without the ink that is as faint.
    """
    gradient = Gradient().plan(wrapped)
    slopes = gradient.forward(wrapped)
    pull = gradient.adjoint(torch.where(slopes.square().sum(2, True) > least, slopes, 0))
    if paper:
        level, sign = paper
        pull = pull + torch.where(sign * (wrapped - level) > least.sqrt(), wrapped, level)
    return pull[..., 1:-1, 1:-1]


def _wrapped(u: Tensor) -> Tensor:
    """Continue a periodic picture by one pixel, so that its differences are a stencil."""
    for axis in (2, 3):
        u = torch.cat([u.narrow(axis, -1, 1), u, u.narrow(axis, 0, 1)], axis)
    return u


@fused
def _balanced(pull: Tensor, data: Tensor, power: Tensor, prior: Tensor, penalty: Tensor) -> Tensor:
    """Return the spectrum of the picture that suits both the data and the steps."""
    return (data + penalty * pull) * (power + penalty * prior).reciprocal()


def _closed(x: Tensor, axis: int, length: int) -> Tensor:
    """Extend by a ramp from the last line to the first, so no edge lies where the grid wraps."""
    shares = torch.linspace(0, 1, length - x.shape[axis] + 2, device=x.device, dtype=x.dtype)
    shares = shares[1:-1].reshape(-1, *(1,) * (3 - axis))
    return torch.cat([x, torch.lerp(x.narrow(axis, -1, 1), x.narrow(axis, 0, 1), shares)], axis)
