"""Disparity from a rectified pair."""

from __future__ import annotations

import itertools
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import Scalar, per_sample
from torchpd.expressions import Variable
from torchpd.models.base import Model
from torchpd.models.images import filters
from torchpd.models.images.inputs import as_pair
from torchpd.operators import Gradient
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L21, TV, Box, Linear, NonNegative

_WEIGHT = 0.12
# The pyramid halves the image while it stays at least this many pixels high and wide.
_COARSEST = 16
# What a pixel without a partner pays for each label by which it lies before the background.
_OCCLUDED_COST = 0.01
# A match that costs more than this share of the mean over all labels may be one of noise.
_DISTINCT = 0.7


class Stereo(Model):
    """Gives each left pixel a disparity `d` in the given range: `left(x) ≈ right(x - d)`.

    Neighbours pay `weight * abs(d - d')`, or at most `weight * truncation`. The label
    probabilities lie on the simplex. They are solved for as their cumulative sums,
    `above[k] = P(d > min_disparity + k)`, in which the linear distance is plain TV. Coarser
    grids give the start, and so fill areas without texture.

    Args:
        max_disparity: The largest disparity, in pixels.
        weight: A number, one for each sample, or a map. None suits images of any range.
        truncation: A larger jump of the disparity costs no more than this one. None sets no limit.
        solver: It solves each grid. The default runs a fixed count.
        learnable: Whether a factor on the weight is trained.
        min_disparity: The smallest disparity, which may be negative.

    Examples:
        >>> left = torch.rand(1, 16, 32)
        >>> Stereo(max_disparity=4)(left, left.roll(-3, -1)).median().round()
        tensor(3.)
    """

    min_disparity: int
    max_disparity: int
    truncation: float | None

    _operands = 2

    def __init__(
        self,
        max_disparity: int,
        weight: Scalar | None = None,
        truncation: float | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        min_disparity: int = 0,
    ) -> None:
        super().__init__(weight, solver, learnable)
        if not isinstance(min_disparity, Integral):
            raise ValueError(f"min_disparity must be an integer, not {min_disparity}")
        if not isinstance(max_disparity, Integral) or max_disparity < min_disparity + 2:
            raise ValueError(
                f"max_disparity must be an integer of at least {min_disparity + 2}, "
                f"not {max_disparity}"
            )
        if truncation is not None and not truncation > 0:
            raise ValueError(f"truncation must be positive, not {truncation}")
        self.min_disparity, self.max_disparity = int(min_disparity), int(max_disparity)
        self.truncation = truncation

    def _default_solver(self) -> nn.Module:
        # The labels settle long before the energy does, and a cost volume is large.
        return PrimalDualSolver(max_iter=96, tol=None)

    def forward(self, left: Any, right: Any) -> Tensor:
        """Return the disparity of each pixel of `left`, in pixels."""
        left, right, image = as_pair(left, right, ("left", "right"), self._may_wait)
        left, right = filters.standardised(left, right)
        edges = filters.edge_weights_of(left, 8.0, 0.1)
        disparities = range(self.min_disparity, self.max_disparity + 1)
        costs = _matching_costs(left, right, disparities)
        smoothed = filters.smooth(costs.detach(), 1.0)
        is_visible = _is_visible(smoothed, self.min_disparity)
        hidden = _hidden_costs(filters.smooth(smoothed, 1.7), is_visible)
        costs = torch.where(is_visible, costs, hidden)
        del smoothed, hidden
        above = self.relax(costs, edges)
        # Any threshold of the relaxation is a labelling; a soft one keeps the gradient.
        return image.answer(self.min_disparity + (3 * above - 1).clamp(0, 1).sum(1, keepdim=True))

    def relax(self, costs: Tensor, edges: Tensor | float = 1.0) -> Tensor:
        """Return `P(d > k)` as `(B, L - 1, H, W)`, for matching costs `(B, L, H, W)`."""
        weight = self.current_weight(lambda: _WEIGHT)
        if isinstance(weight, Tensor) and weight.ndim == 1:
            weight = per_sample(weight, costs)
        if isinstance(edges, Tensor) and edges.ndim == 1:
            edges = per_sample(edges, costs)
        return self._relaxed(costs, edges * weight * costs.new_ones(1, 1, *costs.shape[2:]))

    def _relaxed(self, costs: Tensor, weights: Tensor) -> Tensor:
        """Solve the energy on one grid."""
        above = Variable("above")
        data = Linear(above, costs.diff(dim=1))
        simplex = Box(above, 0, 1) + NonNegative(above[:, :-1] - above[:, 1:])
        smoothness: Any
        if self.truncation is None:
            smoothness = TV(above, weights, couple_channels=False)
        else:
            # The part `jump` of an edge pays for its two end labels, whatever lies between.
            jump = Variable("jump")
            ends = (jump[:, :1], jump[:, 1:] - jump[:, :-1], jump[:, -1:])
            smoothness = L21(Gradient() @ above - jump, weights, dim=2)
            smoothness += self.truncation / 2 * sum(L21(end, weights, dim=2) for end in ends)
        start = {"above": self._start(costs, weights)}
        return self.solver(data + simplex + smoothness, start)["above"]

    def _start(self, costs: Tensor, weights: Tensor) -> Tensor:
        """Return the answer of the next coarser grid, or a guess from the smoothed costs."""
        if min(costs.shape[2:]) < 2 * _COARSEST:
            return 1 - torch.softmax(-50 * filters.smooth(costs, 3.0), 1).cumsum(1)[:, :-1]
        # A coarse pixel has four times the area and twice the border.
        coarse_costs, coarse_weights = (
            F.avg_pool2d(x, 2, ceil_mode=True) for x in (costs, weights)
        )
        coarse = self._relaxed(2 * coarse_costs, coarse_weights)
        return F.interpolate(coarse, costs.shape[2:], mode="bilinear")


