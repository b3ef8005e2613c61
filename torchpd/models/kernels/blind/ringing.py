"""Keeps the network from drawing ripples where the kernel's zeros are not quite the picture's.

What a picture holds at such a zero is amplified into faint stripes. TV flattens them, while the
network takes them for texture. So near the zeros, it is given only what TV's answer explains.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2

from torchpd.expressions import Variable
from torchpd.models.kernels.grid import Grid
from torchpd.operators import Blur
from torchpd.operators.blur import fast_length
from torchpd.terms import TV, SquaredL2

# TV's weight over the noise.
_WEIGHT = 0.15
# A zero is where the kernel's power has less than this share of that nearby.
_DEPTH = 0.07


def suppress_ringing(
    f: Tensor, trust: Tensor, grid: Grid, noise: Tensor, solver: nn.Module
) -> Tensor:
    """Return `f` without what TV cannot explain near the zeros of the kernel's spectrum."""
    assert isinstance(grid.blur, Blur)
    u, start = Variable("u"), grid.extended(f)
    energy = SquaredL2(grid.blur @ u - f, trust) + TV(u, _WEIGHT * noise * f.shape[1] ** 0.5)
    unexplained = (f - grid.blur(solver(energy, start))) * (trust > 0)

    kernel, (height, width) = grid.blur.kernel, f.shape[2:]
    shape = [fast_length(n + 2 * max(kernel.shape[-2:])) for n in (height, width)]
    power = rfft2(kernel, shape).abs().square()
    down, across = (torch.arange(n, device=f.device) for n in shape)
    lags = down.minimum(shape[0] - down)[:, None] ** 2 + across.minimum(shape[1] - across) ** 2
    # Shortening the autocorrelation to an eighth of the kernel smooths the zeros away.
    window = torch.exp(-0.5 * lags * (8 / max(kernel.shape[-2:])) ** 2)
    floor = _DEPTH * rfft2(irfft2(power, shape) * window).real.relu()
    near_zeros = rfft2(unexplained, shape) * (floor / (power + floor + 1e-9))
    return f - irfft2(near_zeros, shape)[..., :height, :width]
