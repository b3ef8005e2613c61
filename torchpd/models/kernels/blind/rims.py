"""What was added around a photograph after its blur: a border, or a date stamp near its edge."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.models.images import filters
from torchpd.models.images.inputs import Image
from torchpd.models.kernels.blind.picture import LEAST_SIDE

# A border is at most this share of the side wide. Up to its end, its lines differ from the first by
# less than this share of the step there.
_WIDEST, _PLAIN = 1 / 4, 0.3
# Two lines hold at least this share of the step to the line that lies so much further in.
_ABRUPT, _FURTHER = 0.75, 5
# The rims that may be cut off, as shares of each side. A rim is sharper than the middle if its
# finest detail has so many times the energy, and so many times the share in its coarser detail.
_RIMS, _STRONGER, _FINER = (0, 1 / 14, 1 / 8, 1 / 5), 4, 2


def border(image: Image) -> list[int]:
    """Return the widths of a plain border with a sharp end, in the order of `F.pad`."""
    grey = filters.grey(image.pixels.detach())[0, 0]
    widths: list[int] = []
    for lines in (grey.T, grey):
        reach = int(_WIDEST * len(lines))
        pair = [_width(x) for x in (lines[:reach], lines[len(lines) - reach :].flip(0))]
        # One plain side is as a rule a sky or a wall.
        widths += pair if all(pair) and len(lines) - sum(pair) >= LEAST_SIDE else [0, 0]
    return widths


def inside(image: Image, widths: list[int]) -> Image:
    """Return the image without these margins."""
    cut = [-width for width in widths]
    return Image(
        F.pad(image.pixels, cut), known=None if image.known is None else F.pad(image.known, cut)
    )


def without_sharp_rim(image: Image) -> Image:
    """Cut off a rim that is sharper than the middle, as it would outweigh all blurred edges."""
    grey = filters.grey(image.pixels.detach())
    if min(grey.shape[2:]) * (1 - 2 * _RIMS[-1]) < LEAST_SIDE:
        return image
    soft = filters.smooth(grey, 0.8)
    bands = torch.cat([grey - soft, soft - filters.smooth(soft, 3.0)], 1)
    energies = Image(filters.smooth(bands.square(), 1.5))
    cuts = [[round(rim * grey.shape[axis]) for axis in (3, 3, 2, 2)] for rim in _RIMS]
    peaks = torch.cat([inside(energies, cut).pixels.amax((2, 3)) for cut in cuts]).tolist()
    fine, coarse = peaks[-1]
    are_alike = [a <= _STRONGER * fine or a * coarse <= _FINER * fine * b for a, b in peaks]
    return inside(image, cuts[are_alike.index(True)])


def _width(lines: Tensor) -> int:
    """Return how many of the first lines are a border, with the one in which it ends."""
    distances = (lines - lines[0].median()).abs().mean(1).tolist()
    for k in range(1, len(distances) - _FURTHER):
        step = distances[k + 1]
        if max(distances[:k]) < _PLAIN * step and distances[k] > _PLAIN * step:
            return k + 1 if step > _ABRUPT * distances[k + _FURTHER] else 0
    return 0
