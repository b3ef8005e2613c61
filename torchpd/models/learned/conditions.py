"""What a model tells a learned regulariser of its data."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd import _tensors
from torchpd._tensors import safe_sqrt, sample_sum
from torchpd.models.estimation.degradation import Task
from torchpd.terms import SquaredL2
from torchpd.terms.base import Objective
from torchpd.terms.bound import BoundTerm


class Conditions(NamedTuple):
    """What a network is told of its task. Tensors are per sample, or maps of one channel."""

    task: Task
    #: The data term is the negative log-likelihood times the square of this.
    noise: Tensor
    contrast: Tensor
    #: The noise's correlation, a kernel's Euclidean norm, the missing share, or the scale.
    severity: Tensor
    #: A map that is one where pixels are missing.
    holes: Tensor | None = None
    #: A map of each pixel's own noise over `noise`.
    unevenness: Tensor | None = None
    #: The user's factor on the noise, where that may be all floor.
    strength: Tensor | float = 1.0


def holes_of(known: Tensor, like: Tensor) -> Tensor:
    """Return the share of the channels that is missing at each pixel."""
    return 1 - known.to(like.dtype).mean(1, keepdim=True)


def passed_noise(data: object, image: Tensor) -> Tensor | None:
    """Return how much of white noise the squares of `data` see: for a blur, its kernel's norm."""
    parts = data.parts() if isinstance(data, Objective) else ()
    squares = [part for part in parts if isinstance(part.term, SquaredL2)]
    if not squares:
        return None
    probe, total = _tensors.noise(image), torch.zeros_like(image.real.flatten(1)[:, 0])
    for part in squares:
        operator = part.term.expression.operators({"u": probe})["u"]
        total = total + BoundTerm(part, z := operator(probe)).total(z)
    return safe_sqrt(2 * total / sample_sum(_tensors.squared_norm(probe)))
