"""What the frames of a burst say of each other: hot pixels, softness, and what each one adds."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import per_sample, safe_divide, safe_sqrt, sample_sum
from torchpd.fusion import fused_filter
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.images import filters

# A spike stands above all its neighbours by so many times the usual difference between two pixels.
_SPIKE = 5
# No usable sensor has a larger share of hot pixels. More spikes than that are single photons.
_MOST_HOT = 0.02
# Two shifts by half a pixel leave a quarter of a true point's height, along each axis a half.
_CONFIRMED = 0.15
# Errors of the flow feign a loss of this share of the slopes. Noise adds to that.
_FEIGNED, _BY_NOISE = 0.045, 0.15
# A good answer misses the middle frame by up to this share of its fine detail.
_MISSED = 0.1
# Within so many pixels of a whole shift, a frame repeats the samples of the middle one.
_REPEATED = 0.05
# A flow follows the variance of noise so many times as readily as that of a scene.
_FOLLOWED, _ALL_NOISE = 3, 0.98


def spikes(f: Tensor, detail: Tensor) -> Tensor:
    """Return by how much rare single pixels exceed their neighbours' mean, and zero elsewhere."""
    heights = _heights(f, detail)
    return heights * (heights.sign().mean((1, 2, 3), True) < _MOST_HOT)


@fused_filter
def _heights(f: Tensor, detail: Tensor) -> Tensor:
    padded, (height, width) = F.pad(f, (1,) * 4, "replicate"), f.shape[2:]
    highest = total = padded[..., :height, :width]
    for i, j in ((0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1), (2, 2)):
        neighbour = padded[..., i : i + height, j : j + width]
        highest, total = highest.maximum(neighbour), total + neighbour
    return (f - total / 8) * (f - highest > _SPIKE * per_sample(detail, f))


def mended(f: Tensor, heights: Tensor, aligned: list[Tensor]) -> Tensor:
    """Give those spikes that most of the other frames do not show the median of these."""
    median = torch.stack(aligned).sort(0).values[len(aligned) // 2]
    return median.where((heights > 0) & (median - (f - heights) < _CONFIRMED * heights), f)


def doubt(frame: Degradation) -> Tensor:
    """Return how far a flow would follow the noise and not the scene, from zero to nearly one."""
    noise = (frame.sigma / frame.levels.contrast).square().clamp(max=_ALL_NOISE)
    return _FOLLOWED * noise / (_FOLLOWED * noise + 1 - noise)


def sharpness(frame: Tensor, goal: Tensor, trust: Tensor, noise: Tensor) -> Tensor:
    """Return a weight for each sample: one, unless the frame is softer than the aligned `goal`."""
    own, best = (_slopes(x, trust) for x in (frame, goal))
    loss = (1 - safe_divide(own, best, 1.0)).relu()
    allowed = _FEIGNED + _BY_NOISE * safe_divide(noise, best).clamp(max=4)
    return 1 / (1 + (loss / allowed) ** 6)


def novelty(flow: Tensor, noisiness: Tensor) -> Tensor:
    """Return a map that is zero where a frame has neither new samples nor noise of its own."""
    offset = (flow - flow.round()).square().sum(1, True)
    return (offset / _REPEATED**2 + per_sample(20 * noisiness, offset) ** 2).clamp(max=1)


def agreement(f: Tensor, single: Tensor, fused: Tensor, noise: Tensor) -> Tensor:
    """Return a map that falls to zero where the fused answer contradicts the middle frame `f`.

    Both answers are given by their residuals in that frame. Wrong flows on a pattern show up so.
    """
    missed, usual, detail = (
        filters.smooth(x.square().mean(1, True), 3.0)
        for x in (fused, single, filters.smooth(f, 1.0) - f)
    )
    allowed = usual + 1.5 * per_sample(noise, f) ** 2 + _MISSED**2 * detail
    return (2 - safe_divide(missed, allowed)).clamp(0, 1)


def _slopes(x: Tensor, weights: Tensor) -> Tensor:
    # Smoothing removes the aliasing and most of the noise.
    x = filters.smooth(x, 1.0)
    down, across = (F.pad(x.diff(dim=a), pad) for a, pad in ((2, (0, 0, 0, 1)), (3, (0, 1))))
    squares = torch.addcmul(down * down, across, across).mean(1, True)
    return safe_sqrt(safe_divide(sample_sum(weights * squares), sample_sum(weights)))
