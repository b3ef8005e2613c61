"""Noise as it comes: correlated, different in each channel, and changing with the signal.

Small tiles are split into three bands of cosines. The quietest tiles at each level hold little
but noise. Their fine band tells how it changes with the level and the channel. Their middle band
tells how much more of it demosaicing, compression or interpolation have hidden from the fine one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import per_sample, safe_divide, safe_sqrt
from torchpd.distributed import Slab
from torchpd.fusion import fused
from torchpd.models.estimation.bands import TILES, bands_of, graininess, passed_by, ramp, skewness
from torchpd.models.estimation.levels import Levels, excerpt, levels, whole_sizes
from torchpd.models.images import filters
from torchpd.models.images.inputs import as_image

_MOST_TILES = 1200
_KNOTS = 5
# From this ratio of the coarse to the fine band on, as a logarithm, texture may reach the fine one.
_TEXTURED = 1.5
# Correlated noise fills about this share of all cosines at the power of the middle band.
_HIDDEN_SHARE = 0.5
# Without a plateau in its spectrum, what exceeds this share of the peak is texture.
_MOST_GRAIN = 0.035
_MOST_CORRELATION = 8
# Cameras' noise has a skewness below the first, and star fields and anatomy one above the second.
_SKEWED = 0.15, 0.3
# What is left of its fine band at the highest frequency, as a power of the fall so far.
_FALLING = 1.5
# The middle band over the fine one, before the blur. Most sharp scenes have less than the first,
# and Levin's recorded shakes more than the second.
_SOFTENED = 4, 10
# Two measures of the same noise agree more closely than this.
_CLEARLY_LESS = 0.8
# The most that the logarithm of the variance departs from its mean.
_STEEPEST = 4
_TINY = 1e-12


@dataclass(frozen=True)
class Noise:
    """What is known of the noise in each sample."""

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

    def as_white(self, sigma: Tensor, mean: Tensor) -> Noise:
        """Return white noise of this deviation in the same scene, whose mean level is given."""
        sizes: Any = dict.fromkeys(("sigma", "fine", "strength", "least"), sigma)
        even, gain = torch.zeros_like(self.profile), safe_divide(sigma**2, mean.abs())
        return replace(self, profile=even, gain=gain, **sizes)

    def at_least(self, strength: Tensor) -> Noise:
        """Return the same noise, with no less than this strength."""
        return replace(self, strength=self.strength.maximum(strength))

    def precision(self, f: Tensor, power: float) -> Tensor:
        """Return `sigma` over each pixel's own noise, to this power."""
        shape = (*f.shape[:2], *(1,) * (f.ndim - 2))
        step = safe_divide(_KNOTS - 1, self.brightest - self.darkest)
        knots = (self.profile * (-power / 2)).exp().movedim(-1, 0).reshape(_KNOTS, *shape)
        return _along_profile(f, self.darkest.reshape(shape), step.reshape(shape), knots)


def estimate_noise(f: Any, ndim: int = 2, *, slab: Slab | None = None) -> Tensor:
    """Return the standard deviation of the noise in each sample, as a `(B,)` tensor.

    The noise may be correlated, and may differ between channels and levels. Missing pixels and
    flat regions, such as clipped highlights, do not count. A clean drawing has none.
    """
    image = as_image(f, "f", ndim, slab=slab)
    noise = measure_noise(image.pixels, levels(image.pixels, slab), image.known, slab)
    return noise.sigma.to(image.dtype)


