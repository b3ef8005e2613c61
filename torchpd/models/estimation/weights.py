"""The automatic weights of the convex regularisers. Each is for one channel and two axes."""

from __future__ import annotations

import math

from torch import Tensor

from torchpd._tensors import hypot, safe_divide, safe_sqrt
from torchpd.models.estimation import rules
from torchpd.models.estimation.degradation import Blurred, Burst, Degradation, Downsampled
from torchpd.models.estimation.levels import filling, levels

# The light of a photograph fills at least this share of a kernel's area.
_PHOTOGRAPH = 0.85
# The rule of deblurring is fitted with exact kernels, and no real one is. So the weight keeps this
# factor on `norm * sqrt(noise / contrast)`, a fifth of the best one for the recorded shakes of
# `benchmarks/photographs.py`.
_FOR_KERNEL_ERRORS = 0.75

# The weight of the roughness is this factor times powers of the noise's share in the peak, of the
# kernel's norm, and of the share that the light fills of a tile with this side.
# `benchmarks/microscopy.py --fit` checks the factor.
_FACTOR, _BY_NOISE, _BY_KERNEL, _BY_FILLING, _TILE = 100, 1.4, 1.7, 2.2, 12
#: A flat image gets TV too, at this share of the weight, and so needs less of the roughness.
SHARE_OF_TV, _BESIDE_TV = 0.5, 0.3
# In a plane, stars fill next to nothing and would turn to speckles. So the weight keeps this factor
# on the noise's power times the norm. More suits stars with a width of their own, and less suits
# true points. `benchmarks/microscopy.py --fit` shows both.
_FOR_POINTS = 0.5
# No PSF is exact. Below this weight, its errors come out as ghosts however bright the object is.
_LEAST_WEIGHT = 1e-3
# Without a blur, the roughness wants the weight of a kernel with this norm.
_AS_BLUR = 0.55

# For frames without noise: a burst's, whose flows have errors, and Huber-TV's times the scale.
_LEAST_FOR_BURST, _HUBER_WEIGHT = 0.01, 0.06


def for_restoring(degradation: Degradation) -> Tensor:
    """Return the weight of TV and its relatives, for an image with noise and perhaps a blur."""
    f, scene, sigma = degradation.image.pixels, degradation.levels, degradation.sigma
    is_counted = degradation.fidelity == "poisson"
    if isinstance(degradation, Blurred):
        sigma = hypot(sigma, rules.FAINTEST * scene.contrast)
    if f.ndim == 3 and degradation.fidelity == "l2":
        share = rules.factor(f"signal, {degradation.task}", degradation)
    elif isinstance(degradation, Blurred):
        taps = degradation.kernel.shape[2:]
        # Points of light are all edge, and the weight that suits areas would flatten them.
        filled = filling(f, degradation.background, scene, taps, degradation.slab) / _PHOTOGRAPH
        # The noise that comes back through the kernel goes with its norm.
        norm = degradation.severity
        fitted = rules.factor("TV, blur", degradation) * (norm / rules.WIDEST).clamp(max=1)
        share = filled.clamp(max=1) * fitted.maximum(
            _FOR_KERNEL_ERRORS * norm * (sigma / scene.contrast).sqrt()
        )
    else:
        share = rules.factor("TV, counts" if is_counted else "TV, noise", degradation)
        # Below this, outliers would stay however far off they are.
        share = share.clamp(min=0.55) if degradation.has_outliers else share
    # Near the answer, a norm is the squared error over `sigma`, and `KL` that over the level.
    if degradation.has_outliers:
        return share
    return safe_divide(share * sigma, scene.brightness.abs()) if is_counted else share * sigma


def for_roughness(degradation: Degradation) -> Tensor:
    """Return the weight of Good's roughness. Beside counts, the camera's unit cancels."""
    f, background, slab = degradation.image.pixels, degradation.background, degradation.slab
    noise, scene, fidelity = degradation.noise, degradation.levels, degradation.fidelity
    norm = degradation.severity if isinstance(degradation, Blurred) else _AS_BLUR
    peak = scene.high if background is None else scene.high - levels(background, slab).mean
    peak = peak.maximum(0.5 * scene.span)
    is_counted = fidelity == "poisson"
    sigma = safe_sqrt((noise.gain * scene.high).relu()) if is_counted else noise.strength
    filled = filling(f, background, scene, (_TILE,) * (f.ndim - 2), slab)
    weight = _FACTOR * (sigma / peak + 1e-6) ** _BY_NOISE * norm**_BY_KERNEL * filled**_BY_FILLING
    weight = (weight * (_BESIDE_TV if f.ndim == 4 else 1)).clamp(min=_LEAST_WEIGHT)
    if is_counted and f.ndim == 4 and isinstance(degradation, Blurred):
        return weight.maximum(_FOR_POINTS * (sigma / peak + 1e-6) ** _BY_NOISE * norm)
    if is_counted:
        return weight
    # Near the answer, `KL` is the squared error over the level, which is about a third of the peak.
    # A norm is that error over `sigma`.
    return weight * peak / 3 / (1 if fidelity == "l2" else sigma.maximum(1e-3 * peak))


def for_enlarging(frames: Downsampled, is_huber: bool) -> Tensor:
    """Return the weight of Huber-TV, or else that of TV with the Hessian's norm."""
    if not isinstance(frames, Burst):
        weight = rules.factor("TV, samples", frames)
        return _HUBER_WEIGHT / frames.scale + 2 * weight if is_huber else weight
    share = safe_divide(frames.sigma, frames.noise.mean_detail).clamp(max=1)
    growth = frames.others ** (0.375 * frames.noisiness)
    weight = 0.16 * growth * share * frames.sigma / frames.delta() / math.sqrt(frames.scale)
    weight = weight.maximum(rules.factor("TV, samples", frames.middle))
    if is_huber:
        return _HUBER_WEIGHT / frames.scale + 2 * weight
    return rules.factor("TV, burst", frames) * weight.clamp(min=_LEAST_FOR_BURST)
