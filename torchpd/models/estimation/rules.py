"""The fitted rules that lead from the noise to the strength of a regulariser.

Each rule is a product of powers of a few ratios that describe the image, with one small hidden
layer that corrects it. `examples/fit_rules.py` fits them for the best picture and the least harm.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import hypot, safe_sqrt
from torchpd.models.estimation import shipped
from torchpd.models.estimation.degradation import Burst, Degradation
from torchpd.models.estimation.levels import whole_sizes
from torchpd.models.images import filters

#: In units of the contrast. Less noise than this is as good as none, but without any noise the
#: inverse of a blur would be ill-posed.
FAINTEST = 0.002
#: The fit has seen few kernels with a smaller Euclidean norm than this.
WIDEST = 0.08
# The fit has seen few images with more pixels than this.
_LARGE = 128**2
# It has seen no burst with more frames beside the middle one. Under TV, no frame was above 88².
_MOST_OTHERS, _LARGE_FRAME = 6, math.log(88**2 / _LARGE)


class Description(NamedTuple):
    """What the rules know of each sample. Ratios are given as logarithms."""

    #: The noise over the contrast.
    noise: Tensor
    #: The noise over the usual patch's detail, which is low on a texture.
    plainness: Tensor
    #: The mean detail over the usual patch's, which is high for edges between flat areas.
    sparseness: Tensor
    #: The share of the noise that is surely there.
    sureness: Tensor
    correlation: Tensor
    #: A kernel's norm or the scale.
    severity: Tensor
    #: One for several channels. The number of pixels over that of a large image. The axes past two.
    colour: Tensor
    size: Tensor
    depth: Tensor


def described(degradation: Degradation) -> Description:
    """Return the ratios on which the rules depend."""
    noise, least = degradation.noise, FAINTEST * degradation.levels.contrast
    sigma, detail = hypot(degradation.sigma, least), hypot(noise.detail, least)
    strength, f = hypot(noise.strength, least), degradation.image.pixels
    pixels = math.prod(whole_sizes(f, degradation.slab))
    # The bounds are those of the fit's data.
    return Description(
        noise=(sigma / degradation.levels.contrast).log().clamp(max=1),
        plainness=(sigma / detail).log().clamp(-4.0, 1.5),
        sparseness=(hypot(noise.mean_detail, least) / detail).log().clamp(max=2),
        sureness=(hypot(noise.sure, least) / strength).log().clamp(min=-3),
        correlation=(strength / hypot(noise.fine, least)).log().clamp(0.0, 2.0),
        severity=degradation.severity.clamp(min=WIDEST).log() * (degradation.task != "noise"),
        colour=torch.full_like(sigma, f.shape[1] > 1),
        size=torch.full_like(sigma, math.log(min(max(pixels, 256) / _LARGE, 1))),
        depth=torch.full_like(sigma, f.ndim - 4),
    )


def ratios_of(degradation: Degradation, *more: Tensor) -> Tensor:
    """Return the description and any `more` as `(B, ratios)`. A burst compares its frames."""
    description = described(degradation)
    found = list(description)
    if isinstance(burst := degradation, Burst):
        found = list(description._replace(size=description.size.clamp(max=_LARGE_FRAME)))
        least = FAINTEST * burst.levels.contrast
        sizes = burst.sigma, burst.middle.sigma, burst.unexplained, burst.mismatch
        sigma, single, unexplained, mismatch = (hypot(x, least) for x in sizes)
        detail = hypot(burst.noise.mean_detail, least)
        shares = sigma / single, unexplained / detail, mismatch / unexplained, sigma / unexplained
        found += [share.log().clamp(-3, 1) for share in shares]
        found += [burst.offset, torch.full_like(sigma, math.log(min(burst.others, _MOST_OTHERS)))]
    return torch.stack([*found, *more], 1)


def compared(
    burst: Burst, single: Tensor, fused: Tensor, own: tuple[Tensor, Tensor], others: list[Tensor]
) -> list[Tensor]:
    """Return ratios that tell whether the other frames have improved the middle one's answer.

    Args:
        burst: The frames.
        single: The answer from the middle frame alone.
        fused: The answer from all frames.
        own: What each of the two leaves unexplained of the middle frame.
        others: What `fused` leaves unexplained of each other frame.
    """
    least, change = FAINTEST * burst.levels.contrast, fused - single

    def size(x: Tensor) -> Tensor:
        return hypot(safe_sqrt(x.square().mean((1, 2, 3))), least)

    before, after = (hypot(x, least) for x in (burst.unexplained, burst.usual_size(others)))
    soft, sharp = (size(x - filters.smooth(x, 1.0)) for x in (single, fused))
    sparseness = size(change) / hypot(change.abs().mean((1, 2, 3)), least)
    shares = after / before, size(own[1]) / size(own[0]), size(change) / before, sharp / soft
    return [*(x.log().clamp(-3, 3) for x in (*shares, sparseness)), described(burst).size]


def factor(rule: str, degradation: Degradation, *more: Tensor) -> Tensor:
    """Return what the rule of this name gives for each sample. It may depend on `more` ratios."""
    ratios = degradation.image.survey.once(rule, lambda: ratios_of(degradation, *more))
    return logarithm(shipped.arrays("rules.npz", ratios)[rule], ratios).exp()


def logarithm(table: Tensor, ratios: Tensor) -> Tensor:
    """Evaluate a rule for `(B, ratios)`.

    The table's first column is the product of powers, and each other one is a hidden unit. Its rows
    are the exponents of the ratios, a constant, and the share of the unit in the sum.
    """
    # A matrix product would be rounded under autocast.
    sums = (ratios[..., None] * table[:-2]).sum(1) + table[-2]
    return sums[:, 0] + (sums[:, 1:].tanh() * table[-1, 1:]).sum(1)


def mean_of(tables: list[Tensor]) -> Tensor:
    """Return the table whose rule is the mean of these."""
    fits = torch.stack(tables, 1)
    table = torch.cat([fits[..., :1].mean(1), fits[..., 1:].flatten(1)], 1)
    return torch.cat([table[:-1], table[-1:] / len(tables)])
