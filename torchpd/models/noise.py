"""Noise as it comes: correlated, different in each channel, and changing with the signal.

Small tiles are split into three bands of cosines. The quietest tiles at each level hold little
but noise. Their fine band tells how it changes with the level and the channel. Their middle band
tells how much more of it demosaicing, compression or interpolation have hidden from the fine one.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import Shape, has_values, per_sample, safe_divide, safe_sqrt
from torchpd.distributed import Slab
from torchpd.fusion import fused
from torchpd.models import filters
from torchpd.models.inputs import as_image
from torchpd.models.statistics import Levels, excerpt, levels, whole_sizes

_TILES = {1: (32,), 2: (8, 8), 3: (1, 8, 8)}
_MOST_TILES = 1200
_KNOTS = 5
# From this ratio of the coarse to the fine band on, as a logarithm, texture may reach the fine one.
_TEXTURED = 1.5
# Correlated noise fills about this share of all cosines at the power of the middle band.
_HIDDEN_SHARE = 0.5
# Without a plateau in its spectrum, what exceeds this share of the peak is texture.
_MOST_GRAIN = 0.035
_MOST_CORRELATION = 8
# The most that the logarithm of the variance departs from its mean.
_STEEPEST = 4
_TINY = 1e-12


@dataclass(frozen=True)
class Noise:
    #: The standard deviation over each whole sample.
    sigma: Tensor
    #: Those of white noise that is as strong in the fine band, and in the middle one.
    fine: Tensor
    strength: Tensor
    #: The fine band in the calmest tiles of any level, which texture is least able to feign.
    least: Tensor
    #: The same for scene and noise together, in the usual tile.
    detail: Tensor
    #: `(B, C, knots)`: the logarithm of the variance over `sigma²`, at evenly spaced levels.
    profile: Tensor
    #: `(B, C)`: the levels of the first and the last knot.
    darkest: Tensor
    brightest: Tensor
    #: The variance over the level, which for counts is the value of one count.
    gain: Tensor

    @property
    def correlation(self) -> Tensor:
        """One for white noise, and more the less of it lies in the fine band."""
        return safe_divide(self.strength, self.fine, 1.0).clamp(1, _MOST_CORRELATION)

    def at_least(self, strength: Tensor) -> Noise:
        return replace(self, strength=self.strength.maximum(strength))

    def precision(self, f: Tensor, power: float) -> Tensor:
        """For each pixel, `sigma` over its own noise, to this power."""
        shape = (*f.shape[:2], *(1,) * (f.ndim - 2))
        step = safe_divide(_KNOTS - 1, self.brightest - self.darkest)
        knots = (self.profile * (-power / 2)).exp().movedim(-1, 0).reshape(_KNOTS, *shape)
        return _along_profile(f, self.darkest.reshape(shape), step.reshape(shape), knots)


def estimate_noise(f: Any, ndim: int = 2, *, slab: Slab | None = None) -> Tensor:
    """The standard deviation of the noise in each sample, as a `(B,)` tensor.

    The noise may be correlated, and may differ between channels and levels. Missing pixels and
    flat regions, such as clipped highlights, do not count. A clean drawing has none.
    """
    image = as_image(f, "f", ndim)
    return measure_noise(image.pixels, levels(image.pixels, slab), image.known, slab).sigma


@full_precision()
def measure_noise(
    f: Tensor,
    scene: Levels,
    known: Tensor | None = None,
    slab: Slab | None = None,
    is_blurred: bool = False,
) -> Noise:
    """A blurred scene has a steep spectrum, as correlated noise has, but is steeper still."""
    tile = tuple(map(min, _TILES[f.ndim - 2], whole_sizes(f, slab)))
    # In units of the contrast, one floor suits every image.
    tiles = scene.without_spikes(excerpt(f, tile, _MOST_TILES, slab))
    tiles = tiles / per_sample(scene.contrast, tiles)
    is_varied, is_grainy = _graininess(tiles.detach())
    # Ranks add their excerpts up. Otherwise floats of the whole mask would only take memory.
    known = known.to(f.dtype) if slab and known is not None else known
    shares = None if known is None else excerpt(known, tile, _MOST_TILES, slab).to(f.dtype)
    level, bands, complete = _bands(tiles, shares)
    counted, (coarse, middle, fine) = is_grainy * complete, bands
    activity = (coarse + middle + _TINY).log()

    darkest, brightest, knots = _knots(level, counted)
    knots = knots * counted[:, :, None]
    quiet = _quiet(activity[:, :, None], knots)
    sums = torch.einsum("bckn,dbcn->dbck", quiet, bands)
    white, profile = _profile(sums, quiet.sum(-1), knots.sum(-1))
    peak = scene.span.maximum(scene.high.abs()) / scene.contrast
    calm = _quiet(activity, counted, 7)
    hidden = _hidden(white, sums.sum((2, 3)), _unevenness(middle, counted), peak, is_blurred)
    _, calm_middle, calm_fine = safe_divide((calm * bands).sum((2, 3)), calm.sum((1, 2)))
    # Of what a sharp scene has in the middle band, up to a third reaches the fine one.
    least = (calm_fine - (calm_middle - calm_fine).relu() / 3).relu().minimum(white)

    # A drawing has a few busy tiles where its lines meet. Noise is wherever it is not flat.
    grainy_share = safe_divide(is_grainy.sum((1, 2)), is_varied.sum((1, 2)))
    unit = scene.contrast
    scale = unit * _ramp(grainy_share, 0.15, 0.3)
    return Noise(
        sigma=scale * safe_sqrt(white + _HIDDEN_SHARE * hidden),
        fine=scale * safe_sqrt(white),
        detail=unit * _detail(bands, counted * _is_lit(level, darkest, brightest, white)),
        strength=scale * safe_sqrt(white + hidden),
        least=scale * safe_sqrt(least),
        profile=profile,
        darkest=unit[:, None] * darkest,
        brightest=unit[:, None] * brightest,
        gain=unit * _gain(level, activity, fine, is_varied * complete),
    )


def count_precision(f: Tensor, brightness: Tensor) -> Tensor:
    """The variance of counts at this `brightness`, over that around each pixel."""
    level = safe_divide(filters.smooth(f, 1.5), per_sample(brightness.abs(), f), 1.0)
    return level.clamp(min=math.exp(-_STEEPEST)).reciprocal()


def _graininess(tiles: Tensor) -> tuple[Tensor, Tensor]:
    """For each tile, whether it varies at all, and whether it does so nearly everywhere."""
    axes = [axis for axis in range(3, tiles.ndim) if tiles.shape[axis] > 1]
    first = tiles[(slice(None),) * 3 + tuple(slice(max(n - 1, 1)) for n in tiles.shape[3:])]
    steps = torch.zeros_like(first)
    for axis in axes:
        window = [slice(n) for n in first.shape]
        window[axis] = slice(1, None)
        steps = steps + (tiles[tuple(window)] - first).abs()
    share = steps.sign().flatten(3).mean(3)
    return share.sign(), _ramp(share, 0.5, 0.7)


def _bands(tiles: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor, Tensor | float]:
    """Each tile's level, its coarse, middle and fine power, and how much of it is known."""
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
    return level, safe_divide(powers.movedim(3, 0), share), _ramp(share, 0.05, 1) ** 2


