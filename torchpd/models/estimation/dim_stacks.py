"""Stacks and series that are mostly noise. TV finds few edges there, and loses to a Gaussian.

So the best Gaussian filter is the pilot of Wiener's filter in overlapping blocks, which minimises

    ‖u - f‖² / noise + Σ (cosine coefficient of u)² / (that of the pilot)²

Voxels that are hidden from both then say how much of TV's answer to add.
`benchmarks/situations.py --measurements` compares the result with the best Gaussian.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import Scalar, noise, safe_divide
from torchpd.models.estimation.cosine_blocks import filtered_in_blocks
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.estimation.levels import excerpt
from torchpd.models.images import filters, tiles
from torchpd.models.images.survey import Survey

#: The deviations of a Gaussian: across the planes, and within them.
Widths = tuple[float, float]

#: Fewer planes or pixels a side than these hold no block.
LEAST_SIZES = 4, 16, 16
# A stack is dim if its noise is white, and at least this share of its contrast.
_DIM, _WHITE = 0.1, 1.3
_ACROSS, _WITHIN = (0, 0.5, 0.75, 1.1, 1.7, 2.6, 4), (0.5, 0.7, 1, 1.4, 2, 2.8, 4)
_BLOCKS = 8, 16
# The pilot has kept some of the same noise, so the noise counts so many times.
_CAUTION = 2
# The widths and the share are found on a part of this size.
_PART = 24, 128, 128
# The share of its voxels that are hidden to compare the two answers.
_HIDDEN = 0.08
#: Those of the filter.
NEEDS = tiles.Needs(20, [16] * 3, period=8)


def is_dim(noisy: Degradation) -> Tensor:
    """Return for each sample of a stack whether it is so."""
    sizes = noisy.image.pixels.shape[2:]
    is_large = all(n >= least for n, least in zip(sizes, LEAST_SIZES, strict=True))
    is_noisy = noisy.noise.sigma > _DIM * noisy.levels.contrast
    return is_noisy & (noisy.noise.correlation < _WHITE) & is_large


@full_precision()
def improved(
    f: Tensor,
    by_tv: Tensor,
    tv: Callable[[Tensor], Tensor],
    gain: Scalar,
    memory: float | None,
    survey: Survey,
) -> Tensor:
    """Return the best mixture of Wiener's filter and TV's answer `by_tv`, for one sample.

    `tv` denoises a part, and `gain` is a factor on the strength.
    """

    @torch.no_grad()
    def mixture() -> tuple[Widths, Tensor]:
        part = excerpt(f, tuple(map(min, _PART, f.shape[2:])), 1)[:, :, 0]
        return (widths := best_widths(part)), _share_of_tv(part, widths, tv, gain)

    widths, share = survey.once("mixture", mixture)
    if share == 1:
        return by_tv
    parts = survey.cut(f, memory, NEEDS)
    return tiles.blended(parts, lambda x: wiener(x.of(f), widths, gain)).lerp(by_tv, share)


def best_widths(f: Tensor) -> Widths:
    """Return the Gaussian that best predicts each voxel from the others."""
    errors = {}
    for within in _WITHIN:
        down, across = (_gaussian(f, axis, within) for axis in (3, 4))
        planes, own = down @ f @ across.T, down.diag()[:, None] * across.diag()
        for width in _ACROSS:
            deep = _gaussian(f, 2, width)
            misses = (f - _along_depth(deep, planes)) / (1 - deep.diag()[:, None, None] * own)
            errors[width, within] = misses.square().mean()
    return list(errors)[int(torch.stack(list(errors.values())).argmin())]


def wiener(f: Tensor, widths: Widths, gain: Scalar = 1.0) -> Tensor:
    """Filter `(1, C, D, H, W)`. What the pilot takes away tells the noise of each block."""
    pilot = _smoothed(f, widths)
    given = torch.cat([f, pilot, _CAUTION * gain * (f - pilot).square()])
    return torch.stack([filtered_in_blocks(given, side) for side in _BLOCKS]).mean(0)


def _share_of_tv(f: Tensor, widths: Widths, tv: Callable[[Tensor], Tensor], gain: Scalar) -> Tensor:
    """Hide some voxels behind a neighbour, and see which mixture predicts them best."""
    is_hidden = noise(f, 0).abs() < _HIDDEN
    masked = f.roll(1, 4).where(noise(f, 1) > 0, f.roll(1, 3)).where(is_hidden, f)
    filtered = wiener(masked, widths, gain)
    change = (tv(masked) - filtered) * is_hidden
    return safe_divide(((f - filtered) * change).sum(), change.square().sum()).clamp(0, 1)


def _smoothed(f: Tensor, widths: Widths) -> Tensor:
    return _along_depth(_gaussian(f, 2, widths[0]), filters.smooth(f[0], widths[1])[None])


def _along_depth(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x.flatten(3)).view_as(x)


def _gaussian(like: Tensor, axis: int, width: float) -> Tensor:
    """Return the filter along an axis as a matrix."""
    places = torch.arange(like.shape[axis], dtype=like.dtype, device=like.device)
    squares = ((places[:, None] - places) / max(width, 1e-3)).square()
    return F.normalize((-squares.clamp(max=40) / 2).exp() * (squares < 40), 1)
