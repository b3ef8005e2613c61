"""The image's half of a turn: flat areas and sharp edges that explain the blurred picture.

    min ‖k * u - f‖² + weight · ‖∇u‖₀

by half-quadratic splitting (Xu et al., 2011). TV would prefer the blurred picture itself, whose
edges are no higher. A count of the steps prefers the sharp one.
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpd.operators import Blur, Gradient
from torchpd.operators.blur import fast_length

GRADIENT = Gradient(boundary="circular")
# The splitting's penalty doubles, from twice the weight until it hardly changes `u`.
_STIFFEST = 30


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
        self.gradient, self._transform = GRADIENT(self.f), rfft2(self.f)
        self.laplacian = laplacian(self.grid, regions)

    def spectrum(self, kernel: Tensor) -> Tensor:
        """Return the kernel's Fourier transform on the grid."""
        return Blur(kernel, "circular")._multiplier(self.f, self.grid)

    def cartoon(self, spectrum: Tensor, weight: float) -> Tensor:
        """Return the cartoon for a kernel with this spectrum, at this price of a step."""
        u, power, data = self.f, spectrum.abs().square(), spectrum.conj() * self._transform
        for step in range(math.ceil(math.log2(_STIFFEST / (2 * weight)))):
            penalty = 2 ** (step + 1) * weight
            pulled = data.add(rfft2(_divergence_of_steps(u, weight / penalty)), alpha=penalty)
            torch.view_as_real(pulled).div_(power.add(self.laplacian, alpha=penalty)[..., None])
            u = irfft2(pulled, self.grid)
        return u


def around_origin(x: Tensor, size: int) -> Tensor:
    """Return the square of this size around the origin of a periodic grid."""
    rows, columns = ((torch.arange(size, device=x.device) - size // 2) % n for n in x.shape[1:])
    return x[:, rows[:, None], columns]


def laplacian(grid: tuple[int, ...], like: Tensor) -> Tensor:
    """Return the spectrum of `∇ᵀ∇`, for half of the last axis."""
    down, across = (torch.arange(n, device=like.device).to(like.dtype) / n for n in grid)
    across = across[: grid[1] // 2 + 1]
    return 4 * (math.pi * down[:, None]).sin().square() + 4 * (math.pi * across).sin().square()


def _divergence_of_steps(u: Tensor, least: float) -> Tensor:
    """Return `∇ᵀg`, where `g` is `∇u` without the differences whose square is below `least`."""
    down, across = u.roll(-1, 2).sub_(u), u.roll(-1, 3).sub_(u)
    is_kept = down.square().addcmul_(across, across).gt_(least)
    down, across = down.mul_(is_kept), across.mul_(is_kept)
    return down.roll(1, 2).sub_(down).add_(across.roll(1, 3)).sub_(across)


def _closed(x: Tensor, axis: int, length: int) -> Tensor:
    """Extend by a ramp from the last line to the first, so no edge lies where the grid wraps."""
    shares = torch.linspace(0, 1, length - x.shape[axis] + 2, device=x.device, dtype=x.dtype)
    shares = shares[1:-1].reshape(-1, *(1,) * (3 - axis))
    return torch.cat([x, torch.lerp(x.narrow(axis, -1, 1), x.narrow(axis, 0, 1), shares)], axis)
