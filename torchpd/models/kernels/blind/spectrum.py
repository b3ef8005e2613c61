"""The likelihood of a picture's power spectrum under a blur (Whittle, 1953).

    power = |k̂|² · scene + noise

The spectra of scenes and of noise are smooth, and each kernel gets the ones that suit it best. So a
kernel leads by its zeros and ripples, which no scene has.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpd.models.estimation.levels import excerpt
from torchpd.models.images import filters
from torchpd.models.kernels.blind.cartoon import laplacian
from torchpd.models.kernels.blind.picture import Picture, away_from_faults

#: The side of a tile in Welch's estimate. A picture that is too small for it gets half of it.
SIDE = 64
_MOST_TILES, _MOST_SCALES = 256, 5
# Below this many cycles the window hides all. Above this frequency, resizers and JPEG leave marks.
_LOWEST, _HIGHEST = 2, 0.42
# The scene's logarithm has this many waves around the origin.
_WAVES = 5
# Power beyond this multiple of the model's is one of the scene's own lines, and counts less.
_OUTLIER = 4
# No kernel is known well enough for a zero that is deeper than this.
_DEEPEST = 1e-4
# No real kernel or scene is modelled better than to this misfit, however many tiles there are.
_ROUGH = 0.05
_STEPS = 8
_TINY = 1e-12


class Fit(NamedTuple):
    """The best scene and noise for each of several kernels."""

    #: The mean deviance, which is zero for a model that meets every value.
    misfit: Tensor
    #: The scene's coefficients: its height, slope and fall, and then the waves.
    scene: Tensor
    #: The noise's variance, and the share of the frequencies in which the scene is above it.
    noise: Tensor
    bandwidth: Tensor


class _Grid(NamedTuple):
    window: Tensor
    is_used: Tensor
    #: For the frequencies in use: the spectrum of `∇ᵀ∇`, and the two bases.
    laplacian: Tensor
    scene: Tensor
    noise: Tensor
    #: The products of their columns: the scene's with its own, with the noise's, and the noise's.
    products: list[Tensor]


@functools.cache
@torch.inference_mode(False)
def _grid(side: int) -> _Grid:
    down = torch.fft.fftfreq(side, dtype=torch.float32, device="cpu")[:, None]
    across = down[: side // 2 + 1, 0].abs()
    radius = down.hypot(across)
    is_used = (radius > _LOWEST / side) & (radius < _HIGHEST)
    r, angle = radius[is_used], down.atan2(across)[is_used]
    waves = [turn(2 * n * angle) for n in range(1, _WAVES + 1) for turn in (torch.cos, torch.sin)]
    height, fall = torch.ones_like(r), (r / _HIGHEST) ** 2
    scene = torch.stack([height, (2 * r / _HIGHEST).log(), fall, *waves], 1)
    line = (math.pi * (torch.arange(side).to(r) + 0.5) / side).sin() ** 1.5
    window = line * line[:, None] / line.square().sum()
    noise = torch.stack([height, fall - 1], 1)
    pairs = (scene, scene), (scene, noise), (noise, noise)
    products = [(a[:, :, None] * b[:, None]).flatten(1) for a, b in pairs]
    return _Grid(window, is_used, laplacian((side, side), r)[is_used], scene, noise, products)


def _gram(weights: Tensor, products: Tensor, rows: int) -> Tensor:
    return (weights @ products).unflatten(1, (rows, -1))


def transfer(kernels: Tensor, grid: tuple[int, ...], scale: int) -> Tensor:
    """Return half the spectrum of `(..., n, n)`, for pixels that are `scale` times as wide."""
    own: dict[str, Any] = {"dtype": kernels.dtype, "device": kernels.device}
    taps = (torch.arange(n := kernels.shape[-1], **own) - n // 2) * (-2j * math.pi / scale)
    down, across = torch.fft.fftfreq(grid[0], **own), torch.fft.rfftfreq(grid[1], **own)
    return (down[:, None] * taps).exp() @ kernels.to(taps.dtype) @ (taps[:, None] * across).exp()


def passed(kernels: Tensor, side: int, scale: int = 1) -> Tensor:
    """Return the share of the power that each kernel passes, as a tile's window smears it."""
    grid, wide = _grid(side), (2 * side,) * 2
    lags = irfft2(transfer(kernels, wide, scale).abs().square(), wide)
    lags = lags * irfft2(rfft2(grid.window, wide).abs().square(), wide)
    return rfft2(lags).real[:, ::2, ::2][:, grid.is_used].relu() + _DEEPEST


