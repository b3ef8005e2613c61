"""The gain that gives a frame of a burst the exposure and the white balance of another."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import per_sample, safe_divide, safe_sqrt
from torchpd.models.images import filters

# As logarithms, the gains that a pan or errors of the flow can feign. They count as none.
_BY_PANNING, _BY_FLOW = 0.1, 0.004
# From this share of the contrast on, a difference is rather an occlusion.
_OCCLUSION = 0.05
_ROUNDS = 4


def before_flow(frame: Tensor, goal: Tensor) -> Tensor:
    """Return the gain of each sample and channel, as near as the flow needs it."""
    return _beyond(safe_sqrt(_ratio(goal.square(), frame.square())), _BY_PANNING)


def after_flow(frame: Tensor, goal: Tensor, is_seen: Tensor, contrast: Tensor) -> Tensor:
    """Fit the gain to a `goal` that is aligned with the frame, in Cauchy's robust norm."""
    frame, goal = filters.smooth(frame, 1.0), filters.smooth(goal, 1.0)
    weights, scale = is_seen, per_sample(_OCCLUSION * contrast, frame)
    for _ in range(_ROUNDS):
        # Both hold noise, so neither is regressed on the other.
        both = weights * (frame + goal)
        gain = _ratio(both * goal, both * frame)
        weights = is_seen / (1 + ((gain * frame - goal) / scale).square())
    return _beyond(gain, _BY_FLOW)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return safe_divide(above.sum((2, 3), True), below.sum((2, 3), True), 1.0)


def _beyond(gain: Tensor, doubt: float) -> Tensor:
    change = gain.clamp(1 / 16, 16.0).log()
    return torch.exp(change * (change.abs() / doubt - 1).clamp(0, 1))
