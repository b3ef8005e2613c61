"""Noise and contrast of images, from which the models choose their weights."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import per_sample
from torchpd.distributed import Slab
from torchpd.fusion import fused
from torchpd.models.base import as_batch

# Below this, products of weights are denormal, and slow.
_LEAST_EXPONENT = -50


def estimate_noise(f: Any, ndim: int = 2, *, slab: Slab | None = None) -> Tensor:
    """The standard deviation of white noise in each sample, as a `(B,)` tensor.

    Second differences along every axis leave little but noise. Their scale is found by
    reweighted means, which ignore edges as a median would, but are smooth, and add up across
    slabs. Regions that are exactly flat, such as clipped highlights, do not count.
    """
    return _noise(as_batch(f, "f", ndim)[0], ndim, slab)


@fused
def _noise(image: Tensor, ndim: int, slab: Slab | None) -> Tensor:
    residual = image
    for axis in range(-ndim, 0):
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


@fused
def mean(x: Tensor, slab: Slab | None = None) -> Tensor:
    """Per sample, over all slabs."""
    x = slab.owned(x) if slab else x
    return _weighted_mean(x, x.new_ones(()).expand_as(x), slab)


@fused
def deviation(x: Tensor, slab: Slab | None = None) -> Tensor:
    """The standard deviation per sample, and one for a constant image."""
    variance = mean((x - per_sample(mean(x, slab), x)).square(), slab)
    return torch.where(variance == 0, 1, variance).sqrt()


def _weighted_mean(x: Tensor, weights: Tensor, slab: Slab | None) -> Tensor:
    axes = tuple(range(1, x.ndim))
    total, weight = (x * weights).sum(axes), weights.sum(axes)
    if slab:
        total, weight = slab.combine_sum(torch.stack([total, weight]))
    return total / torch.where(weight == 0, 1, weight)
