"""What Poisson data say of themselves: how many photons they are, and their read noise."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchpd._tensors import can_read, per_sample, refuse, safe_divide, safe_sqrt
from torchpd.distributed import Slab
from torchpd.models.estimation.levels import Levels, excerpt, levels
from torchpd.models.estimation.noise import Noise, measure_noise
from torchpd.models.images.inputs import Image

# In deviations of the read noise: the shift that leaves few values negative, and one that makes the
# likelihood as good as Gaussian.
_LEAST_SHIFT, _MOST_SHIFT = 3, 100
_SAMPLES = 2**14


def shot_noise(noise: Noise, scene: Levels) -> Tensor:
    """Return the deviation of counts where the light is, however much of the image is black."""
    return safe_sqrt((noise.gain * scene.brightness).relu())


def as_counts(
    image: Image, background: Tensor | None, slab: Slab | None, may_wait: bool
) -> tuple[Image, Tensor | None]:
    """Return the image and its background, both raised so that read noise leaves none negative."""
    f = image.pixels
    if not can_read(f, may_wait):
        return image, background
    if (
        shift := image.survey.once("shift", lambda: _read_noise_shift(f, image.known, slab))
    ) is None:
        # A chunk may have a negative value, though the sample had none.
        return replace(image, pixels=f.relu()) if image.survey else image, background
    background = shift if background is None else background + shift
    return replace(image, pixels=(f + shift).relu()), background.expand_as(f)


def _read_noise_shift(f: Tensor, known: Tensor | None, slab: Slab | None) -> Tensor | None:
    """Return the shift that turns counts with read noise into counts, or None if none is negative.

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
    shift = safe_divide(sigma**2, measure_noise(f, known, slab).gain)
    return per_sample(torch.clamp(shift, _LEAST_SHIFT * sigma, _MOST_SHIFT * sigma), f)
