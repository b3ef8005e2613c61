"""The filters with which software shrinks a picture, as blurs before a block average."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.operators.downsample import cubic

#: For each name, its radius and its weight at a distance, both in pixels of the small picture.
FILTERS: dict[str, tuple[float, Callable[[Tensor], Tensor]]] = {
    "box": (0.5, torch.ones_like),
    "bicubic": (2, functools.partial(cubic, a=-0.5)),
    "lanczos": (3, lambda x: x.sinc() * (x / 3).sinc()),
}


def resizer_taps(name: str, scale: int) -> Tensor:
    """Return the weights of the large picture's pixels in one small pixel, along one axis."""
    radius, weight = FILTERS[name]
    beyond = round((radius - 0.5) * scale + 0.25)
    offsets = torch.arange(-beyond, scale + beyond, dtype=torch.float64, device="cpu")
    distances = (offsets - (scale - 1) / 2).abs() / scale
    taps = weight(distances) * (distances < radius)
    return taps / taps.sum()


def resizer_kernel(name: str, scale: int, share: float = 1.0) -> Tensor:
    """Return the square kernel that makes a block average into this resizer.

    That is exact for bicubic, whose taps hold the box as a factor, and a close fit for Lanczos. A
    `share` under one gives a resizer between the box and this one.
    """
    taps = resizer_taps(name, scale)
    box = torch.full_like(taps[:scale], 1 / scale)
    free = len(taps) - scale
    shifted = torch.stack([F.pad(box, (k, free - k)) for k in range(free + 1)], 1)
    line = shifted.pinverse() @ taps
    line = share * line / line.sum()
    line[free // 2] += 1 - share
    return line.outer(line)
