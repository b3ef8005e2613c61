"""Whether a kernel has mixed a photograph's values, or the light that sRGB's curve makes of them.

A blur is a convolution in only one of the two. In the other, the curve fills the kernel's zeros.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpd.expressions import Variable
from torchpd.models.estimation import shipped
from torchpd.models.images.inputs import Image
from torchpd.models.images.tone import SRGB
from torchpd.models.kernels.blind import support
from torchpd.models.kernels.blind.picture import LEAST_SIDE, prepared
from torchpd.models.kernels.blind.spectrum import SIDE, Spectrum, passed
from torchpd.terms import TV

# A part of so many pixels a side tells enough, at the scale where the kernel's spread is below the
# second number. The zeros of a wider one would lie too close for a tile's spectrum.
_SIDE, _MOST_SPREAD = 256, 8
# That of the pictures on which the threshold is fitted.
_USUAL_SIDE = 220


def lead_of_light(image: Image, kernel: Tensor) -> float:
    """Return by how much more a 2-D kernel leads over no blur in light than in values."""
    if min(image.pixels.shape[2:]) < LEAST_SIDE or not SRGB.suits(image.pixels):
        return 0.0
    scale, part = _scale(image, kernel), _busiest(image, kernel)
    values, taps = prepared(part), support.stacked([kernel.detach().float().cpu()])
    light = prepared(SRGB.in_light(part))._replace(is_valid=values.is_valid)
    straight, curved = (Spectrum(x, scale) for x in (values, light))
    shares = passed(taps, straight.side, scale)
    return float(curved.leads(shares) - straight.leads(shares))


@torch.no_grad()
def has_curve(image: Image, kernel: Tensor, deconvolve: Callable[..., nn.Module]) -> bool:
    """Judge one sample. A wrong curve costs far more than a missed one, so doubt means no.

    Where the spectrum speaks for the curve, the model that `deconvolve` builds tries both ways. The
    wrong one leaves ringing or grain, and so has the greater total variation.
    """
    # Chance gives a small picture a lead that grows as its side shrinks.
    doubt = max(_USUAL_SIDE / math.sqrt(image.pixels.shape[2:].numel()), 1)
    least = float(shipped.arrays("blind.npz", kernel.cpu())["curve"])
    if not lead_of_light(image, kernel) > doubt * least:
        return False
    part, u = _busiest(image, kernel), Variable("u")
    models = (deconvolve(fidelity="l2", gamma=gamma) for gamma in (1, "srgb"))
    straight, curved = (TV(u)(model(part.pixels, kernel, part.known)) for model in models)
    return bool(curved < straight)


def _scale(image: Image, kernel: Tensor) -> int:
    spread = support.spread(support.stacked([kernel.detach().cpu()])[None])
    return max(min(math.ceil(spread / _MOST_SPREAD), min(image.pixels.shape[2:]) // SIDE), 1)


def _busiest(image: Image, kernel: Tensor) -> Image:
    """Return the one of nine parts with the most contrast."""
    f, known, side = image.pixels.detach(), image.known, _SIDE * _scale(image, kernel)
    starts = ({max(n - side, 0) * k // 2 for k in range(3)} for n in f.shape[2:])
    parts = [(..., slice(a, a + side), slice(b, b + side)) for a, b in itertools.product(*starts)]
    best = max(parts, key=lambda part: float(f[part][..., ::8, ::8].diff().abs().mean()))
    return Image(f[best], known=None if known is None else known[best])
