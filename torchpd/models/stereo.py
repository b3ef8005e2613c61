"""Disparity from a rectified pair."""

from __future__ import annotations

import itertools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd.expressions import Variable
from torchpd.models import filters
from torchpd.models.base import Model, Weight, as_pair, like_input
from torchpd.operators import Gradient
from torchpd.solvers import DiagonalSteps, PrimalDualSolver
from torchpd.terms import L21, TV, Box, Linear, NonNegative

_WEIGHT = 0.15


class Stereo(Model):
    """Gives each left pixel a disparity `d` in 0 to `max_disparity`: `left(x) ≈ right(x - d)`.

    Neighbours pay `weight * abs(d - d')`, or at most `weight * truncation`. The label
    probabilities lie on the simplex. They are solved for as their cumulative sums,
    `above[k] = P(d > k)`, in which the linear distance is plain TV.
    """

    def __init__(
        self,
        max_disparity: int,
        weight: Weight | None = None,
        truncation: float | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
    ) -> None:
        if solver is None:
            # The labels settle long before the energy does, and a cost volume is large.
            solver = PrimalDualSolver(max_iter=80, tol=None, steps=DiagonalSteps())
        super().__init__(weight, solver, learnable)
        if not isinstance(max_disparity, int) or max_disparity < 2:
            raise ValueError(f"max_disparity must be an integer of at least 2, not {max_disparity}")
        if truncation is not None and not truncation > 0:
            raise ValueError(f"truncation must be positive, not {truncation}")
        self.max_disparity, self.truncation = max_disparity, truncation

    def forward(self, left: Any, right: Any) -> Tensor:
        left, right, added = as_pair(left, right, ("left", "right"))
        left, right = filters.standardised(left, right)
        edges = filters.edge_weights(left, 8.0).clamp(min=0.1)
        above = self.relax(_matching_costs(left, right, self.max_disparity + 1), edges)
        # Any threshold of the relaxation is a labelling; a soft one keeps the gradient.
        return like_input((3 * above - 1).clamp(0, 1).sum(1, keepdim=True), added)

    def relax(self, costs: Tensor, edges: Tensor | float = 1.0) -> Tensor:
        """`P(d > k)` as `(B, L - 1, H, W)`, for matching costs `(B, L, H, W)` of your own."""
        above, weight = Variable("above"), self.current_weight(lambda: _WEIGHT)
        data = Linear(above, costs.diff(dim=1))
        simplex = Box(above, 0, 1) + NonNegative(above[:, :-1] - above[:, 1:])
        smoothness: Any
        if self.truncation is None:
            smoothness = TV(above, weight, couple_channels=False)
        else:
            # The part `jump` of an edge pays for its two end labels, whatever lies between.
            jump = Variable("jump")
            ends = (jump[:, :1], jump[:, 1:] - jump[:, :-1], jump[:, -1:])
            smoothness = L21(Gradient() @ above - jump, weight, dim=2)
            smoothness += self.truncation / 2 * sum(L21(end, weight, dim=2) for end in ends)
        guess = torch.softmax(-50 * filters.smooth(costs, 3.0), 1)
        start = {"above": 1 - guess.cumsum(1)[:, :-1]}
        return self.solver(data + simplex + edges * smoothness, start)["above"]


def _matching_costs(left: Tensor, right: Tensor, labels: int) -> Tensor:
    """Census and colour differences, which are flat where a pixel has no partner."""
    width, patterns = left.shape[-1], (_census(left), _census(right))
    costs = []
    for disparity in range(labels):
        shift = min(disparity, width - 1)
        (a, b), (c, d) = (
            (p[..., shift:], q[..., : width - shift]) for p, q in (patterns, (left, right))
        )
        census, colour = (
            (a - b).abs().mean(1, keepdim=True) / 2,
            (c - d).abs().mean(1, keepdim=True),
        )
        cost = census.clamp(max=0.5) + 0.3 * (10 * colour).clamp(max=1)
        costs.append(F.pad(cost, (shift, 0, 0, 0), "replicate"))
    volume = torch.cat(costs, 1)
    return volume * _is_visible(filters.smooth(volume.detach(), 1.0))


def _is_visible(costs: Tensor) -> Tensor:
    """Whether a left pixel's best partner has it as its own best partner."""
    labels, width = costs.shape[1], costs.shape[-1]
    columns = torch.arange(width, device=costs.device)
    shifted = columns + torch.arange(labels, device=costs.device)[:, None, None]
    from_right = costs.gather(3, shifted.clamp(max=width - 1).expand_as(costs))
    best_right = from_right.masked_fill(shifted >= width, torch.inf).min(1, keepdim=True).indices
    best = costs.min(1, keepdim=True).indices
    return (best_right.gather(3, (columns - best).clamp(min=0)) - best).abs() <= 1


def _census(image: Tensor) -> Tensor:
    """Soft signs of the differences to the 24 neighbours."""
    grey, (height, width) = filters.grey(image), image.shape[-2:]
    padded = F.pad(grey, (2, 2, 2, 2), "replicate")
    offsets = [pair for pair in itertools.product(range(5), repeat=2) if pair != (2, 2)]
    neighbours = torch.cat([padded[..., i : i + height, j : j + width] for i, j in offsets], 1)
    return torch.tanh((neighbours - grey) / 0.02)
