"""The learned primal-dual network of Adler and Öktem (2018)."""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._tensors import per_sample
from torchpd.operators import Operator


class LearnedPrimalDual(nn.Module):
    """Adler and Öktem (2018): primal-dual iterations in which small CNNs are the two proxes.

    Args:
        operator: It maps images `(B, channels, H, W)` to measurements. Those may have any shape and
            be complex: leading axes count as channels, and a vector as one row.
        channels: Those of the image.
        iterations: Each has its own two CNNs.
        memory: How many primal and dual iterates are carried along; at least 2.
        features: The width of the CNNs.
        data_channels: Those of the measurements, doubled if they are complex. By default
            `channels`.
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
        """Return the image for the measurements `y`.

        The start `x0` is needed where the image's shape does not follow from `y`.
        """
        like = self.operator.adjoint(y).real if x0 is None else x0
        data, channels = _as_image(y), self.channels
        if like.ndim != 4 or like.shape[1] != channels or data.shape[1] != self.data_channels:
            raise ValueError(
                f"the network has channels={channels} and data_channels={self.data_channels}, "
                f"but the image has shape {tuple(like.shape)} and the data {data.shape[1]} channels"
            )
        plan = self.operator.plan(like)
        norm = like.new_ones(like.shape[0]) * self.operator.norm_bound(like)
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
    image = y.reshape(y.shape[0], -1, *(y.shape[-2:] if y.ndim > 2 else (1, y.shape[-1])))
    return torch.cat([image.real, image.imag], 1) if y.is_complex() else image


def _as_data(image: Tensor, like: Tensor) -> Tensor:
    return (torch.complex(*image.chunk(2, 1)) if like.is_complex() else image).reshape(like.shape)