def _matching_costs(left: Tensor, right: Tensor, disparities: range) -> Tensor:
    """Return census and colour differences. Past the border, the last column's cost repeats."""
    width, patterns = left.shape[-1], (_census(left), _census(right))
    costs = []
    for disparity in disparities:
        shift = max(1 - width, min(disparity, width - 1))
        before, after = max(shift, 0), max(-shift, 0)
        (a, b), (c, d) = (
            (p[..., before : width - after], q[..., after : width - before])
            for p, q in (patterns, (left, right))
        )
        costs.append(F.pad(_mismatch(a, b, c, d), (before, after, 0, 0), "replicate"))
    return torch.cat(costs, 1)


def _mismatch(
    pattern: Tensor, other_pattern: Tensor, colour: Tensor, other_colour: Tensor
) -> Tensor:
    census = (pattern - other_pattern).abs().mean(1, keepdim=True) / 2
    colours = (colour - other_colour).abs().mean(1, keepdim=True)
    return census.clamp(max=0.5) + 0.3 * (10 * colours).clamp(max=1)


def _is_visible(costs: Tensor, least: int) -> Tensor:
    """Return whether a left pixel's best partner has it as its own best partner."""
    labels, width = costs.shape[1], costs.shape[-1]
    columns = torch.arange(width, device=costs.device)
    shifted = columns + torch.arange(least, least + labels, device=costs.device)[:, None, None]
    inside = shifted.clamp(0, width - 1)
    from_right = costs.gather(3, inside.expand_as(costs)).masked_fill(shifted != inside, torch.inf)
    best_right, best = (x.min(1, keepdim=True).indices for x in (from_right, costs))
    return (best_right.gather(3, (columns - least - best).clamp(0, width - 1)) - best).abs() <= 1


def _hidden_costs(costs: Tensor, is_visible: Tensor) -> Tensor:
    """Return costs that put an occluded pixel no nearer than the visible ones to both sides."""
    labels, width, (least, best) = costs.shape[1], costs.shape[-1], costs.min(1, True)
    is_sure = is_visible & (least < _DISTINCT * costs.mean(1, True))
    # Each row lists the labels of its sure pixels, between those of its two ends. The others go
    # into a spare entry. A running maximum of their columns would do, but ONNX has none.
    count = is_sure.long().cumsum(3)
    ends = torch.cat([best[..., :1], best[..., -1:].expand(-1, -1, -1, width + 2)], 3)
    listed = ends.scatter(3, count.where(is_sure, width + 2), best)
    before, after = listed.gather(3, count), listed.gather(3, count + (~is_sure).long())
    behind = before.minimum(after).to(costs.dtype)
    label = torch.arange(labels, dtype=costs.dtype, device=costs.device)[:, None, None]
    return _OCCLUDED_COST * (label - behind).relu()


def _census(image: Tensor) -> Tensor:
    """Return the soft signs of the differences to the 24 neighbours."""
    grey, (height, width) = filters.grey(image), image.shape[-2:]
    padded = F.pad(grey, (2, 2, 2, 2), "replicate")
    offsets = [pair for pair in itertools.product(range(5), repeat=2) if pair != (2, 2)]
    neighbours = torch.cat([padded[..., i : i + height, j : j + width] for i, j in offsets], 1)
    return torch.tanh((neighbours - grey) / 0.02)
