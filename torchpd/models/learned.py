"""Building blocks for networks that learn their regulariser or their whole iteration."""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._tensors import noise, per_sample
from torchpd.expressions import Expression
from torchpd.operators import Convolution, Operator
from torchpd.terms import Huber, Term


class FilterBank(nn.Module):
    """A learnable convex regulariser: `Σₖ weightₖ * Huber(filterₖ * u, deltaₖ)`.

    Calling it on an expression gives the term. The filters keep a zero mean and unit norm, and
    start as the lowest cosines, or as noise once those run out. Weights and deltas stay positive.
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
        centred = self.taps - self.taps.mean((1, 2, 3), keepdim=True)
        return Convolution(centred / centred.square().sum((1, 2, 3), keepdim=True).sqrt(), "valid")

    def forward(self, expression: Expression) -> Term:
        return Huber(self.operator() @ expression, self.log_weight.exp(), self.log_delta.exp())


class LearnedPrimalDual(nn.Module):
    """Adler and Öktem (2018): primal-dual iterations in which small CNNs are the two proxes.

    It maps measurements `y ≈ operator(x)` to images `(B, channels, H, W)`. Measurements may
    have any shape and be complex: leading axes count as channels, and a vector as one row.
    `data_channels` is their number, doubled if complex; by default `channels`.
    """

    def __init__(
        self,
        operator: Operator,
        channels: int = 1,
        iterations: int = 10,
        memory: int = 5,
        features: int = 32,
        data_channels: int | None = None,
    ) -> None:
        super().__init__()
        if memory < 2 or iterations < 1:
            raise ValueError("memory must be at least 2, and iterations at least 1")
        self.operator, self.channels, self.memory = operator, channels, memory
        self.data_channels = data = data_channels or channels
        self.dual_proxes = nn.ModuleList(
            _cnn((memory + 2) * data, features, memory * data) for _ in range(iterations)
        )
        self.primal_proxes = nn.ModuleList(
            _cnn((memory + 1) * channels, features, memory * channels) for _ in range(iterations)
        )

    def forward(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        """`x0` is the start. It is needed where the image's shape does not follow from `y`."""
        like = self.operator.adjoint(y).real if x0 is None else x0
        data, channels = _as_image(y), self.channels
        if like.ndim != 4 or like.shape[1] != channels or data.shape[1] != self.data_channels:
            raise ValueError(
                f"the network has channels={channels} and data_channels={self.data_channels}, "
                f"but the image has shape {tuple(like.shape)} and the data {data.shape[1]} channels"
            )
        plan = self.operator.plan(like)
        norm = like.new_ones(len(like)) * self.operator.norm_bound(like)
        x0 = like / per_sample(norm, like) ** 2 if x0 is None else x0
        data = data / per_sample(norm, data)
        primal = x0.repeat(1, self.memory, 1, 1)
        dual = torch.zeros_like(data).repeat(1, self.memory, 1, 1)
        for dual_prox, primal_prox in zip(self.dual_proxes, self.primal_proxes, strict=True):
            predicted = _as_image(plan.forward(primal[:, channels : 2 * channels]))
            dual = dual + dual_prox(torch.cat([dual, predicted / per_sample(norm, data), data], 1))
            pull = plan.adjoint(_as_data(dual[:, : self.data_channels], y)).real
            primal = primal + primal_prox(torch.cat([primal, pull / per_sample(norm, pull)], 1))
        return primal[:, :channels]


def cosines(size: int, like: Tensor) -> Tensor:
    """An orthonormal basis as rows, from the constant up."""
    positions = torch.arange(size, dtype=like.dtype, device=like.device)
    return nn.functional.normalize(
        torch.cos(math.pi * positions[:, None] * (positions + 0.5) / size)
    )


def _cnn(inputs: int, features: int, outputs: int) -> nn.Module:
    layers: list[Any] = []
    for width, following in itertools.pairwise((inputs, features, features, outputs)):
        layers += [nn.Conv2d(width, following, 3, padding=1), nn.PReLU(following)]
    # Each block starts close to the identity.
    with torch.no_grad():
        layers[-2].weight *= 0.1
        layers[-2].bias.zero_()
    return nn.Sequential(*layers[:-1])


def _as_image(y: Tensor) -> Tensor:
    image = y.reshape(len(y), -1, *(y.shape[-2:] if y.ndim > 2 else (1, y.shape[-1])))
    return torch.cat([image.real, image.imag], 1) if y.is_complex() else image


def _as_data(image: Tensor, like: Tensor) -> Tensor:
    return (torch.complex(*image.chunk(2, 1)) if like.is_complex() else image).reshape(like.shape)
