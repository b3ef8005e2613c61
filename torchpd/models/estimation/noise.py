"""Noise as it comes: correlated, different in each channel, and changing with the signal."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import per_sample, safe_divide, safe_sqrt, sample_sum
from torchpd.distributed import Slab
from torchpd.fusion import fused, fused_on_gpu
from torchpd.models.estimation.noise_network import Verdict, blur_features, judged, patches_of
from torchpd.models.images.inputs import as_image

_KNOTS = 5
# The shipped networks were trained up to this correlation, and up to this departure of the
# logarithm of the variance from its mean.
_MOST_CORRELATION, _STEEPEST = 8, 4
# The network cannot tell less noise than this share of a patch's usual variation from none.
_RESOLUTION = 0.003
# Below this share, noise does no visible harm, and so makes no pixel count less than another.
_UNSEEN = 0.05
# A profile is left out if the logarithm of the variance spreads by less than this. Weighting pixels
# by it would lower the variance of their mean by the square of that, which is 0.17 dB at most.
_EVEN = 0.2
# The mean size of the difference of two values of unit white noise.
_SLOPE = 2 / math.sqrt(math.pi)


@dataclass(frozen=True)
class Noise:
    """What is known of the noise in each sample, and of the detail that it lies on."""

    #: The standard deviation over the whole sample.
    sigma: Tensor
    #: Those of white noise that is as strong in the finest frequencies, and in the middle ones.
    fine: Tensor
    strength: Tensor
    #: As much of the strength as is very likely there, and not texture or detail that JPEG took.
    sure: Tensor
    #: That of white noise with the slopes of the image: in its usual patch, and on average.
    detail: Tensor
    mean_detail: Tensor
    #: `(B, C, knots)`: the logarithm of the variance over its mean, at evenly spaced levels.
    profile: Tensor
    #: `(B, C)`: the levels of the first and the last knot.
    darkest: Tensor
    brightest: Tensor
    #: The variance over the level, which for counts is the value of one count.
    gain: Tensor

    @property
    def correlation(self) -> Tensor:
        """One for white noise, and more the less of it lies in the finest frequencies."""
        return safe_divide(self.strength, self.fine, 1.0).clamp(1, _MOST_CORRELATION)

    def as_white(self, sigma: Tensor, mean: Tensor) -> Noise:
        """Return white noise of this deviation in the same scene, whose mean level is given."""
        sizes: Any = dict.fromkeys(("sigma", "fine", "strength", "sure"), sigma)
        # A noise that is more than all that the image shows is its detail too.
        sizes |= {name: getattr(self, name).maximum(sigma) for name in ("detail", "mean_detail")}
        even, gain = torch.zeros_like(self.profile), safe_divide(sigma**2, mean.abs())
        return replace(self, profile=even, gain=gain, **sizes)

    def precision(self, f: Tensor, power: float) -> Tensor:
        """Return `sigma` over each pixel's own noise, to this power."""
        shape = (*f.shape[:2], *(1,) * (f.ndim - 2))
        step = safe_divide(_KNOTS - 1, self.brightest - self.darkest)
        knots = (self.profile * (-power / 2)).exp().movedim(-1, 0).reshape(_KNOTS, *shape)
        return _along_profile(f, self.darkest.reshape(shape), step.reshape(shape), knots)


def estimate_noise(f: Any, ndim: int = 2, *, slab: Slab | None = None) -> Tensor:
    """Return the standard deviation of the noise in each sample, as a `(B,)` tensor.

    The noise may be correlated, and may differ between channels and levels. What JPEG has changed
    counts as noise. Outliers, missing pixels and flat regions, such as clipped highlights, do not
    count. Where a grain may as well be texture, the estimate leans low.

    Args:
        f: The image, or a batch of images.
        ndim: The number of spatial axes: 1, 2 or 3.
        slab: This process's part of an image that is split by `torchpd.distributed`.

    Examples:
        >>> estimate_noise(torch.linspace(0, 1, 64) + 0.1 * torch.randn(64, 64)).round(decimals=2)
        tensor([0.1000])
    """
    image = as_image(f, "f", ndim, slab=slab)
    found = judged(patches_of(image.pixels, image.known, slab), blur_features(None, image.pixels))
    return _deviations(found.whole, found.unit)[:, 0].to(image.dtype)


def measure_noise(
    f: Tensor, known: Tensor | None = None, slab: Slab | None = None, kernel: Tensor | None = None
) -> Noise:
    """Measure the noise of `f`. A `kernel` has blurred the scene, but not the noise."""
    found = judged(patches_of(f, known, slab), blur_features(kernel, f))
    sigma, fine, strength, sure, most = _deviations(found.whole, found.unit).unbind(1)
    # Deblurring amplifies whatever noise it has overlooked, so there doubt leans the other way.
    strength = strength if kernel is None else strength.maximum(most)
    detail = _mean(found.slopes.log(), found.weights).exp(), _mean(found.slopes, found.weights)
    usual, mean = (x * found.unit / _SLOPE for x in detail)
    darkest, brightest, profile = _profile(found)
    sizes = sigma, fine, strength, sure.minimum(strength), usual, mean
    return Noise(*sizes, profile, darkest, brightest, _gain(found))