@full_precision()
def measure_noise(
    f: Tensor,
    scene: Levels,
    known: Tensor | None = None,
    slab: Slab | None = None,
    kernel: Tensor | None = None,
) -> Noise:
    """Measure the noise of `f`. A `kernel` has blurred the scene, but not the noise."""
    is_blurred = kernel is not None
    tile = tuple(map(min, TILES[f.ndim - 2], whole_sizes(f, slab)))
    # In units of the contrast, one floor suits every image.
    tiles = scene.without_spikes(excerpt(f, tile, _MOST_TILES, slab))
    tiles = tiles / per_sample(scene.contrast, tiles)
    is_varied, is_grainy = graininess(tiles.detach())
    # Ranks add their excerpts up. Otherwise floats of the whole mask would only take memory.
    known = known.to(f.dtype) if slab and known is not None else known
    shares = None if known is None else excerpt(known, tile, _MOST_TILES, slab).to(f.dtype)
    level, bands, complete = bands_of(tiles, shares)
    bands, finest = bands[:3], bands[3]
    counted, (coarse, middle, fine) = is_grainy * complete, bands
    activity = (coarse + middle + _TINY).log()

    darkest, brightest, knots = _knots(level, counted)
    knots = knots * counted[:, :, None]
    quiet = _quiet(activity[:, :, None], knots)
    sums = torch.einsum("bckn,dbcn->dbck", quiet, bands)
    white, profile = _profile(sums, quiet.sum(-1), knots.sum(-1))
    peak = scene.span.maximum(scene.high.abs()) / scene.contrast
    calm = _quiet(activity, counted, 7)
    powers = sums.sum((2, 3))
    hidden = _hidden(white, powers, _unevenness(middle, counted), peak, is_blurred)
    weights = quiet.sum(2)
    is_structure = ramp(skewness(tiles, level, weights * complete), *_SKEWED)
    # White noise is as strong in the finest cosines as in all fine ones. A scene goes on falling.
    fall = safe_divide((weights * finest).sum((1, 2)), powers[2], 1.0).clamp(_TINY, 1.0)
    whole_band = white
    hidden, white = hidden * (1 - is_structure), white * fall ** (_FALLING * is_structure)
    if kernel is not None and f.ndim == 4:
        white, hidden = _without_scene(white, hidden, powers, fall, passed := passed_by(kernel))
        white = white.lerp(whole_band, _is_softened(powers, passed))
    _, calm_middle, calm_fine = safe_divide((calm * bands).sum((2, 3)), calm.sum((1, 2)))
    # Of what a sharp scene has in the middle band, up to a third reaches the fine one.
    least = (calm_fine - (calm_middle - calm_fine).relu() / 3).relu().minimum(white)

    # A drawing has a few busy tiles where its lines meet. Noise is wherever it is not flat.
    grainy_share = safe_divide(is_grainy.sum((1, 2)), is_varied.sum((1, 2)))
    unit = scene.contrast
    scale = unit * ramp(grainy_share, 0.15, 0.3)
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


@full_precision()
def checked_in_time(noise: Noise, change: Tensor, scene: Levels, slab: Slab | None) -> Noise:
    """Bound the noise by the `change` to another frame, in which a still scene has cancelled.

    Motion only adds to it, so it bounds the noise. A frame that is a mere copy says nothing.
    """
    tile = tuple(map(min, TILES[change.ndim - 2], whole_sizes(change, slab)))
    tiles = excerpt(change, tile, _MOST_TILES, slab)
    tiles = tiles / per_sample(math.sqrt(2) * scene.contrast, tiles)
    coarse, middle, fine, _ = bands_of(tiles, None)[1]
    still = _quiet((coarse + _TINY).log(), graininess(tiles.detach())[1])
    middle, fine = (safe_divide((still * x).sum((1, 2)), still.sum((1, 2))) for x in (middle, fine))
    middle = middle.maximum(fine)
    sizes = {
        "fine": fine,
        "least": fine,
        "strength": middle,
        "sigma": fine.lerp(middle, _HIDDEN_SHARE),
    }
    found = {name: scene.contrast * safe_sqrt(x) for name, x in sizes.items()}
    found["gain"] = noise.gain * safe_divide(found["fine"], noise.fine).clamp(max=1) ** 2
    found["profile"] = torch.zeros_like(noise.profile)
    is_less = (found["strength"] < _CLEARLY_LESS * noise.strength) & (fine > 0)
    chosen = {k: x.where(per_sample(is_less, x), getattr(noise, k)) for k, x in found.items()}
    return replace(noise, **chosen)


def count_precision(f: Tensor, brightness: Tensor) -> Tensor:
    """Return the variance of counts at this `brightness`, over that around each pixel."""
    level = safe_divide(filters.smooth(f, 1.5), per_sample(brightness.abs(), f), 1.0)
    return level.clamp(min=math.exp(-_STEEPEST)).reciprocal()


