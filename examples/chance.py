"""Random numbers and fields for the training data. All come from torch's generator."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def happens(probability: float) -> bool:
    return uniform(0, 1) < probability


def pick(choices: list | tuple):
    return choices[torch.randint(len(choices), ())]


def weighted(shares: dict):
    """One of the keys, each as often as its share says."""
    return list(shares)[torch.tensor(list(shares.values()), dtype=torch.float).multinomial(1)]


def waves(size: int, cells: float, channels: int = 1) -> Tensor:
    """A smooth field of about unit variance, with so many bumps across."""
    coarse = torch.randn(1, channels, round(cells) + 1, round(cells) + 1)
    return F.interpolate(coarse, size, mode="bicubic", align_corners=True)[0]


def blurred(image: Tensor, sigma: float) -> Tensor:
    reach = math.ceil(2.5 * sigma)
    taps = torch.softmax(-0.5 * (torch.arange(-reach, reach + 1) / sigma) ** 2, 0).tolist()
    planes = F.pad(image.reshape(-1, *image.shape[-2:]), (reach,) * 4, "replicate")
    for axis in (-1, -2):
        total = torch.zeros_like(planes.narrow(axis, 0, image.shape[axis]))
        for start, tap in enumerate(taps):
            total.add_(planes.narrow(axis, start, image.shape[axis]), alpha=tap)
        planes = total
    return planes.view(image.shape)
