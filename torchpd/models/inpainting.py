"""Filling in what is missing."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import fits
from torchpd.expressions import Variable
from torchpd.models.base import Model, Weight, as_batch, as_tensor, choose, like_input, span
from torchpd.operators import Framelet
from torchpd.terms import TGV, TV, Equal, Huber, Term


class Inpaint(Model):
    """The least `regularizer(u)` with `u = f` wherever `known` is true.

    Regularisers: `"framelet"`, `"tgv"`, `"tv"`. What lies under the mask is ignored, NaN
    included. The weight shapes the regulariser: it is the threshold of the framelets' Huber
    norm as a share of the image's range, or TGV's ratio of second to first order. For TV only
    a per-pixel weight has an effect.
    """

    def __init__(
        self,
        weight: Weight | None = None,
        regularizer: str = "framelet",
        solver: nn.Module | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(weight, solver, learnable)
        self.regularizer = choose("regularizer", regularizer, ("framelet", "tgv", "tv"))

    def forward(self, f: Any, known: Any) -> Tensor:
        f, added = as_batch(f)
        known = as_tensor(known, "known").to(f.device) != 0
        if not fits(known.shape, f.shape):
            raise ValueError(f"known has shape {tuple(known.shape)}, but f has {tuple(f.shape)}")
        known = known.expand_as(f)
        u, start = Variable("u"), _spread(torch.where(known, f, 0), known.to(f.dtype))
        smoothness: Term
        if self.regularizer == "framelet":
            delta = self.current_weight(lambda: 0.003) * span(start)
            smoothness = Huber(Framelet("cubic", lowpass=False) @ u, delta=delta, dim=1)
        elif self.regularizer == "tgv":
            smoothness = TGV(u, 1.0, self.current_weight(lambda: 0.5))
        else:
            smoothness = TV(u, self.current_weight(lambda: 1.0))
        filled = self.solver(smoothness + Equal(u, f, known), start)
        return like_input(torch.where(known, f, filled), added)


def _spread(values: Tensor, known: Tensor) -> Tensor:
    """A start: each hole takes the mean of the nearest known pixels, from a pyramid."""
    means = values / torch.where(known > 0, known, 1)
    if max(values.shape[-2:]) == 1:
        return means
    halved = ((values.shape[-2] + 1) // 2, (values.shape[-1] + 1) // 2)
    coarse = _spread(F.adaptive_avg_pool2d(values, halved), F.adaptive_avg_pool2d(known, halved))
    return torch.where(known > 0, means, F.interpolate(coarse, values.shape[-2:], mode="bilinear"))