def _knots(level: Tensor, counted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the range of the tiles' levels, and their shares in each knot, `(B, C, knots, N)`."""
    mean = safe_divide((counted * level).sum(2, True), counted.sum(2, True))
    level = torch.where(counted > 0, level, mean)
    darkest, brightest = level.amin(2, True), level.amax(2, True)
    position = (level - darkest) * safe_divide(_KNOTS - 1, brightest - darkest)
    knots = torch.arange(_KNOTS, dtype=level.dtype, device=level.device)[:, None]
    return darkest[..., 0], brightest[..., 0], (1 - (position[:, :, None] - knots).abs()).relu()


def _quiet(activity: Tensor, weights: Tensor, rounds: int = 3) -> Tensor:
    """Return `weights` without the tiles whose log activity is above that of the calmer ones."""
    kept = weights
    for _ in range(rounds):
        usual = safe_divide((kept * activity).sum(-1, True), kept.sum(-1, True))
        kept = weights * torch.sigmoid((3 * (usual - activity) + 1).clamp(min=-30))
    return kept


def _profile(sums: Tensor, support: Tensor, area: Tensor) -> tuple[Tensor, Tensor]:
    """Return the fine band's variance and its profile, for inputs that end in `(B, C, knots)`."""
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
    return variance, profile * ramp(spread - chance, 0.12, 0.2)


def _unevenness(power: Tensor, counted: Tensor) -> Tensor:
    """Return the spread of the log power over the quiet tiles. Chance gives about one half."""
    power = (power + _TINY).log()
    quiet = _quiet(power, counted)
    usual = safe_divide((quiet * power).sum(2, True), quiet.sum(2, True))
    return safe_sqrt(safe_divide((quiet * (power - usual) ** 2).sum((1, 2)), quiet.sum((1, 2))))


def _hidden(
    white: Tensor, powers: Tensor, unevenness: Tensor, peak: Tensor, is_blurred: bool
) -> Tensor:
    """Return as much of the middle band's excess over `white` as is noise, and not texture."""
    coarse, middle, fine = powers + _TINY
    fall, excess = middle / fine, white * (middle / fine - 1).relu()
    rise = (coarse - fine).relu() / ((middle - fine).relu() + 0.1 * fine)
    # Strong noise is the same all over, and levels off where a scene's spectrum goes on rising.
    is_strong = ramp(fall / (rise**2 + _TINY), 1.8, 3.2) * ramp(fall, 1.5, 3)
    is_strong = is_strong * ramp(unevenness, 0.75, 0.62)
    # A camera's grain is faint, and has far less in the fine band than most textures.
    is_grain = ramp(fall, 6, 12) * (ramp(rise, 6, 4) if is_blurred else ramp(rise, 20, 12))
    hidden = (is_strong * excess).maximum(is_grain * excess.minimum((_MOST_GRAIN * peak) ** 2))
    # Where a blur has left the fine band all but empty, the middle one holds the scene.
    return hidden.minimum(_MOST_CORRELATION**2 * white) if is_blurred else hidden


def _without_scene(
    white: Tensor, hidden: Tensor, powers: Tensor, fall: Tensor, passed: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the white and the hidden variance, less what a blurred texture explains.

    A texture may have as much in the middle band as in the coarse one, before the blur.

    Where that explains the middle band, its excess is no noise, and it reaches the fine one too.
    """
    coarse, middle, fine = powers + _TINY
    texture = (coarse - fine).relu() * passed[1] / (passed[0] + _TINY)
    share = ramp(texture / ((middle - fine).relu() + _TINY), 0.7, 1)
    return white * fall ** (_FALLING * share * ramp(middle / fine, 1.2, 2)), hidden * (1 - share)


def _is_softened(powers: Tensor, passed: Tensor) -> Tensor:
    """Return whether the fine band is emptier than the kernel leaves that of a sharp scene.

    Then the camera has smoothed the noise too, so a fall within the band is no sign of texture.
    """
    _, middle, fine = powers + _TINY
    return ramp(middle / fine * passed[2] / (passed[1] + _TINY), *_SOFTENED)


def _is_lit(level: Tensor, darkest: Tensor, brightest: Tensor, white: Tensor) -> Tensor:
    """Return a weight for each tile that is near zero in a black field."""
    margin = (0.03 * (brightest - darkest)).maximum(safe_sqrt(white)[:, None]) + _TINY
    return 0.001 + ramp((level - darkest[..., None]) / margin[..., None], 1, 2)


def _detail(bands: Tensor, counted: Tensor) -> Tensor:
    coarse, middle, _ = (bands + _TINY).log()
    total = (counted * (0.25 * coarse + 0.75 * middle)).sum((1, 2))
    return (safe_divide(total, counted.sum((1, 2))) / 2).exp()


def _gain(level: Tensor, activity: Tensor, fine: Tensor, counted: Tensor) -> Tensor:
    counted, level = (counted * (level > 0)).flatten(1), level.flatten(1).clamp(min=_TINY)
    quiet = _quiet(activity.flatten(1) - level.log(), counted)
    return safe_divide((quiet * fine.flatten(1) / level).sum(1), quiet.sum(1))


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
