"""Disparity from a rectified pair."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import Scalar, per_sample
from torchpd.expressions import Variable
from torchpd.models.base import Model
from torchpd.models.estimation.matching import matches
from torchpd.models.images import blocks, filters
from torchpd.models.images.inputs import as_pair
from torchpd.operators import Gradient
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L21, TV, Box, Linear, NonNegative

_WEIGHT = 0.12
# The pyramid halves the image while it stays at least this many pixels high and wide.
_COARSEST = 16
# A block solves for so many labels on the finest grid, and for twice as many on each coarser one.
_OPEN_LABELS = 8
# A label counts for this share of its neighbours' support.
_NEIGHBOURLY = 0.5


class Stereo(Model):
    """Gives each left pixel a disparity `d` in the given range: `left(x) ≈ right(x - d)`.

    Neighbours pay `weight * abs(d - d')`, or at most `weight * truncation`. The label
    probabilities lie on the simplex. They are solved for as their cumulative sums,
    `above[k] = P(d > min_disparity + k)`, in which the linear distance is plain TV. Coarser
    grids give the start, and so fill areas without texture. Where there are many labels, each block
    of pixels solves only for those that the coarser grid or its own distinct matches leave open.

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
        costs, labels = matches(left, right, range(self.min_disparity, self.max_disparity + 1))
        found = self._labelled(costs, self._weights(costs, edges), labels, _OPEN_LABELS)
        return image.answer(self.min_disparity + found)

    def relax(self, costs: Tensor, edges: Tensor | float = 1.0) -> Tensor:
        """Return `P(d > k)` as `(B, L - 1, H, W)`, for matching costs `(B, L, H, W)`."""
        return self._relaxed(costs, self._weights(costs, edges))

    def _weights(self, costs: Tensor, edges: Tensor | float) -> Tensor:
        weight = self.current_weight(lambda: _WEIGHT)
        if isinstance(weight, Tensor) and weight.ndim == 1:
            weight = per_sample(weight, costs)
        if isinstance(edges, Tensor) and edges.ndim == 1:
            edges = per_sample(edges, costs)
        return edges * weight * torch.ones_like(costs[:, :1])

    def _labelled(self, costs: Tensor, weights: Tensor, matched: Tensor, count: int) -> Tensor:
        """Return each pixel's label, from blocks that have `count` labels each if that pays."""
        if 2 * count > (total := costs.shape[1]) or min(costs.shape[2:]) < 2 * blocks.SIDE:
            return _rounded(self._relaxed(costs, weights)).sum(1, keepdim=True)
        coarse = self._labelled(*_halved(costs, weights), matched[..., ::2, ::2], 2 * count)
        coarse = blocks.cut(coarse, None, 2)
        labels = _open_labels(coarse, blocks.cut(matched, total), total, count)
        slopes, places = blocks.cut_at(costs, labels).diff(dim=3), labels.to(costs.dtype)
        gaps = places.diff(dim=3)
        start = (coarse - places[:, :, :, 1:] + (gaps + 1) / 2).clamp(0, 1).flatten(0, 2)
        start = F.interpolate(start, scale_factor=2, mode="bilinear")
        slopes, weights, gaps = (x.flatten(0, 2) for x in (slopes, blocks.cut(weights), gaps))
        # Past its outline, a block has the coarser grid's answer for its neighbour.
        slopes = torch.addcmul(slopes, weights * blocks.outline(start) * gaps, 1 - 2 * start)
        rise = (_rounded(self._minimiser(slopes, weights, start, gaps)) * gaps).sum(1, keepdim=True)
        found = places[:, :, :, :1] + rise.reshape(-1, *places.shape[1:3], *rise.shape[1:])
        return blocks.joined(found, costs.shape[2:])

    def _relaxed(self, costs: Tensor, weights: Tensor) -> Tensor:
        """Solve for all labels, from a coarser grid or else from a guess of the smoothed costs."""
        if min(costs.shape[2:]) < 2 * _COARSEST:
            start = 1 - torch.softmax(-50 * filters.smooth(costs, 3.0), 1).cumsum(1)[:, :-1]
        else:
            coarse = self._relaxed(*_halved(costs, weights))
            start = F.interpolate(coarse, costs.shape[2:], mode="bilinear")
        return self._minimiser(costs.diff(dim=1), weights, start)

    def _minimiser(
        self, slopes: Tensor, weights: Tensor, start: Tensor, gaps: Scalar = 1.0
    ) -> Tensor:
        """Solve the energy. `slopes` and `gaps` are the differences of the costs and the labels."""
        above = Variable("above")
        data = Linear(above, slopes)
        simplex = Box(above, 0, 1) + NonNegative(above[:, :-1] - above[:, 1:])
        smoothness: Any
        if self.truncation is None:
            smoothness = TV(above, gaps * weights, couple_channels=False)
        else:
            # The part `jump` of an edge pays for its two end labels, whatever lies between.
            jump = Variable("jump")
            ends = (jump[:, :1], jump[:, 1:] - jump[:, :-1], jump[:, -1:])
            smoothness = L21(Gradient() @ above - jump, gaps * weights, dim=2)
            smoothness += self.truncation / 2 * sum(L21(end, weights, dim=2) for end in ends)
        return self.solver(data + simplex + smoothness, {"above": start})["above"]


def _halved(costs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A coarse pixel has four times the area and twice the border."""
    return 2 * F.avg_pool2d(costs, 2, ceil_mode=True), F.avg_pool2d(weights, 2, ceil_mode=True)


def _rounded(above: Tensor) -> Tensor:
    """Any threshold of the relaxation is a labelling; a soft one keeps the gradient."""
    return (3 * above - 1).clamp(0, 1)


def _open_labels(coarse: Tensor, matched: Tensor, total: int, count: int) -> Tensor:
    """Return each block's best supported labels in order, as `(B, rows, columns, count, 1, 1)`."""
    found = coarse.detach().nan_to_num().round().long().clamp(0, total - 1)
    # By the root, a small object counts for more than the neighbours of a large one's label.
    support = (blocks.histograms(found, total) + blocks.histograms(matched, total)).sqrt()
    beside = F.pad(support, (1, 1))
    support = support + _NEIGHBOURLY * beside[..., 2:].maximum(beside[..., :-2])
    # Labels without any support would tie, and each device would choose its own.
    support = support - 1e-6 * torch.arange(total, device=support.device)
    return support.topk(count, 3).indices.sort(3).values[..., None, None]
