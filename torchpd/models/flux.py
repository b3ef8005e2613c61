"""Gives back the light that a regulariser has taken."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import safe_divide
from torchpd.distributed import Slab
from torchpd.models.tiles import Tile

# The share of the light up to which the noise of a sky of some tens of counts can feign a source.
_FAINT = 0.15


class Sums:
    """Of several images per sample and channel, over all tiles and ranks."""

    def __init__(self, slab: Slab | None) -> None:
        self._slab, self._parts = slab, list[Tensor]()

    def add(self, tile: Tile, *images: Tensor) -> None:
        own = (self._slab.owned(x) if self._slab else tile.weighted(x) for x in images)
        self._parts.append(torch.stack([x.sum(tuple(range(2, x.ndim)), True) for x in own]))

    def totals(self) -> tuple[Tensor, ...]:
        sums = torch.stack(self._parts).sum(0)
        return (self._slab.combine_sum(sums) if self._slab else sums).unbind()


class Flux(Sums):
    """Compares the counts that were measured with those that an answer explains."""

    #: The part of the answer whose blur is faint beside the background.
    _floor: Tensor | None = None

    def count(
        self,
        tile: Tile,
        light: Tensor,
        explained: Tensor,
        answer: Tensor,
        trust: Tensor | None,
        background: Tensor | None,
    ) -> None:
        images = [light, explained]
        if background is not None:
            # Where the sky outshines the answer, its noise says nothing of the answer's light.
            share = safe_divide(explained.relu(), explained.relu() + background.relu())
            floor = answer / (1 + (share / _FAINT) ** 4)
            images = [share * light, share * explained, *images, floor]
            self._floor = tile.added(self._floor, floor)
        self.add(tile, *(x if trust is None else trust * x for x in images))

    def restored(self, answer: Tensor) -> Tensor:
        """The product is the minimiser under the constraint that the counts are kept."""
        if not self._parts:
            return answer
        wanted, found, *totals = self.totals()
        # Where the background explains nearly all counts, the quotient is only noise.
        gain = safe_divide(wanted, found, 1.0).clamp(0.5, 2)
        if self._floor is not None:
            # An answer that cannot be negative has kept the sky's noise where that was positive.
            measured, explained, floor = totals
            excess = safe_divide(gain * explained - measured, gain * floor).clamp(0, 1)
            return gain * (answer - excess * self._floor)
        # The blend of several tiles is ours to overwrite, and may be too large to copy.
        is_spare = len(self._parts) > 1 and not gain.requires_grad
        return answer.mul_(gain) if is_spare else answer * gain
