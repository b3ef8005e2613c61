"""Light on a dark ground: how to tell it, and its ground and its hot pixels."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import per_sample, safe_divide
from torchpd.fusion import fused
from torchpd.models.estimation.clipping import highest_plateau
from torchpd.models.estimation.levels import excerpt
from torchpd.models.estimation.noise import measure_noise
from torchpd.models.kernels.grid import PSF
from torchpd.models.kernels.shapes import zoomed_kernel

_SAMPLES = 2**12
# So many of the values lie in this lowest share of the range. The first is for stars and spots, as
# no photograph is that empty. The second is for a volume, which haze fills.
_SPARSE, _FULL = (0.9, 0.12), (0.5, 0.33)
# In deviations: how far noise alone spreads those values, and how high light has to reach.
_SPREAD, _PEAK = 3, 9
# Data that go below zero by this share of their peak may be meant to have both signs.
_SIGNED = 0.1
# The ground is the mean of squares with this side, where so few of them are darker.
_SQUARE, _DARKER = 8, 0.02
# It is lowered by so many times the rise from there to this share of the squares.
_DEEPER, _WIDE = 2, 0.2
# This share of Gaussian noise lies further below its mean than `_SPREAD`.
_BELOW_NOISE = 0.00135
# Haze is smooth, so it is found on a grid with at most this side.
_COARSE = 32
# A hot pixel is so many times higher than a point of light could be, and this far above noise.
_MARGIN, _DEVIATIONS = 1.5, 6


def is_light(f: Tensor, is_measured: bool = False) -> Tensor:
    """Return for each sample whether it is light on a dark ground, as stars and dyes are.

    A plane that `is_measured` is known to be no photograph, and may be as full as a volume.
    """
    if f.ndim < 4:
        return torch.zeros_like(f.flatten(1)[:, 0], dtype=torch.bool)
    f, (most, height) = f.detach(), _FULL if is_measured or f.ndim > 4 else _SPARSE
    values, sigma = _values_and_step(f)
    low, usual = values.quantile(values.new_tensor([_DARKER, most]), 1)
    top = highest_plateau(f).flatten(1).amax(1)
    is_dark = usual - low - _SPREAD * sigma < height * (top - low)
    return is_dark & (top - low > _PEAK * sigma) & (-low < _SIGNED * top + _SPREAD * sigma)


def deviation(f: Tensor, known: Tensor | None) -> Tensor:
    """Return the noise's deviation for each sample. Unlike `estimate_noise`, it leans high."""
    return measure_noise(f.detach(), known).sigma.maximum(_values_and_step(f.detach())[1])


def _values_and_step(f: Tensor) -> tuple[Tensor, Tensor]:
    """Return some values, and their median step to a neighbour, which is about the noise."""
    pair = (*(1,) * (f.ndim - 3), min(f.shape[-1], 2))
    values = excerpt(f, pair, _SAMPLES // f.shape[1] + 1).flatten(1, -2)
    return values[..., 0], (values[..., 0] - values[..., -1]).abs().median(1).values


def ground(f: Tensor, sigma: Tensor) -> Tensor:
    """Return the level of each channel's darkest parts, and zero if that is negative.

    `sigma` is the noise's deviation for each sample.
    """
    squares = _squares(f.detach())
    low, next_up = squares.mean(3).quantile(f.new_tensor([_DARKER, _WIDE]), 2)
    # A true ground is level. Where the dark parts differ, the sharp scene is darker than any.
    level = low - _DEEPER * (next_up - low)
    # In a crowded scene, only gaps that are narrower than a square come near the ground.
    values = squares.flatten(2)
    darkest = values.kthvalue(1 + int(_BELOW_NOISE * values.shape[2]), 2).values
    level = level.minimum(darkest + _SPREAD * sigma[:, None])
    return level.relu().reshape(*f.shape[:2], *(1,) * (f.ndim - 2))


@torch.no_grad()
def without_haze(level: Tensor, f: Tensor, psf: PSF) -> Tensor:
    """Return a volume's ground without the specimen's own light, which reaches every voxel.

    Blurring the volume once more tells which share of its mean light falls on the darkest parts.
    """
    sizes, axes = f.shape[2:], (2, 3, 4)
    steps = [math.ceil(n / _COARSE) for n in sizes]
    light = F.avg_pool3d(f, steps) - level
    coarse = psf._replace(kernel=zoomed_kernel(psf.kernel, [1 / step for step in steps]))
    again = _squares(coarse.grid(light.shape[2:], None).seen(light))
    haze = again.mean(3).quantile(_DARKER, 2).relu().view_as(level)
    share = safe_divide(haze, light.mean(axes, True)).clamp(0, 0.9)
    return (level - haze / (1 - share)).relu()


def _squares(f: Tensor) -> Tensor:
    """Return `(B, C, squares, pixels)` from all over the image."""
    tile = (*(1,) * (f.ndim - 4), *(min(_SQUARE, n) for n in f.shape[2:][-2:]))
    return excerpt(f, tile, _SAMPLES).flatten(3)


def hot_pixels(f: Tensor, kernel: Tensor, floor: Tensor, sigma: Tensor) -> Tensor:
    """Return where a pixel stands out of its neighbours by more than the kernel lets any light.

    `floor` is the ground, and `sigma` the noise's deviation for each sample.
    """
    kernel = F.pad(kernel.detach(), [1] * 4)
    ratios = kernel / _beside(kernel).clamp(min=1e-12)
    # Faint taps are mostly the noise of a measured PSF.
    is_bright = kernel > kernel.flatten(1).amax(1).view(-1, *(1,) * (kernel.ndim - 1)) / 2
    sharpest = per_sample((ratios * is_bright).flatten(1).amax(1), f)
    return _stands_out(f.detach() - floor, _MARGIN * sharpest, _DEVIATIONS * per_sample(sigma, f))


def without(f: Tensor, is_hot: Tensor) -> Tensor:
    """Return `f` with the mean of the neighbours in these places."""
    return _beside(f).where(is_hot, f)


@fused
def _stands_out(light: Tensor, most: Tensor, noise: Tensor) -> Tensor:
    # One photon in the dark is a whole step, which is far more than the mean deviation.
    return light > most * (_beside(light).clamp(min=0) + noise / 3) + noise


def _beside(x: Tensor) -> Tensor:
    """Return the mean of the four neighbours in the plane. Past the frame, a pixel is its own."""
    padded = F.pad(x, [1] * 4 + [0] * 2 * (x.ndim - 4), "replicate")
    rows, columns = padded[..., 1:-1], padded[..., 1:-1, :]
    return (rows[..., :-2, :] + rows[..., 2:, :] + columns[..., :-2] + columns[..., 2:]) / 4
