"""The likelihood of a kernel place by place, which tells what was not blurred with the rest.

It is that of `spectrum.py` for a usual scene, whose contrast is free in each place and direction.
The picture is divided by the root of a model's spectrum, and should then have a variance of one.
"""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2

from torchpd.fusion import fused_on_gpu
from torchpd.models.images import filters
from torchpd.models.kernels.blind import support
from torchpd.models.kernels.blind.cartoon import Canvas
from torchpd.models.kernels.blind.picture import Picture
from torchpd.models.kernels.blind.spectrum import transfer

# A place is a cell of this side, and counts with its neighbours within this deviation.
_CELL, _NEARBY = 4, 1.2
_DIRECTIONS = 4
# The variances of the scene's gradient that are tried. Each is free by this factor both ways.
_CONTRASTS, _FREEDOM = (2e-4, 3e-3, 0.045, 0.7), 4
# The variance of a good lens's blur, and the depth of a found kernel's zeros.
_LENS, _DEEPEST = 0.25, 1e-3
# The kernel's error counts as this much noise, at the contrast of a `Picture`.
_LEAST_NOISE = 0.005
# One direction can speak for the kernel by no more than this, so that another can refute it.
_MOST_LEAD = 0.15
# A place with detail is sharp if the kernel trails there by this much.
_TRAILING = 0.5
# Gaps of up to so many cells between sharp places are closed.
_GAP = 9
# A picture is judged at the scale where the kernel's spread is near so many pixels.
_SPREAD = 8


class Places:
    """The cells of a canvas, whose pixels are `scale` times as wide as the picture's."""

    def __init__(self, canvas: Canvas, noise: float, scale: int) -> None:
        self.canvas, self.scale = canvas, scale
        self.noise = math.hypot(noise / scale, _LEAST_NOISE)
        self._bands = _bands(canvas.grid, canvas.f)
        self._scene = (-_LENS * canvas.laplacian).exp() / (canvas.laplacian + 1e-3)
        self._contrasts = canvas.f.new_tensor(_CONTRASTS).view(-1, 1, 1, 1, 1)
        self._sharp = self._losses(self._scene)
        #: The energy of each cell's finest detail, over the noise's.
        fine = canvas.f - filters.smooth(canvas.f, 1.0)
        self.detail = F.avg_pool2d(fine.square(), _CELL) / self.noise**2

    def leads(self, kernel: Tensor) -> Tensor:
        """Return the kernel's lead over no blur, as `(directions, regions, H, W)`."""
        passed = transfer(kernel.to(self.canvas.f), self.canvas.grid, self.scale).abs().square()
        return self._sharp - self._losses(self._scene * (passed + _DEEPEST))

    def summary(self, kernel: Tensor) -> Tensor:
        """Return two mean leads of the cells with detail, and the shares for and against it."""
        leads, inside = self.leads(kernel), F.avg_pool2d(self.canvas.is_seen.to(self.detail), _CELL)
        weights, votes = inside * self.detail / (self.detail + _FREEDOM) + 1e-12, _votes(leads)
        means = leads.clamp(-3, 3).mean(0, True), votes.clamp(min=-1)
        parts = *means, votes > 2 * _MOST_LEAD, votes < -_TRAILING
        return torch.stack([(weights * x).sum() for x in parts]) / weights.sum()

    def _losses(self, scene: Tensor) -> Tensor:
        """Return `(directions, regions, H, W)`, at the best contrast of each."""
        canvas = self.canvas
        whitened, mean_logarithm = _whitened(
            canvas.transform, self._bands, self._contrasts * scene + self.noise**2
        )
        powers = F.avg_pool2d(irfft2(whitened, canvas.grid).square().flatten(0, 1), _CELL)
        variance = filters.smooth(powers, _NEARBY).unflatten(0, (-1, _DIRECTIONS))
        return _loss(variance, mean_logarithm).amin(0)


def unexplained(picture: Picture, kernel: Tensor) -> Tensor:
    """Return a mask of the sharp things and of the kernel's reach around them."""
    scale = 2 ** round(math.log2(max(support.spread(kernel) / _SPREAD, 1)))
    f = F.avg_pool2d(picture.f, scale, ceil_mode=True)
    places = Places(Canvas(f, torch.ones_like(f, dtype=torch.bool), 16), picture.noise, scale)
    height, width = (math.ceil(n / _CELL) for n in f.shape[2:])
    leads, detail = (x[..., :height, :width] for x in (_votes(places.leads(kernel)), places.detail))
    # An edge rings into the flat places beside it, so those take its word.
    leads = filters.smooth(detail * leads, 2.0) / filters.smooth(detail + 1, 2.0)
    is_sharp = ((leads < -_TRAILING) & (detail > _FREEDOM)).to(f.dtype)
    # A face is sharp also between its features.
    is_sharp = -filters.dilated(-filters.dilated(F.pad(is_sharp, [_GAP] * 4), _GAP), _GAP)
    is_sharp = F.pad(is_sharp, [-_GAP] * 4)
    mask = filters.dilated(
        F.interpolate(is_sharp, scale_factor=scale * _CELL), support.extent(kernel)
    )
    return mask[..., : picture.f.shape[2], : picture.f.shape[3]]


def _votes(leads: Tensor) -> Tensor:
    """Sum the directions' leads. Each overlaps with its neighbours, and so counts half."""
    return (leads / 2).clamp(max=_MOST_LEAD).sum(0, True)


def _bands(grid: tuple[int, ...], like: Tensor) -> Tensor:
    """Return a filter for each direction, without the lowest and the highest frequencies."""
    own: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
    down, across = torch.fft.fftfreq(grid[0], **own)[:, None], torch.fft.rfftfreq(grid[1], **own)
    turns = torch.arange(_DIRECTIONS, **own).view(-1, 1, 1, 1) * (math.pi / _DIRECTIONS)
    squares = down.square() + across.square()
    bands = (down.atan2(across) - turns).cos() ** 6
    bands = bands * (1 - (-squares / 0.04**2).exp()) * (-squares / 0.4**2).exp()
    return bands / bands.square().mean((2, 3), True).sqrt()


@fused_on_gpu
def _whitened(transform: Tensor, bands: Tensor, models: Tensor) -> tuple[Tensor, Tensor]:
    """Return each band over each model's root, and the mean logarithm of the model there."""
    return transform * (bands * models.rsqrt()), (bands.square() * models.log()).mean((3, 4), True)


@fused_on_gpu
def _loss(variance: Tensor, mean_logarithm: Tensor) -> Tensor:
    fitted = variance.clamp(1 / _FREEDOM, _FREEDOM)
    ratio = variance / fitted
    # Past twice the most that the model allows, the loss grows as a logarithm.
    return ratio.clamp(max=2) + 2 * (ratio / 2).clamp(min=1).log() + fitted.log() + mean_logarithm
