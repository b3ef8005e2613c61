"""Whether a picture shows the blur that the search has found. The search always finds one."""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpd.models.kernels.blind.cartoon import Canvas, around_origin

# Up to this lag in pixels, a cepstrum holds the fall of the scene's own spectrum.
_SCENE_LAG = 2
# No estimate gets a kernel's zeros deeper than this share of its power.
_DEEPEST_ZERO = 1e-3
_TINY = 1e-9


class Evidence(NamedTuple):
    """The picture's spectrum beside the one that the kernel would leave of a usual scene."""

    #: The correlation of their cepstra. A blur adds its own cepstrum, and a scene hardly has one.
    agreement: float
    #: The logarithm of their ratio where the kernel passes least. Above zero, the picture holds
    #: detail that the blur would have removed.
    excess: float


def weighed(canvas: Canvas, kernel: Tensor, noise: float) -> Evidence:
    """Compare the picture's spectrum with the one that this kernel would leave."""
    edges = rfft2(canvas.gradient * canvas.is_seen[:, :, None])
    power = edges.abs().square().sum((1, 2)) / max(canvas.pixels, 1)
    passed = canvas.spectrum(kernel)[0].abs().square()
    # A usual scene's gradient has a flat spectrum, whose height shows at low frequencies.
    is_low, is_coarse = canvas.laplacian < 0.1, canvas.laplacian < 2
    scene = (power * is_low).sum() / (passed * is_low).sum()
    predicted = scene * (passed + _DEEPEST_ZERO) + noise**2 * canvas.laplacian
    both = (torch.cat([power, predicted]) + _TINY).log()
    is_stopped = is_coarse & (passed[0] <= passed[0][is_coarse].median())
    excess = float((both[0] - both[1])[is_stopped].mean())

    size = kernel.shape[-1] + 2 * _SCENE_LAG
    lags = (torch.arange(size, device=kernel.device) - size // 2).square()
    cepstra = around_origin(irfft2(both, canvas.grid), size)
    seen, expected = (cepstra * (lags[:, None] + lags > _SCENE_LAG**2)).flatten(1)
    return Evidence(float(F.cosine_similarity(seen, expected, dim=0)), excess)
