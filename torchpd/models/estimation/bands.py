"""The spectra of small tiles, in which noise differs from a scene. Tiles are `(B, C, N, *tile)`."""

from __future__ import annotations

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Shape, has_values, safe_divide

#: For each number of axes.
TILES = {1: (32,), 2: (8, 8), 3: (1, 8, 8)}
_TINY = 1e-12


def ramp(x: Tensor, start: float, end: float) -> Tensor:
    """Return a line from zero at `start` to one at `end`, clamped to those."""
    return ((x - start) * (1 / (end - start))).clamp(0, 1)


def graininess(tiles: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether each tile varies at all, and whether it does so nearly everywhere."""
    axes = [axis for axis in range(3, tiles.ndim) if tiles.shape[axis] > 1]
    first = tiles[(slice(None),) * 3 + tuple(slice(max(n - 1, 1)) for n in tiles.shape[3:])]
    steps = torch.zeros_like(first)
    for axis in axes:
        window = [slice(n) for n in first.shape]
        window[axis] = slice(1, None)
        steps = steps + (tiles[tuple(window)] - first).abs()
    share = steps.sign().flatten(3).mean(3)
    return share.sign(), ramp(share, 0.5, 0.7)


def bands_of(tiles: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor, Tensor | float]:
    """Return each tile's level, its power in four bands, and how much of it is known."""
    build = _kept_cosines if tiles.is_cpu and has_values(tiles) else _cosines
    cosines, bands = build(tiles.shape[3:], tiles.dtype, tiles.device)
    values = tiles.flatten(3)
    if known is None:
        level = values.mean(3)
        return level, (((values - level[..., None]) @ cosines).square() @ bands).movedim(3, 0), 1.0
    # Holes at the tile's mean take the same share from every band of the noise.
    known, share = known.flatten(3), known.flatten(3).mean(3)
    level = safe_divide((values * known).mean(3), share)
    powers = (((values - level[..., None]) * known) @ cosines).square() @ bands
    return level, safe_divide(powers.movedim(3, 0), share), ramp(share, 0.05, 1) ** 2


def _cosines(tile: Shape, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return an orthonormal basis as columns, and the columns that average each band of it."""
    bases, frequencies = [], []
    for n in [n for n in tile if n > 1] or [1]:
        k = torch.arange(n, dtype=dtype, device=device)
        bases.append(F.normalize(torch.cos((k[:, None] + 0.5) * k * (math.pi / n)), dim=0))
        frequencies.append(k / n)
    grid = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).flatten(1)
    return functools.reduce(torch.kron, bases), _averages(grid)


def _averages(grid: Tensor) -> Tensor:
    """Return a column for each band, of frequencies `(axes, N)` where one is the highest."""
    radius, least = grid.square().sum(0).sqrt(), grid.amin(0)
    is_fine = (least > 0.3) & (radius > 0.72 if len(grid) > 1 else radius > 0.6)
    bands = [(radius > 0) & (radius < 0.2), (radius > 0.26) & (radius < 0.47), is_fine]
    bands.append(is_fine & (least > 0.7))
    # A tile that is too small for a band lends it the fine one.
    bands = [band | (is_fine & ~band.any()) for band in bands]
    return F.normalize(torch.stack(bands, 1).to(grid.dtype), 1, 0)


# What is made in inference mode could not serve a later call with gradients.
_kept_cosines = functools.lru_cache(maxsize=16)(torch.inference_mode(False)(_cosines))


def skewness(tiles: Tensor, level: Tensor, weights: Tensor) -> Tensor:
    """Return the size of the usual tile's skewness, beyond what chance gives.

    Noise that has passed a filter is a sum of many parts, and so is symmetric. Stars, atoms and
    tissue are bright on dark, or the other way round.
    """
    values = tiles.flatten(3) - level[..., None]
    skew = (values**3).mean(3) / (values.square().mean(3) + _TINY) ** 1.5
    count = weights.sum((1, 2)) + _TINY
    return ((weights * skew).sum((1, 2)) / count).abs() - 0.5 * count.rsqrt()


def passed_by(kernel: Tensor) -> Tensor:
    """Return the share of each band's power that a kernel lets through, as `(bands, B)`."""
    side = TILES[2][0]
    waves = torch.arange(1 - side, side, dtype=kernel.dtype, device=kernel.device) / side
    down, across = (
        math.pi * waves[:, None] * torch.arange(n, device=kernel.device) for n in kernel.shape[2:]
    )
    cosines, sines = (turn(down) @ kernel for turn in (torch.cos, torch.sin))
    real = cosines @ across.cos().T - sines @ across.sin().T
    imaginary = cosines @ across.sin().T + sines @ across.cos().T
    grid = torch.stack(torch.meshgrid(waves.abs(), waves.abs(), indexing="ij")).flatten(1)
    return ((real.square() + imaginary.square()).mean(1).flatten(1) @ _averages(grid)).T