def checked_in_time(noise: Noise, change: Tensor, slab: Slab | None) -> Noise:
    """Return the noise as the `change` to another frame shows it, in which a still scene cancels.

    Motion only adds to that. A frame that is a mere copy says nothing.
    """
    other = measure_noise(change / math.sqrt(2), slab=slab)
    names = "sigma", "fine", "strength", "sure"
    # In a still scene's change, the noise is all the detail there is, and less than the frame's.
    is_still = (other.mean_detail > 0) & (other.mean_detail < noise.mean_detail)
    is_better = is_still & (other.strength < noise.strength)
    found = {name: getattr(other, name).where(is_better, getattr(noise, name)) for name in names}
    gain = noise.gain * safe_divide(found["sigma"], noise.sigma, 1.0) ** 2
    return replace(noise, gain=gain, **found)


def count_precision(level: Tensor, brightness: Tensor) -> Tensor:
    """Return the variance of counts at this `brightness`, over that at each pixel's `level`."""
    share = safe_divide(level, per_sample(brightness.abs(), level), 1.0)
    return share.clamp(min=math.exp(-_STEEPEST)).reciprocal()


@fused_on_gpu
def _deviations(logarithms: Tensor, unit: Tensor) -> Tensor:
    return unit[:, None] * safe_sqrt(((2 * logarithms).exp() - _RESOLUTION**2).relu())


def _mean(x: Tensor, weights: Tensor) -> Tensor:
    return safe_divide(sample_sum(weights * x), sample_sum(weights))


def _profile(found: Verdict) -> tuple[Tensor, Tensor, Tensor]:
    """Return each channel's darkest and brightest patch, and the noise's profile between them."""
    weights = found.weights
    mean = safe_divide((weights * found.levels).sum(2, True), weights.sum(2, True))
    level = mean + weights * (found.levels - mean)
    darkest, brightest = level.amin(2, True), level.amax(2, True)
    position = (level - darkest) * safe_divide(_KNOTS - 1, brightest - darkest)
    knots = torch.arange(_KNOTS, dtype=level.dtype, device=level.device)[:, None]
    shares = (1 - (position[:, :, None] - knots).abs()).relu() * weights[:, :, None]

    # A knot with few patches stays near the whole sample, which counts as one more patch.
    variance, areas = (2 * found.local).exp() + _UNSEEN**2, shares.sum(3)
    whole = per_sample(_mean(variance, weights), areas).clamp(min=_UNSEEN**2)
    at_knots = ((shares * variance[:, :, None]).sum(3) + whole) / (areas + 1)
    profile = (at_knots / whole).log().clamp(-_STEEPEST, _STEEPEST)
    spread = safe_sqrt(_mean(profile.square(), areas))
    share = per_sample((spread / _EVEN - 1).clamp(0, 1), profile)
    return darkest[..., 0], brightest[..., 0], share * profile


def _gain(found: Verdict) -> Tensor:
    """Return the variance over the level, from the patches whose noise is known best."""
    is_lit = found.levels > 0
    ratios = 2 * found.local - (found.levels.where(is_lit, 1)).log()
    weights = is_lit * found.weights * (-2 * found.doubt.clamp(-3, 1)).exp()
    return found.unit**2 * _mean(ratios, weights).exp() * sample_sum(weights).sign()


@fused
def _along_profile(f: Tensor, darkest: Tensor, step: Tensor, knots: Tensor) -> Tensor:
    # The level is that of the neighbours, so that a pixel's own noise does not set its weight.
    total, count = _with_neighbours(f), _with_neighbours(torch.ones_like(f))
    position = ((total - f) / (count - 1).clamp(min=1) - darkest) * step
    found = knots[0]
    for k in range(_KNOTS - 1):
        found = found + (knots[k + 1] - knots[k]) * (position - k).clamp(0, 1)
    return found


@fused
def local_level(f: Tensor) -> Tensor:
    """Return the mean over the channels, and over each pixel with its neighbours."""
    grey = f.mean(1, True)
    return _with_neighbours(grey) / _with_neighbours(torch.ones_like(grey))


def _with_neighbours(x: Tensor) -> Tensor:
    """Return the sums over 3×3 pixels. No more would fit into the halo of a slab."""
    for axis in range(2, x.ndim)[-2:]:
        padded, size = F.pad(x, (0, 0) * (x.ndim - 1 - axis) + (1, 1)), x.shape[axis]
        x = padded.narrow(axis, 0, size) + x + padded.narrow(axis, 2, size)
    return x
