"""Filling in what is missing."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpd._tensors import Scalar, untraced
from torchpd.expressions import Variable
from torchpd.models.base import Choice, Model
from torchpd.models.estimation.degradation import Masked
from torchpd.models.estimation.levels import positive
from torchpd.models.images import tiles
from torchpd.models.images.inputs import as_image
from torchpd.models.images.survey import Sampling, Survey
from torchpd.models.images.tiles import Needs, Tile
from torchpd.models.regularizers import Convex, Regularizer, couples_channels
from torchpd.operators import Framelet
from torchpd.terms import TGV, TV, Equal, Huber, Term

_WEIGHTS = {"framelet": 0.003, "tgv": 0.5, "tv": 1.0}
# The variables and duals that a solve holds for each pixel.
_COMPONENTS = {"framelet": 25, "tgv": 8, "tv": 3}


class _Filling(Convex):
    """The convex regularisers of `Inpaint`. Beside a constraint, a weight only shapes them."""

    def term(self, u: Variable, weight: Scalar) -> Term:
        couples = couples_channels(weight)
        if self.model.regularizer == "tv":
            return TV(u, weight, couple_channels=couples)
        if self.model.regularizer == "tgv":
            return TGV(u, 1.0, weight, couples)
        bands, span = Framelet("cubic", lowpass=False) @ u, self.degradation.levels.span
        is_map = isinstance(weight, Tensor) and weight.ndim > 1
        delta = positive(weight * (span.reshape(-1, 1, 1, 1) if is_map else span))
        return (
            Huber(bands, delta=delta, dim=1) if couples else Huber(bands, delta=delta[:, :, None])
        )

    def automatic_weight(self) -> float:
        return _WEIGHTS[str(self.model.regularizer)]

    @property
    def needs(self) -> Needs:
        copies = tiles.copies_for(_COMPONENTS[str(self.model.regularizer)])
        return Needs(copies, tiles.margins([1, 1]))


class Inpaint(Model):
    """Fills in missing pixels: the least `regularizer(u)` with `u = f` wherever `known` is true.

    Args:
        weight: It shapes the regulariser. It is the threshold of the framelets' Huber norm as a
            share of the image's range, or TGV's ratio of second to first order. For a network it
            is a factor on the contrast that counts as an edge. For TV only a map has an effect.
        regularizer: `"framelet"`, `"tgv"`, `"tv"`, `"learned"` for photographs, or any denoiser
            `(image, sigma) -> image`.
        solver: The default stops when the picture is done.
        learnable: Whether a factor on the weight, and the shipped network, are trained.
        memory: The bytes that one sample's solve may take. A larger image goes through in tiles.
        strength: A factor on the weight.

    Examples:
        >>> f = torch.tensor([[1.0, 1.0, 1.0], [1.0, 9.0, 1.0]])
        >>> Inpaint(regularizer="tv")(f, known=f < 9)[1].round()
        tensor([1., 1., 1.])
    """

    _convex, _operands, _fills_holes = _Filling, 2, True

    def __init__(
        self,
        weight: Scalar | None = None,
        regularizer: Choice = "framelet",
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        memory: float | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(weight, solver, learnable, strength)
        self._choose_regularizer(regularizer, tuple(_WEIGHTS))
        self.memory = memory

    @untraced
    def forward(self, f: Any, known: Any = None, *, survey: Survey | None = None) -> Tensor:
        """Return the filled image, in the layout of `f`.

        Args:
            f: The image, or a batch of images. What lies under the mask is ignored, NaN included.
            known: A mask that is false where pixels are missing. A masked array needs none.
            survey: Dask's chunks get this, to share their estimates. Leave it out.
        """
        if known is None and not np.ma.isMaskedArray(f):
            raise TypeError("Inpaint needs known, or a masked array")
        image = as_image(f, "f", 2, known, self._may_wait, survey=survey)
        f = image.pixels
        known = torch.ones_like(f, dtype=torch.bool) if image.known is None else image.known
        regularizer = self._regularizer(Masked(replace(image, known=known)))

        parts = image.survey.cut(f, self.memory, needs := regularizer.needs)
        if len(parts) > 1 and not isinstance(survey, Sampling):
            parts = tiles.cut(f, self.memory, needs.across(tiles.widest_hole(known)))
        u = tiles.blended(parts, lambda tile: self._minimiser(tile, f, known, regularizer))
        return image.answer(torch.where(known, f, u))

    def _minimiser(self, tile: Tile, f: Tensor, known: Tensor, regularizer: Regularizer) -> Tensor:
        """Solve the energy on one tile."""
        f, known = tile.of(f), tile.of(known)
        if (regularizer.degradation.image.survey or not tile.is_whole) and known.all():
            return f
        return regularizer.solve(Equal(Variable("u"), f, known), {"u": f}, tile, known)
