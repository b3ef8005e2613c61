"""A convex regulariser whose filters are learned."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor, nn

from torchpd._tensors import noise
from torchpd.expressions import Expression
from torchpd.operators import Convolution
from torchpd.terms import Huber, Term


class FilterBank(nn.Module):
    """A learnable convex regulariser: `Σₖ weightₖ * Huber(filterₖ * u, deltaₖ)`.

    Calling it on an expression gives the term. The filters keep a zero mean and unit norm, and
    start as the lowest cosines, or as noise once those run out. Weights and deltas stay positive.

    Args:
        filters: Their number, which may exceed that of the taps.
        size: The side of each filter, in pixels.
        channels: Those of the image.
        weight: The first weight of each filter.
        delta: The first threshold of each Huber norm, in the units of the image.
    """

    def __init__(
        self,
        filters: int = 24,
        size: int = 5,
        channels: int = 1,
        weight: float = 0.02,
        delta: float = 0.02,
    ) -> None:
        super().__init__()
        if filters < 1 or channels * size**2 < 2:
            raise ValueError("a bank needs at least one filter, with at least two taps")
        if not (weight > 0 and delta > 0):
            raise ValueError("weight and delta must be positive")
        across, plane = cosines(channels, torch.empty(())), cosines(size, torch.empty(()))
        orders = sorted(itertools.product(range(channels), range(size), range(size)), key=sum)
        basis = torch.stack(
            [across[c, :, None, None] * plane[i, :, None] * plane[j] for c, i, j in orders[1:]]
        )
        # Equal filters would get equal gradients, and so never part.
        extra = noise(basis.new_empty(1, max(filters - len(basis), 1), *basis.shape[1:]))[0]
        self.taps = nn.Parameter(torch.cat([basis, extra / size])[:filters].clone())
        self.log_weight = nn.Parameter(torch.full((1, filters, 1, 1), math.log(weight)))
        self.log_delta = nn.Parameter(torch.full((1, filters, 1, 1), math.log(delta)))

    def operator(self) -> Convolution:
        """Return the convolution with the normalised filters."""
        centred = self.taps - self.taps.mean((1, 2, 3), keepdim=True)
        return Convolution(centred / centred.square().sum((1, 2, 3), keepdim=True).sqrt(), "valid")

    def forward(self, expression: Expression) -> Term:
        """Return the regulariser of this expression, as a term."""
        return Huber(self.operator() @ expression, self.log_weight.exp(), self.log_delta.exp())


def cosines(size: int, like: Tensor) -> Tensor:
    """Return an orthonormal basis of cosines as rows, from the constant up."""
    positions = torch.arange(size, dtype=like.dtype, device=like.device)
    return nn.functional.normalize(
        torch.cos(math.pi * positions[:, None] * (positions + 0.5) / size)
    )
