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
from torchpd.models.kernels.blind import support
from torchpd.models.kernels.blind.evidence import Evidence
from torchpd.models.kernels.blind.picture import LEAST_SIDE
from torchpd.terms import TV

# A part of so many pixels a side tells enough, unless that is fewer than so many kernels.
_SIDE, _KERNELS = 512, 8
# That of the pictures on which the threshold is fitted.
_USUAL_SIDE = 220


def lead_of_light(image: Image, kernel: Tensor) -> float:
    """Return by how much more a 2-D kernel leads over no blur in light than in values."""
    if min(image.pixels.shape[2:]) < LEAST_SIDE:
        return 0.0
    evidence = Evidence(_busiest(image, kernel))
    leads = evidence.leads(support.stacked([kernel.detach().cpu()])[None])
    return float((leads[1] - leads[0]).mean())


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


def _busiest(image: Image, kernel: Tensor) -> Image:
    """Return the one of nine parts with the most contrast."""
    f, known, side = image.pixels.detach(), image.known, max(_SIDE, _KERNELS * max(kernel.shape))
    starts = ({max(n - side, 0) * k // 2 for k in range(3)} for n in f.shape[2:])
    parts = [(..., slice(a, a + side), slice(b, b + side)) for a, b in itertools.product(*starts)]
    best = max(parts, key=lambda part: float(f[part][..., ::8, ::8].diff().abs().mean()))
    return Image(f[best], known=None if known is None else known[best])
