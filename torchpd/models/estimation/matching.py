"""What each disparity of a rectified pair costs, with its occlusions allowed for."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion import fused
from torchpd.models.images import filters

# What a pixel without a partner pays for each label by which it lies before the background.
_OCCLUDED_COST = 0.01
# A match that costs more than this share of the mean over all labels may be one of noise.
_DISTINCT = 0.7


class Matches(NamedTuple):
    #: `(B, L, H, W)`.
    costs: Tensor
    #: `(B, 1, H, W)`: the label of each pixel that has a distinct match, and `L` at the others.
    labels: Tensor


def matches(left: Tensor, right: Tensor, disparities: range) -> Matches:
    """Return the costs. An occluded pixel lies no nearer than the visible ones to both sides."""
    costs = _costs(left, right, disparities)
    smoothed = filters.smooth(costs.detach(), 1.0)
    is_visible = _is_visible(smoothed, disparities.start)
    smoothed = filters.smooth(smoothed, 1.7)
    least, best = smoothed.min(1, True)
    is_sure = is_visible & (least < _DISTINCT * smoothed.mean(1, True))
    del smoothed
    label = torch.arange(len(disparities), dtype=costs.dtype, device=costs.device)[:, None, None]
    costs = _with_occlusions(costs, is_visible, label, _behind(best, is_sure).to(costs.dtype))
    return Matches(costs, best.where(is_sure, len(disparities)))


@fused
def _with_occlusions(costs: Tensor, is_visible: Tensor, label: Tensor, behind: Tensor) -> Tensor:
    return torch.where(is_visible, costs, _OCCLUDED_COST * (label - behind).relu())


def _costs(left: Tensor, right: Tensor, disparities: range) -> Tensor:
    """Return census and colour differences. Past the border, the last column's cost repeats."""
    width, least, most = left.shape[-1], disparities[0], disparities[-1]
    # In mirrored rows, the disparity grows with the start of a window.
    own, other = (
        torch.cat([_census(x), x], 1).transpose(1, 2) for x in (left.flip(3), right.flip(3))
    )
    columns = torch.arange(least, width + most, device=left.device).clamp(0, width - 1)
    # The windows are a view, which a kernel goes through row by row while that is in the cache.
    shifted = other.index_select(3, columns).unfold(3, width, 1)
    costs = _mismatch(own[:, :, :, None], shifted, left.shape[1]).transpose(1, 2)
    shifts = torch.arange(least, most + 1, device=left.device).clamp(1 - width, width - 1)[:, None]
    seen = torch.arange(width, device=left.device).clamp(shifts, width - 1 + shifts)
    return costs.gather(3, (width - 1 - seen[:, None]).expand_as(costs))


@fused
def _mismatch(own: Tensor, other: Tensor, channels: int) -> Tensor:
    """The features are along axis 2, with the colours last."""
    pairs = list(zip(own.unbind(2), other.unbind(2), strict=True))
    census, colours = (
        functools.reduce(torch.add, ((a - b).abs() for a, b in part)) * (1 / len(part))
        for part in (pairs[:-channels], pairs[-channels:])
    )
    return (census * 0.5).clamp(max=0.5) + 0.3 * (10 * colours).clamp(max=1)


def _is_visible(costs: Tensor, least: int) -> Tensor:
    """Return whether a left pixel's best partner has it as its own best partner."""
    labels, width = costs.shape[1], costs.shape[-1]
    columns = torch.arange(width, device=costs.device)
    shifted = columns + torch.arange(least, least + labels, device=costs.device)[:, None, None]
    inside = shifted.clamp(0, width - 1)
    from_right = costs.gather(3, inside.expand_as(costs)).masked_fill_(shifted != inside, torch.inf)
    best_right, best = (x.min(1, keepdim=True).indices for x in (from_right, costs))
    return (best_right.gather(3, (columns - least - best).clamp(0, width - 1)) - best).abs() <= 1


def _behind(best: Tensor, is_sure: Tensor) -> Tensor:
    """Return the lesser label of the nearest sure pixels to the left and to the right."""
    # Each row lists the labels of its sure pixels, between those of its two ends. The others go
    # into a spare entry. A running maximum of their columns would do, but ONNX has none.
    count, width = is_sure.long().cumsum(3), best.shape[-1]
    ends = torch.cat([best[..., :1], best[..., -1:].expand(-1, -1, -1, width + 2)], 3)
    listed = ends.scatter(3, count.where(is_sure, width + 2), best)
    return listed.gather(3, count).minimum(listed.gather(3, count + (~is_sure).long()))


def _census(image: Tensor) -> Tensor:
    """Return the soft signs of the differences to the 24 neighbours."""
    grey, (height, width) = filters.grey(image) / 0.02, image.shape[-2:]
    padded = F.pad(grey, (2, 2, 2, 2), "replicate")
    offsets = [pair for pair in itertools.product(range(5), repeat=2) if pair != (2, 2)]
    neighbours = torch.cat([padded[..., i : i + height, j : j + width] for i, j in offsets], 1)
    return neighbours.sub_(grey).tanh_()
