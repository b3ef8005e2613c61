"""The streaks of lamps and stars. Each is a picture of the kernel."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.models.images import filters
from torchpd.models.kernels.blind import support

# A streak is at most this share of the picture's side wide, and this long. Small pictures count
# as if they had so many pixels a side.
_WIDTH, _LENGTH, _LEAST_SIDE = 1 / 45, 1 / 6, 400
_TRIED, _KEPT = 8, 3
# A streak ends where it falls below this share of its peak.
_FAINTEST = 0.12
# Its peak has at least this share of the brightest light. From this share of the peak, it is flat.
_DIMMEST, _CLIPPED = 0.3, 0.8


def streaks(light: Tensor) -> list[Tensor]:
    """Return the brightest thin things that stand alone in a grey picture, as kernels."""
    side = max(min(light.shape[2:]), _LEAST_SIDE)
    width, reach = int(_WIDTH * side) | 1, int(min(_LENGTH * side, min(light.shape[2:]) / 3))
    # An opening leaves the ground without them.
    ground = filters.dilated(-filters.dilated(-light, width), width)
    left = F.pad(light - ground, [reach] * 4, value=torch.nan).cpu()
    found: list[Tensor] = []
    white = float(light.max())
    for _ in range(_TRIED):
        row, column = divmod(int(left.nan_to_num().argmax()), left.shape[3])
        patch = left[..., row - reach : row + reach + 1, column - reach : column + reach + 1]
        if len(found) == _KEPT or not (peak := left[0, 0, row, column]) > _DIMMEST * white:
            break
        # Past the frame it may go on, so that counts as lit.
        own = _around_middle(~(patch <= _FAINTEST * peak))
        if own.sum() == own[..., 1:-1, 1:-1].sum() > 1:
            found.append(_as_kernel((patch / peak - _FAINTEST / 2).where(own > 0, 0)))
        patch *= 1 - filters.dilated(own, width)
    return found


def _around_middle(is_lit: Tensor) -> Tensor:
    """Return ones for the lit pixels that are connected to the middle one."""
    own = F.pad(torch.ones(1, 1, 1, 1, device="cpu"), [is_lit.shape[-1] // 2] * 4)
    while not (grown := filters.dilated(own, 3) * is_lit).equal(own):
        own = grown
    return own


def _as_kernel(taps: Tensor) -> Tensor:
    if (taps > _CLIPPED).sum() > (taps > 0).sum() / 3:
        # Clipping has cut its top off and left its feet, so the ridge lies along its middle.
        taps = taps * filters.smooth(taps, 1.0) ** 4
    kernel = support.centred(support.pruned(taps))
    return support.resized(kernel, support.extent(kernel))