class Spectrum:
    """Welch's estimate for the gradient of a grey picture, at one scale and on the CPU.

    A usual scene's gradient is nearly white, so little of it leaks through the window.
    """

    def __init__(self, picture: Picture, scale: int) -> None:
        f, valid = (F.avg_pool2d(x.to(picture.f), scale) for x in picture[:2])
        self.scale, self.side = scale, SIDE if min(f.shape[2:]) >= SIDE else SIDE // 2
        grid, tile = _grid(self.side), (self.side,) * 2
        # A hole's edge has to be soft, or it would fill the zeros.
        seen = filters.smooth(away_from_faults(valid == 1, 7).to(f), 1.2)
        tiles, seen = excerpt(torch.cat([f, seen], 1), tile, _MOST_TILES)[0].float().cpu()
        slopes = torch.stack([tiles.roll(-1, axis) - tiles for axis in (1, 2)])
        power = rfft2(slopes * seen * grid.window).abs().square().sum(0)[:, grid.is_used]
        # No single edge or lamp should outweigh the rest.
        weights = 1 / (power.mean(1) + power.mean() + _TINY)
        areas = (seen * grid.window).square().sum((1, 2))
        self.power = weights @ power / (weights @ areas + _TINY) + _TINY
        self.pixels = f.numel() * float(areas.mean())

    def fit(self, passed: Tensor, is_power_law: bool = False) -> Fit:
        """Fit a scene and noise for each row of `passed`, by Fisher's scoring."""
        grid, power, count = _grid(self.side), self.power, _grid(self.side).scene.shape[1]
        # A weak prior keeps what the data leave open near a white gradient and white noise.
        prior = power.new_ones(count + 2)
        prior[[0, count]], prior[-1], prior[2] = 0.0, 10.0, 1e6 if is_power_law else 1.0
        prior = prior.clamp(min=1e-3)

        # The start is a fit of the logarithms, where the scene stands above the noise.
        floor = (power / grid.laplacian).quantile(0.1)
        weights = passed * (power / (power + 3 * floor * grid.laplacian))
        normal = _gram(weights, grid.products[0], count) + 0.1 * prior[:count].diag()
        theta = torch.linalg.solve(normal, (weights * (power / passed).log()) @ grid.scene)
        theta = F.pad(theta, (0, 2))
        theta[:, count] = floor.log()

        def parts(theta: Tensor) -> tuple[Tensor, Tensor]:
            """Return the scene's share of the model, and the power over the model."""
            signal = passed * (theta[:, :count] @ grid.scene.T).clamp(-40, 20).exp()
            model = signal + grid.laplacian * (theta[:, count:] @ grid.noise.T).clamp(-40, 20).exp()
            return (signal / model).clamp(min=1e-6), power / model

        for _ in range(_STEPS):
            share, ratio = parts(theta)
            excess, rest = ratio.clamp(max=_OUTLIER) - 1, 1 - share
            slope = torch.cat([(share * excess) @ grid.scene, (rest * excess) @ grid.noise], 1)
            pairs = zip((share * share, share * rest, rest * rest), grid.products, strict=True)
            a, b, c = (_gram(*pair, n) for pair, n in zip(pairs, (count, count, 2), strict=True))
            information = torch.cat([torch.cat([a, b], 2), torch.cat([b.mT, c], 2)], 1)
            move = torch.linalg.solve(information + prior.diag(), slope - prior * theta)
            theta = theta + move / (move.abs().amax(1, True) / 2).clamp(min=1)
        share, ratio = parts(theta)
        capped = ratio.clamp(max=_OUTLIER)
        deviance = capped + _OUTLIER * (ratio / capped).log() - 1 - ratio.log()
        return Fit(deviance.mean(1), theta[:, :count], theta[:, count].exp(), share.mean(1))

    @functools.cached_property
    def sharp(self) -> Fit:
        """The fit without any blur."""
        return self.fit(torch.ones_like(self.power)[None])

    def leads(self, passed: Tensor) -> Tensor:
        """Return the logarithm of the misfit without a blur over that with each one."""
        return ((self.sharp.misfit + _ROUGH) / (self.fit(passed).misfit + _ROUGH)).log()

    def slope(self, passed: Tensor) -> float:
        """Return the exponent of the scene's gradient under one kernel, above the noise."""
        grid, found = _grid(self.side), self.fit(passed)
        scene, frequency = grid.scene @ found.scene[0], grid.scene[:, 1]
        signal = passed[0] * scene.exp()
        weights = signal / (signal + found.noise * grid.laplacian) * (-frequency).exp() + 1e-6
        weights = weights / weights.sum()
        frequency = frequency - weights @ frequency
        return float((weights * frequency) @ scene / (weights @ frequency.square() + 0.02))


def spectra_of(picture: Picture) -> list[Spectrum]:
    """Return one for each scale at which the picture fills a tile."""
    count = max(int(math.log2(min(picture.f.shape[2:]) / SIDE)), 0) + 1
    return [Spectrum(picture, 2**k) for k in range(min(count, _MOST_SCALES))]
