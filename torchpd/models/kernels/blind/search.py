"""The search for a kernel, from coarse to fine. On each level, cartoon and kernel take turns.

`benchmarks/photographs.py --fit blind` varies the constants of this package.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._progress import counted
from torchpd.models.images import filters
from torchpd.models.images.inputs import Image
from torchpd.models.kernels.blind import regions, support
from torchpd.models.kernels.blind.cartoon import Canvas
from torchpd.models.kernels.blind.evidence import weighed
from torchpd.models.kernels.blind.fit import fitted
from torchpd.models.kernels.shapes import gaussian_kernel, zoomed_kernel

_LEAST_SIDE = 32
# The median of the absolute values of unit Gaussian noise.
_MEDIAN_SIZE = 0.6745
_ZOOM, _COARSEST_SIDE, _MOST_LEVELS, _TURNS = math.sqrt(2), 38, 11, 5
# Of a picture with more pixels than this many regions have, the best ones are taken.
_REGIONS, _REGION_SIDE = 4, 256
# On each level the kernel may grow by so many taps on every side.
_MARGIN = 2
# Shares of the range that counts as clipped, and of the pixels that may be left out for that.
_NEAR_WHITE, _MOST_FAULTS = 0.02, 0.85
# By chance, fewer values than this share the maximum.
_FEWEST_CLIPPED = 16
# The price of a step on the coarsest and the finest level, and what the noise's variance adds.
_FIRST_WEIGHT, _LAST_WEIGHT, _NOISE_WEIGHT = 7e-3, 6e-4, 1.5
# Cho and Lee (2009) take this many edges, times the kernel's side and the picture's. The finest
# level, whose start is good, takes more.
_FIRST_EDGES, _LAST_EDGES = 2, 6
# Below this agreement, a wide kernel may come from a wrong start. A second search then begins with
# so many times the price, and fewer edges.
_SURE, _WIDE, _CAUTION = 0.85, 2.5, 2.2


class Estimate(NamedTuple):
    """A kernel, with the evidence for it."""

    #: `(1, 1, n, n)`.
    kernel: Tensor
    #: As in `Evidence`.
    agreement: float
    excess: float


@torch.no_grad()
def estimate(image: Image, size: int | None = None) -> Estimate:
    """Search for the kernel of one sample. `size` bounds its side."""
    if min(sizes := tuple(image.pixels.shape[2:])) < _LEAST_SIDE:
        raise ValueError(f"finding a blur needs {_LEAST_SIDE} pixels a side, but there are {sizes}")
    f, is_valid, noise = _prepared(image)
    if not f.min() < f.max():
        return Estimate(support.point(f), 1.0, 0.0)
    found = _searched(f, is_valid, noise, size, 1)
    if found.agreement >= _SURE or found.excess > 0 or support.spread(found.kernel) < _WIDE:
        return found
    return max(found, _searched(f, is_valid, noise, size, _CAUTION), key=lambda x: x.agreement)


def _searched(
    f: Tensor, is_valid: Tensor, noise: float, size: int | None, caution: float
) -> Estimate:
    sizes = f.shape[2:]
    depth = min(int(math.log(max(min(sizes) / _COARSEST_SIDE, 1), _ZOOM)), _MOST_LEVELS - 1)
    kernel = gaussian_kernel(0.55, 3, f.dtype)[None, None].cpu()
    for level in counted(range(depth, -1, -1), "level"):
        scale = _ZOOM**-level
        shape = tuple(round(scale * n) for n in sizes)
        most = math.ceil(min(min(shape) // 3, scale * (size - 1) if size else math.inf)) | 1
        kernel = kernel if level == depth else zoomed_kernel(kernel, [_ZOOM] * 2)
        kernel = support.pruned(kernel)
        window = min(support.extent(kernel) + 2 * _MARGIN, most)
        canvas = _canvas(f, is_valid, shape, window)
        early = level / max(depth, 1)
        weight = _LAST_WEIGHT * (caution * _FIRST_WEIGHT / _LAST_WEIGHT) ** early
        edges = _LAST_EDGES * (_FIRST_EDGES / _LAST_EDGES / math.sqrt(caution)) ** early
        kernel = _refined(canvas, kernel, window, scale * noise, weight, edges)
    kernel = support.resized(kernel, min(support.extent(kernel), most)).to(f)
    return Estimate(kernel, *weighed(canvas, kernel, noise))


def _prepared(image: Image) -> tuple[Tensor, Tensor, float]:
    """Return the grey picture at a standard contrast, where it is valid, and its noise."""
    f = image.pixels.detach()
    # A lamp's streak may be too thin for the plateau that a deconvolution looks for.
    is_clipped = (f == f.max()).sum() >= _FEWEST_CLIPPED
    is_valid = (f < torch.lerp(f.max(), f.min(), _NEAR_WHITE)) | ~is_clipped
    is_valid = (is_valid if image.known is None else is_valid & image.known).all(1, keepdim=True)
    (grey,) = filters.standardised(filters.grey(f))
    return grey, is_valid, _finest(grey, is_valid)


def _finest(grey: Tensor, is_valid: Tensor) -> float:
    """Return the deviation in the finest frequencies, where a blur would leave only the noise."""
    # Second differences along both axes multiply white noise by six.
    sizes = grey.diff(2, 2).diff(2, 3).abs()[is_valid[..., 1:-1, 1:-1]] / 6
    return float(sizes.median().nan_to_num()) / _MEDIAN_SIZE


def _refined(
    canvas: Canvas, kernel: Tensor, window: int, noise: float, weight: float, edges: float
) -> Tensor:
    edges *= max(window - 2 * _MARGIN, 5) * math.sqrt(canvas.pixels)
    for turn in range(_TURNS):
        kernel = support.resized(kernel, window)
        spectrum = canvas.spectrum(kernel)
        # With each turn, fainter edges join in.
        u = canvas.cartoon(spectrum, weight / 1.1**turn + _NOISE_WEIGHT * noise**2)
        count = max(int(min(edges * 1.05**turn, canvas.pixels / 2)), 1)
        kernel = support.centred(support.pruned(fitted(canvas, u, kernel, spectrum, count, noise)))
    return kernel


def _canvas(f: Tensor, is_valid: Tensor, shape: tuple[int, ...], window: int) -> Canvas:
    if shape != f.shape[2:]:
        is_valid = filters.shrink(is_valid.to(f.dtype), shape) > 0.98
        # CUDA refuses to shrink by a large factor at once.
        f = filters.shrink(f, tuple(map(min, f.shape[2:], (4 * n for n in shape))))
        f = F.interpolate(f, shape, mode="bicubic", antialias=True)
    side = min(max(_REGION_SIDE, 4 * window), *shape) // 8 * 8
    if math.prod(shape) > _REGIONS * side**2:
        f, is_valid = regions.best(f, is_valid, side, _REGIONS)
    return Canvas(f, _away_from_faults(is_valid, window), window)


def _away_from_faults(is_valid: Tensor, window: int) -> Tensor:
    """Return the pixels that lie further than a kernel's reach from a clipped or missing one."""
    is_near = (~is_valid).float()
    for shape in ((window, 1), (1, window)):
        is_near = F.max_pool2d(is_near, shape, 1, [n // 2 for n in shape])
    # A drawing's white is not clipped, and lies everywhere.
    return (is_near == 0) | (is_near.mean() > _MOST_FAULTS)
