"""The automatic weights of the convex regularisers. Each is for one channel and two axes.

The constants were fitted on photographs: with white, correlated and camera noise, under camera
shakes and Gaussian blurs, and shrunk by block means. `docs/quality.md` names the data.
"""

from __future__ import annotations

import math

from torch import Tensor

from torchpd._tensors import hypot, safe_divide, safe_sqrt
from torchpd.models.estimation.degradation import Blurred, Burst, Degradation, Downsampled
from torchpd.models.estimation.levels import filling, levels

#: The Euclidean norm of a usual camera shake.
SHAKE = 0.2
# The light of a photograph fills at least this share of a kernel's area.
_PHOTOGRAPH = 0.85

# The weight of the roughness is this factor times powers of the noise's share in the peak, of the
# kernel's norm, and of the share that the light fills of a tile with this side.
# `benchmarks/microscopy.py --fit` checks the factor.
_FACTOR, _BY_NOISE, _BY_KERNEL, _BY_FILLING, _TILE = 100, 1.4, 1.7, 2.2, 12
#: A flat image gets TV too, at this share of the weight, and so needs less of the roughness.
SHARE_OF_TV, _BESIDE_TV = 0.5, 0.3
# No PSF is exact. Below this weight, its errors come out as ghosts however bright the object is.
_LEAST_WEIGHT = 1e-3
# Without a blur, the roughness wants the weight of a kernel with this norm.
_AS_BLUR = 0.55

# For frames without noise. That of Huber-TV is divided by the scale. A burst needs more, as its
# flows have errors.
_LEAST_FOR_ONE, _LEAST_FOR_BURST, _HUBER_WEIGHT = 0.003, 0.01, 0.06


def for_restoring(degradation: Degradation) -> Tensor:
    """Return the weight of TV and its relatives, for an image with noise and perhaps a blur."""
    if isinstance(degradation, Blurred):
        return _for_deblurring(degradation)
    noise, scene, sigma = degradation.noise, degradation.levels, degradation.sigma
    if degradation.fidelity == "poisson":
        return safe_divide(sigma, scene.brightness.abs()) * (sigma / scene.contrast + 1e-6) ** 0.25
    share = (sigma / noise.detail).clamp(1e-6, 1.2) ** 1.1
    if degradation.has_outliers:
        # Below this, outliers would stay however far off they are.
        return share.clamp(min=0.55)
    return 1.04 * sigma * share * noise.correlation**0.27


def _for_deblurring(blurred: Blurred) -> Tensor:
    f, scene, sigma = blurred.image.pixels, blurred.levels, blurred.sigma
    # Points of light are all edge, and the weight that suits areas would flatten them.
    filled = filling(f, blurred.background, scene, blurred.kernel.shape[2:], blurred.slab)
    # Without a floor, a clean image would ask for a plain inverse, which is ill-posed.
    level = hypot(sigma / scene.contrast, 2e-3)
    slope = 0.42 * blurred.severity / SHAKE * (filled / _PHOTOGRAPH).clamp(max=1) * level.sqrt()
    if blurred.has_outliers:
        return slope
    if blurred.fidelity == "poisson":
        return safe_divide(slope * level * scene.contrast, scene.brightness.abs())
    return slope * level * scene.contrast * blurred.noise.correlation**0.27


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
    if is_counted:
        return weight
    # Near the answer, `KL` is the squared error over the level, which is about a third of the peak.
    # A norm is that error over `sigma`.
    return weight * peak / 3 / (1 if fidelity == "l2" else sigma.maximum(1e-3 * peak))


def for_enlarging(frames: Downsampled, is_huber: bool) -> Tensor:
    """Return the weight of Huber-TV, or else that of TV with the Hessian's norm."""
    share = (frames.sigma / frames.noise.detail).clamp(1e-6, 1.1)
    if isinstance(frames, Burst):
        growth = frames.others ** (0.375 * frames.noisiness)
        for_noise, least = 0.16 * growth * share**0.5, _LEAST_FOR_BURST
    else:
        for_noise, least = share**1.4 / math.sqrt(2), _LEAST_FOR_ONE
    for_noise = for_noise * frames.sigma / frames.delta() / math.sqrt(frames.scale)
    return _HUBER_WEIGHT / frames.scale + 2 * for_noise if is_huber else for_noise.clamp(min=least)
