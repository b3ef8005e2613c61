"""Gives back the counts that a regulariser has taken."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import safe_divide
from torchpd.distributed import Slab
from torchpd.models.tiles import Tile


class Flux:
    """Sums the light that was measured and that an answer explains, per sample and channel."""

    def __init__(self, slab: Slab | None) -> None:
        self._slab, self._sums = slab, list[Tensor]()

    def add(self, tile: Tile, light: Tensor, explained: Tensor, trust: Tensor | None) -> None:
        both = torch.stack([light, explained], 2) * (1 if trust is None else trust[:, :, None])
        both = self._slab.owned(both) if self._slab else tile.weighted(both)
        self._sums.append(both.flatten(3).sum(3))

    def restored(self, answer: Tensor) -> Tensor:
        """The product is the minimiser under the constraint that the counts are kept."""
        if not self._sums:
            return answer
        sums = torch.stack(self._sums).sum(0)
        wanted, found = (self._slab.combine_sum(sums) if self._slab else sums).unbind(2)
        # Where the background explains nearly all counts, the quotient is only noise.
        gain = safe_divide(wanted, found, 1.0).clamp(0.5, 2)
        gain = gain.reshape(*gain.shape, *(1,) * (answer.ndim - 2))
        # The blend of several tiles is ours to overwrite, and may be too large to copy.
        is_spare = len(self._sums) > 1 and not gain.requires_grad
        return answer.mul_(gain) if is_spare else answer * gain
