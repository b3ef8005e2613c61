"""Filling in what is missing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import per_sample, untraced
from torchpd.expressions import Variable
from torchpd.models import legacy, tiles
from torchpd.models.base import Tiled, Weight, checked_strength, couples_channels, per_sample_factor
from torchpd.models.degradation import Degradation, holes_of
from torchpd.models.inputs import as_image
from torchpd.models.statistics import levels
from torchpd.models.tiles import Needs, Tile
from torchpd.models.trained import Trained
from torchpd.operators import Framelet
from torchpd.terms import TGV, TV, Equal, Huber, Term

_WEIGHTS = {"framelet": 0.003, "tgv": 0.5, "tv": 1.0}
# Of a solve's variables and duals, for each pixel.
_COMPONENTS = {"framelet": 25, "tgv": 8, "tv": 3}

#: Gives a tile's answer, from its part of the image and of the mask.
Fill = Callable[[Tile, Tensor, Tensor], Tensor]


class Inpaint(Trained, Tiled):
    """The least `regularizer(u)` with `u = f` wherever `known` is true.

    Regularisers: `"framelet"`, `"tgv"`, `"tv"`, and `"learned"` for photographs. What lies under
    the mask is ignored, NaN included. The weight shapes the regulariser: it is the threshold of
    the framelets' Huber norm as a share of the image's range, TGV's ratio of second to first
    order, or a factor on the contrast that the learned one takes for an edge. For TV only a
    per-pixel weight has an effect. `strength` is a factor on the weight. An image whose solve would
    take over `memory` bytes goes through in tiles.

    Examples:
        >>> f = torch.tensor([[1.0, 1.0, 1.0], [1.0, 9.0, 1.0]])
        >>> Inpaint(regularizer="tv")(f, known=f < 9)[1].round()
        tensor([1., 1., 1.])
    """

    regularizer: str

    _operands = 2

    def __init__(
        self,
        weight: Weight | None = None,
        regularizer: str = "framelet",
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        memory: float | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(weight, solver, learnable)
        self._add_option("strength", strength, checked_strength)
        self.memory = memory
        self._choose_regularizer(regularizer, ("framelet", "tgv", "tv", "learned"))
        self._choose_learned(regularizer, learnable)

    @untraced
    def forward(self, f: Any, known: Any = None) -> Tensor:
        if known is None and not np.ma.isMaskedArray(f):
            raise TypeError("Inpaint needs known, or a masked array")
        image = as_image(f, "f", 2, known, self._may_wait)
        f = image.pixels
        known = torch.ones_like(f, dtype=torch.bool) if image.known is None else image.known
        fill = self._learned(f, known) if self.learned else self._variational(f)
        answer = None
        for tile in counted(self._parts(f, known), "tile"):
            start, is_known = tile.of(f), tile.of(known)
            is_complete = not tile.is_whole and is_known.all()
            answer = tile.added(answer, start if is_complete else fill(tile, start, is_known))
        assert answer is not None
        return image.answer(torch.where(known, f, answer))

    def _parts(self, f: Tensor, known: Tensor) -> list[Tile]:
        copies = tiles.copies_for(_COMPONENTS.get(self.regularizer, 0))
        needs = self._learned_needs(Needs(copies, [tiles.MARGIN] * 2))
        if len(parts := self._tiles(f, needs)) == 1:
            return parts
        # A tile has to see the far side of a hole that it fills.
        return self._tiles(f, needs._replace(margins=[tiles.MARGIN + 2 * _widest_hole(known)] * 2))

    def _learned(self, f: Tensor, known: Tensor) -> Fill:
        contrast, holes = levels(f).contrast, holes_of(known, f)
        contrast = contrast * per_sample_factor(self.current_weight(lambda: 1.0), contrast)
        whole = Degradation("holes", 0 * contrast, contrast, holes.mean((1, 2, 3)))

        def fill(tile: Tile, start: Tensor, known: Tensor) -> Tensor:
            own = whole._replace(holes=tile.of(holes))
            return self._solve_learned(Equal(Variable("u"), start, known), start, own)

        return fill

    def _variational(self, f: Tensor) -> Fill:
        u, weight = Variable("u"), self.current_weight(lambda: _WEIGHTS[self.regularizer])
        couples = couples_channels(weight)
        if self.regularizer == "framelet":
            span = legacy.span(f) if self._is_legacy else levels(f).span
            weight = (weight * span) if couples else (weight * per_sample(span, f)).unsqueeze(2)

        def fill(tile: Tile, start: Tensor, known: Tensor) -> Tensor:
            smoothness: Term
            if self.regularizer == "framelet":
                bands = Framelet("cubic", lowpass=False) @ u
                smoothness = Huber(bands, delta=tile.of(weight), dim=1 if couples else None)
            elif self.regularizer == "tgv":
                smoothness = TGV(u, 1.0, tile.of(weight), couples)
            else:
                smoothness = TV(u, tile.of(weight), True, couples)
            return self.solver(smoothness + Equal(u, start, known), start)

        return fill


def _widest_hole(known: Tensor) -> int:
    """The side of the least blocks, by powers of two, of which each has a known pixel."""
    blocks, side = known.flatten(0, 1).view(torch.uint8), 1
    while max(blocks.shape[1:]) > 1 and not blocks.all():
        height, width = blocks.shape[1:]
        blocks = F.pad(blocks, (0, width % 2, 0, height % 2))
        blocks, side = blocks.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).amax((2, 4)), 2 * side
    return side
