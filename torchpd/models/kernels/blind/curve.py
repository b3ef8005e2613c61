"""Whether a kernel has mixed a photograph's values, or the light that sRGB's curve makes of them.

A blur is a convolution in only one of the two. In the other, the curve fills the kernel's zeros.
"""

from __future__ import annotations

import itertools
import math

from torch import Tensor

from torchpd.models.estimation import shipped
from torchpd.models.images.inputs import Image
from torchpd.models.kernels.blind import support
from torchpd.models.kernels.blind.evidence import Evidence
from torchpd.models.kernels.blind.picture import LEAST_SIDE

# A part of so many pixels a side tells enough, unless that is fewer than so many kernels.
_SIDE, _KERNELS = 512, 8
# That of the pictures on which the threshold is fitted.
_USUAL_SIDE = 220


def lead_of_light(image: Image, kernel: Tensor) -> float:
    """Return by how much more a 2-D kernel leads over no blur in light than in values."""
    if min(image.pixels.shape[2:]) < LEAST_SIDE:
        return 0.0
    side = max(_SIDE, _KERNELS * max(kernel.shape))
    leads = Evidence(_busiest(image, side)).leads(support.stacked([kernel.detach().cpu()])[None])
    return float((leads[1] - leads[0]).mean())


def has_curve(image: Image, kernel: Tensor) -> bool:
    """Judge one sample. A wrong curve costs far more than a missed one, so doubt means no."""
    # Chance gives a small picture a lead that grows as its side shrinks.
    doubt = max(_USUAL_SIDE / math.sqrt(image.pixels.shape[2:].numel()), 1)
    least = float(shipped.arrays("blind.npz", kernel.cpu())["curve"])
    return lead_of_light(image, kernel) > doubt * least


def _busiest(image: Image, side: int) -> Image:
    """Return the one of nine parts with the most contrast."""
    f, known = image.pixels.detach(), image.known
    starts = ({max(n - side, 0) * k // 2 for k in range(3)} for n in f.shape[2:])
    parts = [(..., slice(a, a + side), slice(b, b + side)) for a, b in itertools.product(*starts)]
    best = max(parts, key=lambda part: float(f[part][..., ::8, ::8].diff().abs().mean()))
    return Image(f[best], known=None if known is None else known[best])
