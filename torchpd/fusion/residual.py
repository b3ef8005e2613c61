"""The residual block of the shipped networks, which has a kernel of its own on a CPU."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion import devices
from torchpd.fusion.functions import may_take_kernels


def residual_block(
    x: Tensor, inward: Tensor, outward: Tensor, gain: Tensor | None = None
) -> Tensor:
    """Return `x + outward * (gain |inward * x|)`, for 3×3 filters that keep the number of channels.

    An edge is one whatever its sign, so `abs` beats a ReLU here. `gain` is `(B, C, 1, 1)`.
    """
    given = x, inward, outward, *([] if gain is None else [gain])
    if may_take_kernels() and devices.suits_loops(*given) and not torch.is_autocast_enabled("cpu"):
        from torchpd.fusion.cpu import winograd

        if winograd.suits(x):
            gain = (x.new_ones(()) if gain is None else gain).expand(*x.shape[:2], 1, 1)
            return winograd.convolved(winograd.convolved(x, inward, gain, False), outward, x, True)
    inner = F.conv2d(x, inward, padding=1)
    inner = inner.abs() if inner.requires_grad else inner.abs_()
    if gain is not None:
        inner = inner * gain if inner.requires_grad or gain.requires_grad else inner.mul_(gain)
    return F.conv2d(inner, outward, padding=1).add_(x)
