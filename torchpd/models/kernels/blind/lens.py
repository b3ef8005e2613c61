"""A lens's blur, which is round and has no edge, so that a Gaussian describes it best."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchpd.models.images.inputs import Image
from torchpd.models.kernels.blind import search, support
from torchpd.models.kernels.blind.picture import prepared
from torchpd.models.kernels.shapes import gaussian_kernel

# The search finds this variance in a sharp image, and cuts off the wings, which shortens the rest
# by this factor. `benchmarks/photographs.py --fit lens` checks both.
_FEIGNED, _SHORTENED = 0.5, 1.12
_NARROWEST = 0.1


def lens_blur(images: Tensor, zoom: float) -> Tensor:
    """Return a Gaussian kernel for each sample, for pixels that are `zoom` times finer."""
    kernels = [gaussian_kernel(zoom * deviation(f), truncate=3).to(f) for f in images.split(1)]
    side = max(map(len, kernels))
    return torch.cat([support.resized(kernel[None, None], side) for kernel in kernels])


@torch.no_grad()
def deviation(f: Tensor) -> float:
    """Return the standard deviation of the blur in one image, in pixels."""
    # Unlike its second moment, a kernel's norm is hardly moved by stray taps.
    kernel = search.searched(prepared(Image(f)), search.PLAIN)
    variance = 1 / (4 * math.pi * float(kernel.square().sum()))
    return _SHORTENED * math.sqrt(max(variance - _FEIGNED, _NARROWEST**2))
