"""Gives back the light that a regulariser has taken."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._tensors import Scalar, per_sample, safe_divide, sample_max
from torchpd.distributed import Slab
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.images import filters
from torchpd.models.images.survey import Survey
from torchpd.models.images.tiles import Tile, blended

# The share of the light up to which the noise of a sky of some tens of counts can feign a source.
_FAINT = 0.15
# In pixels, about twice the deviation of a well sampled spot. An eighth of the noise comes back.
_SPOT = 2.4


class Sums:
    """Adds up several images per sample and channel, over all tiles and ranks."""

    def __init__(self, slab: Slab | None, survey: Survey) -> None:
        self._slab, self._survey, self._parts = slab, survey, list[Tensor]()

    def add(self, tile: Tile, *images: Tensor) -> None:
        own = (self._slab.owned(x) if self._slab else tile.weighted(x) for x in images)
        self._parts.append(torch.stack([x.sum(tuple(range(2, x.ndim)), True) for x in own]))

    def totals(self) -> tuple[Tensor, ...]:
        sums = self._survey.once(type(self).__name__, lambda: torch.stack(self._parts).sum(0))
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
        trust: Scalar,
        background: Tensor | None,
    ) -> None:
        """Add a tile: its `light` above the background, and what the blurred `answer` explains."""
        images = [light, explained]
        if background is not None:
            # Where the sky outshines the answer, its noise says nothing of the answer's light.
            share = safe_divide(explained.relu(), explained.relu() + background.relu())
            floor = answer / (1 + (share / _FAINT) ** 4)
            # A spot's wings count as its peak does, as smoothing moves light between them.
            aperture = share / (share + _FAINT / 5)
            images = [aperture * light, aperture * explained, *images, floor]
            self._floor = tile.added(self._floor, floor)
        self.add(tile, *(trust * x for x in images))

    def restored(self, answer: Tensor) -> Tensor:
        """Scale the answer, which makes it the minimiser among those that keep the counts."""
        if not self._parts:
            return answer
        wanted, found, *totals = self.totals()
        # Where the background explains nearly all counts, the quotient is only noise.
        gain = safe_divide(wanted, found, 1.0).clamp(0.5, 2.0)
        if self._floor is not None:
            # An answer that cannot be negative has kept the sky's noise where that was positive.
            measured, explained, floor = totals
            excess = safe_divide(gain * explained - measured, gain * floor).clamp(0, 1)
            return gain * (answer - excess * self._floor)
        # The blend of several tiles is ours to overwrite, and may be too large to copy.
        is_spare = len(self._parts) > 1 and not gain.requires_grad
        return answer.mul_(gain) if is_spare else answer * gain


def with_all_light(
    u: Tensor, noisy: Degradation, trust: Callable[[Tile], Scalar], parts: list[Tile]
) -> Tensor:
    """Give `u` the sum of the noisy image, at the least cost to squares with the weights `trust`.

    Noisy pixels count less, and so lose light. A sample with even noise stays as it is.
    """

    def variance(tile: Tile) -> Tensor:
        return safe_divide(1, torch.as_tensor(trust(tile)))

    f, sums = noisy.image.pixels, Sums(noisy.slab, noisy.image.survey)
    for tile in parts:
        shares = variance(tile)
        sums.add(tile, (tile.of(f) - tile.of(u)) * (shares > 0), shares)
    gain = safe_divide(*sums.totals()) * per_sample(sample_max(noisy.noise.profile.abs()).sign(), u)
    return blended(parts, lambda tile: gain * (shares if tile.is_whole else variance(tile)), u)


def with_spots_light(u: Tensor, f: Tensor, known: Tensor | None) -> Tensor:
    """Give each spot of a denoised plane the light back that TV has spread over the ground."""
    lost = f - u if known is None else (f - u).where(known, 0)
    return u + filters.smooth(lost, _SPOT)
