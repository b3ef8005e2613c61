"""Filling in what is missing."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpd.expressions import Variable
from torchpd.models import legacy
from torchpd.models.base import Model, Weight, per_sample_factor
from torchpd.models.inputs import as_image
from torchpd.models.regularizer import LearnedRegularizer, situations
from torchpd.models.statistics import levels
from torchpd.operators import Framelet
from torchpd.terms import TGV, TV, Equal, Huber, Term


class Inpaint(Model):
    """The least `regularizer(u)` with `u = f` wherever `known` is true.

    Regularisers: `"framelet"`, `"tgv"`, `"tv"`, and `"learned"` for photographs. What lies under
    the mask is ignored, NaN included. The weight shapes the regulariser: it is the threshold of
    the framelets' Huber norm as a share of the image's range, TGV's ratio of second to first
    order, or a factor on the contrast that the learned one takes for an edge. For TV only a
    per-pixel weight has an effect.

    Examples:
        >>> f = torch.tensor([[1.0, 1.0, 1.0], [1.0, 9.0, 1.0]])
        >>> Inpaint(regularizer="tv")(f, known=f < 9)[1].round()
        tensor([1., 1., 1.])
    """

    regularizer: str

    def __init__(
        self,
        weight: Weight | None = None,
        regularizer: str = "framelet",
        solver: nn.Module | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(weight, solver, learnable)
        self._choose_regularizer(regularizer, ("framelet", "tgv", "tv", "learned"))
        self.learned = LearnedRegularizer(learnable) if regularizer == "learned" else None

    def forward(self, f: Any, known: Any = None) -> Tensor:
        if known is None and not np.ma.isMaskedArray(f):
            raise TypeError("Inpaint needs known, or a masked array")
        image = as_image(f, "f", 2, known, self._may_wait)
        u, start = Variable("u"), image.pixels
        known = torch.ones_like(start, dtype=torch.bool) if image.known is None else image.known
        if self.learned:
            contrast = levels(start).contrast
            factor = per_sample_factor(self.current_weight(lambda: 1.0), contrast)
            given = Equal(u, start, known), {"u": start}, situations.holed(known, factor * contrast)
            filled = self.learned.solve(*given, self._given_solver)["u"]
            return image.answer(torch.where(known, start, filled))
        smoothness: Term
        if self.regularizer == "framelet":
            span = legacy.span(start) if self._is_legacy else levels(start).span
            delta = self.current_weight(lambda: 0.003) * span
            smoothness = Huber(Framelet("cubic", lowpass=False) @ u, delta=delta, dim=1)
        elif self.regularizer == "tgv":
            smoothness = TGV(u, 1.0, self.current_weight(lambda: 0.5))
        else:
            smoothness = TV(u, self.current_weight(lambda: 1.0))
        filled = self.solver(smoothness + Equal(u, start, known), start)
        return image.answer(torch.where(known, start, filled))
