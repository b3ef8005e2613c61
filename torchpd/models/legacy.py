"""The plain statistics that a model keeps to if its solver has `LearnedSteps`.

Such a network was trained against them, and keeps its answers. Nothing here may change.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchpd._tensors import per_sample
from torchpd.distributed import Slab
from torchpd.fusion import fused
from torchpd.models.base import positive

# Below this, products of weights are denormal, and slow.
_LEAST_EXPONENT = -50


def restoration_weight(
    f: Tensor, noise: Tensor, fidelity: str, is_blurred: bool, slab: Slab | None
) -> Tensor:
    contrast = deviation(f, slab)
    if is_blurred:
        weight = 0.42 * contrast * torch.hypot(noise / contrast, noise.new_full((), 2e-3)) ** 1.5
    else:
        weight = 0.93 * noise * (noise / contrast + 1e-6) ** 0.25 * math.sqrt(2 / (f.ndim - 2))
    weight = weight * math.sqrt(f.shape[1])
    if fidelity == "poisson":
        return weight / positive(_mean(f, slab), f)
    return weight if fidelity == "l2" else weight / positive(noise, f)


def span(x: Tensor) -> Tensor:
    extent = x.flatten(1).amax(1) - x.flatten(1).amin(1)
    return torch.where(extent > 0, extent, 1)


def standardised(*images: Tensor) -> list[Tensor]:
    variance, centre = torch.var_mean(torch.cat(images, 1).flatten(1), 1, correction=0)
    gain = 0.2 * torch.where(variance > 1e-12 * centre**2, variance, 1).rsqrt()
    return [(x - per_sample(centre, x)) * per_sample(gain, x) for x in images]


@fused
def white_noise(image: Tensor, slab: Slab | None = None) -> Tensor:
    """The scale of second differences, by reweighted means."""
    residual = image
    for axis in range(2 - image.ndim, 0):
        if residual.shape[axis] >= 3:
            residual = residual.diff(2, axis) * (1 / math.sqrt(6))
    if residual is image:
        return residual.new_zeros(len(residual))
    squares = (slab.owned(residual) if slab else residual).square()
    counted = squares != 0
    variance = _weighted_mean(squares, counted.to(squares.dtype), slab)
    for _ in range(6):
        # For Gaussian noise of this variance, the weighted mean is 2/3 of it.
        width = 4 * per_sample(torch.where(variance > 0, variance, 1), squares)
        weights = torch.exp((-squares / width).clamp(min=_LEAST_EXPONENT))
        variance = 1.5 * _weighted_mean(squares, counted * weights, slab)
    return torch.where(variance == 0, 0, torch.where(variance == 0, 1, variance).sqrt())


def deviation(x: Tensor, slab: Slab | None = None) -> Tensor:
    variance = _mean((x - per_sample(_mean(x, slab), x)).square(), slab)
    return torch.where(variance == 0, 1, variance).sqrt()


def _mean(x: Tensor, slab: Slab | None) -> Tensor:
    x = slab.owned(x) if slab else x
    return _weighted_mean(x, x.new_ones(()).expand_as(x), slab)


def _weighted_mean(x: Tensor, weights: Tensor, slab: Slab | None) -> Tensor:
    axes = tuple(range(1, x.ndim))
    total, weight = (x * weights).sum(axes), weights.sum(axes)
    if slab:
        total, weight = slab.combine_sum(torch.stack([total, weight]))
    return total / torch.where(weight == 0, 1, weight)