def _cosines(tile: Shape, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """An orthonormal basis as columns, and the columns that average each band of it."""
    bases, frequencies = [], []
    for n in [n for n in tile if n > 1] or [1]:
        k = torch.arange(n, dtype=dtype, device=device)
        bases.append(F.normalize(torch.cos((k[:, None] + 0.5) * k * (math.pi / n)), dim=0))
        frequencies.append(k / n)
    grid = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).flatten(1)
    radius, least = grid.square().sum(0).sqrt(), grid.amin(0)
    is_fine = (least > 0.3) & (radius > 0.72 if len(grid) > 1 else radius > 0.6)
    bands = [(radius > 0) & (radius < 0.2), (radius > 0.26) & (radius < 0.47), is_fine]
    # A tile that is too small for a band lends it the fine one.
    bands = [band | (is_fine & ~band.any()) for band in bands]
    return functools.reduce(torch.kron, bases), F.normalize(torch.stack(bands, 1).to(dtype), 1, 0)


# What is made in inference mode could not serve a later call with gradients.
_kept_cosines = functools.lru_cache(maxsize=16)(torch.inference_mode(False)(_cosines))


def _knots(level: Tensor, counted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The range of the tiles' levels, and each tile's share in each knot, `(B, C, knots, N)`."""
    mean = safe_divide((counted * level).sum(2, True), counted.sum(2, True))
    level = torch.where(counted > 0, level, mean)
    darkest, brightest = level.amin(2, True), level.amax(2, True)
    position = (level - darkest) * safe_divide(_KNOTS - 1, brightest - darkest)
    knots = torch.arange(_KNOTS, dtype=level.dtype, device=level.device)[:, None]
    return darkest[..., 0], brightest[..., 0], (1 - (position[:, :, None] - knots).abs()).relu()


def _quiet(activity: Tensor, weights: Tensor, rounds: int = 3) -> Tensor:
    """`weights` without the tiles whose logarithmic activity is above that of the calmer ones."""
    kept = weights
    for _ in range(rounds):
        usual = safe_divide((kept * activity).sum(-1, True), kept.sum(-1, True))
        kept = weights * torch.sigmoid((3 * (usual - activity) + 1).clamp(min=-30))
    return kept


def _profile(sums: Tensor, support: Tensor, area: Tensor) -> tuple[Tensor, Tensor]:
    """The fine band's variance per sample, and its profile. The inputs end in `(B, C, knots)`."""
    coarse, middle, fine = (sums / (support + _TINY) + _TINY).log()
    pooled = (sums.sum(-1, True) / (support.sum(-1, True) + _TINY) + _TINY).log()
    # A level departs from its channel as far as both bands do, and less so if it is textured.
    by_middle, by_fine = middle - pooled[1], fine - pooled[2]
    departure = by_fine.clamp(by_middle.clamp(max=0), by_middle.clamp(min=0))
    texture = (coarse - fine - (pooled[0] - pooled[2]).clamp(min=_TEXTURED)).relu()
    trust = support / (support + 2) * torch.exp(-texture * (departure > 0))
    own = pooled[2] + trust * departure

    share = safe_divide(area, area.sum((1, 2), True))
    variance = (share * own.exp()).sum((1, 2), True)
    profile = (own - (variance + _TINY).log()).clamp(-_STEEPEST, _STEEPEST)
    profile = profile * area.sum(2, True).sign()
    # Noise that is even but for chance gets no profile, and so the simpler energy.
    spread = safe_sqrt((share * profile.square()).sum((1, 2), True))
    chance = 0.5 * (support.mean((1, 2), True) + _TINY).rsqrt()
    variance = variance.flatten() * sums[2].sum((1, 2)).sign()
    return variance, profile * _ramp(spread - chance, 0.12, 0.2)


def _unevenness(power: Tensor, counted: Tensor) -> Tensor:
    """The spread of its logarithm over the quiet tiles. By chance alone it is about one half."""
    power = (power + _TINY).log()
    quiet = _quiet(power, counted)
    usual = safe_divide((quiet * power).sum(2, True), quiet.sum(2, True))
    return safe_sqrt(safe_divide((quiet * (power - usual) ** 2).sum((1, 2)), quiet.sum((1, 2))))


def _hidden(
    white: Tensor, powers: Tensor, unevenness: Tensor, peak: Tensor, is_blurred: bool
) -> Tensor:
    """As much of the middle band's excess over the `white` variance as is noise, not texture."""
    coarse, middle, fine = powers + _TINY
    fall, excess = middle / fine, white * (middle / fine - 1).relu()
    rise = (coarse - fine).relu() / ((middle - fine).relu() + 0.1 * fine)
    # Strong noise is the same all over, and levels off where a scene's spectrum goes on rising.
    is_strong = _ramp(fall / (rise**2 + _TINY), 1.8, 3.2) * _ramp(fall, 1.5, 3)
    is_strong = is_strong * _ramp(unevenness, 0.75, 0.62)
    # A camera's grain is faint, and has far less in the fine band than most textures.
    is_grain = _ramp(fall, 6, 12) * (_ramp(rise, 6, 4) if is_blurred else _ramp(rise, 20, 12))
    hidden = (is_strong * excess).maximum(is_grain * excess.minimum((_MOST_GRAIN * peak) ** 2))
    # Where a blur has left the fine band all but empty, the middle one holds the scene.
    return hidden.minimum(_MOST_CORRELATION**2 * white) if is_blurred else hidden


def _is_lit(level: Tensor, darkest: Tensor, brightest: Tensor, white: Tensor) -> Tensor:
    """Near zero for the tiles of a black field."""
    margin = (0.03 * (brightest - darkest)).maximum(safe_sqrt(white)[:, None]) + _TINY
    return 0.001 + _ramp((level - darkest[..., None]) / margin[..., None], 1, 2)


def _detail(bands: Tensor, counted: Tensor) -> Tensor:
    coarse, middle, _ = (bands + _TINY).log()
    total = (counted * (0.25 * coarse + 0.75 * middle)).sum((1, 2))
    return (safe_divide(total, counted.sum((1, 2))) / 2).exp()


def _gain(level: Tensor, activity: Tensor, fine: Tensor, counted: Tensor) -> Tensor:
    counted, level = (counted * (level > 0)).flatten(1), level.flatten(1).clamp(min=_TINY)
    quiet = _quiet(activity.flatten(1) - level.log(), counted)
    return safe_divide((quiet * fine.flatten(1) / level).sum(1), quiet.sum(1))


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) * (1 / (end - start))).clamp(0, 1)


@fused
def _along_profile(f: Tensor, darkest: Tensor, step: Tensor, knots: Tensor) -> Tensor:
    # The level is that of the neighbours, so that a pixel's own noise does not set its weight.
    total, count = f, torch.ones_like(f)
    for axis in range(2, f.ndim)[-2:]:
        total, count = _with_neighbours(total, axis), _with_neighbours(count, axis)
    position = ((total - f) / (count - 1).clamp(min=1) - darkest) * step
    found = knots[0]
    for k in range(_KNOTS - 1):
        found = found + (knots[k + 1] - knots[k]) * (position - k).clamp(0, 1)
    return found


def _with_neighbours(x: Tensor, axis: int) -> Tensor:
    padded, size = F.pad(x, (0, 0) * (x.ndim - 1 - axis) + (1, 1)), x.shape[axis]
    return padded.narrow(axis, 0, size) + x + padded.narrow(axis, 2, size)
