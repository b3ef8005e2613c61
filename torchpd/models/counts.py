"""What Poisson data say of themselves: how many photons they are, and their read noise."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import per_sample, refuse, safe_divide, safe_sqrt
from torchpd.distributed import Slab
from torchpd.models.noise import Noise, measure_noise
from torchpd.models.statistics import Levels, excerpt, filling, levels

# The weight of the roughness is this factor times powers of the noise's share in the peak, of the
# kernel's norm, and of the share that the light fills of a tile with this side.
# `benchmarks/microscopy.py --fit` checks the factor.
_FACTOR, _BY_NOISE, _BY_KERNEL, _BY_FILLING, _TILE = 100, 1.4, 1.7, 2.2, 12
#: A flat image gets TV too, at this share of the weight, and so needs less of the roughness.
SHARE_OF_TV, _BESIDE_TV = 0.5, 0.3
# No PSF is exact. Below this weight, its errors come out as ghosts however bright the object is.
_LEAST_WEIGHT = 1e-3
# In deviations of the read noise: the shift that leaves few values negative, and one that makes the
# likelihood as good as Gaussian.
_LEAST_SHIFT, _MOST_SHIFT = 3, 100
_SAMPLES = 2**14


def shot_noise(noise: Noise, scene: Levels) -> Tensor:
    """The deviation of counts where the light is, however much of the image is black."""
    return safe_sqrt((noise.gain * scene.brightness).relu())


def roughness_weight(
    f: Tensor,
    background: Tensor | None,
    norm: Tensor | float,
    slab: Slab | None,
    fidelity: str,
    noise: Noise,
    scene: Levels,
) -> Tensor:
    """Under a kernel of this `norm`. Beside counts, the camera's unit cancels."""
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


def read_noise_shift(f: Tensor, known: Tensor | None, slab: Slab | None) -> Tensor | None:
    """What turns counts with read noise into counts, or None if no value is negative.

    Read noise of the variance `σ²` is like the shot noise of a background of `σ² / gain`, which is
    added to both the data and their model (Snyder et al., 1993).
    """
    depth = -f.detach().flatten(1).amin(1)
    depth = slab.combine_max(depth) if slab else depth
    if not (depth > 0).any():
        return None
    scene = levels(f, slab)
    values = scene.without_spikes(excerpt(f, (1,) * (f.ndim - 2), _SAMPLES, slab)).flatten(1)
    # Where there is no light, the negative half of the noise is all that there is.
    sigma = safe_sqrt(safe_divide(values.clamp(max=0).square().sum(1), (values < 0).sum(1)))
    refuse(scene.mean < -sigma / 2, "most counts are negative; was a background taken off twice?")
    shift = safe_divide(sigma**2, measure_noise(f, scene, known, slab).gain)
    return per_sample(torch.clamp(shift, _LEAST_SHIFT * sigma, _MOST_SHIFT * sigma), f)
