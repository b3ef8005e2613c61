"""Least squares may explain a bright spot by dark rings that are deeper than any sky."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from torchpd.models.estimation.levels import excerpt

_SAMPLES = 2**14
# A dive goes below the data by so many times the height of their usual values, and by this share of
# their whole range. The overshoot at a photograph's edges stays below one.
_DEEP, _LEAST_SHARE = 3, 0.005


@torch.no_grad()
def warn_of_dive(answer: Tensor, f: Tensor) -> None:
    """Warn if the answer falls far below data that look like light."""
    lowest, highest = f.flatten(1).aminmax(dim=1)
    values = excerpt(f, (1,) * (f.ndim - 2), _SAMPLES // f.shape[1] + 1).flatten(1)
    usual = values.topk(values.shape[1] // 10 + 1).values[:, -1] - lowest
    least = answer.flatten(1).amin(1)
    allowed = (_DEEP * usual).maximum(_LEAST_SHARE * (highest - lowest))
    # Data with both signs may be meant to have both.
    dives = (least < lowest.clamp(max=0) - allowed) & (-lowest < 0.1 * highest)
    if dives.any():
        warnings.warn(
            f"the answer dives to {least[dives][0]:.3g}, while the data stay above "
            f"{lowest[dives][0]:.3g}. For light, choose the fidelity poisson or set nonnegative, "
            "and give the background",
            UserWarning,
            stacklevel=2,
        )
