"""A tight frame of small filters, and Huber norms of its responses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Scalar, Shape, per_sample
from torchpd.expressions import Expression
from torchpd.models.learned.filter_bank import cosines
from torchpd.operators.base import Bounds, Plan, PlannedOperator
from torchpd.operators.padding import extension
from torchpd.terms import Huber, Term

SIZE = 5
_ROUNDS = 12
# The responses of this many pixels stay in a CPU's cache. On a GPU, strips only save memory.
_STRIP, _STRIP_ON_GPU = 2**13, 2**22


def tight_taps(mixture: Tensor) -> Tensor:
    """Return `(filters, SIZE²)` taps with zero means, from their shares of the cosines.

    The shares get orthonormal columns. As a mirrored image has each pixel in `SIZE²` patches,
    the bank's norm is then at most one, and all but the lowest frequencies pass alike.
    """
    shares = mixture * (mixture.T @ mixture).square().sum() ** -0.25
    for _ in range(_ROUNDS):
        # Björck's iteration, which approaches from below and runs on any device.
        shares = 1.5 * shares - 0.5 * shares @ (shares.T @ shares)
    basis = cosines(SIZE, mixture)
    return shares @ torch.kron(basis, basis)[1:] / SIZE


def mirrored_planes(x: Tensor) -> Plan:
    """Return the map that turns colour into brightness and differences, and mirrors the border."""
    extend = extension(x, [(SIZE // 2, SIZE // 2)] * 2, "reflect")
    if x.shape[1] != 3:
        return extend
    opponent = cosines(3, x)

    def mixed(matrix: Tensor, image: Tensor) -> Tensor:
        return (matrix @ image.flatten(2)).reshape(image.shape)

    return Plan(
        lambda x: extend.forward(mixed(opponent, x)), lambda y: mixed(opponent.T, extend.adjoint(y))
    )


def responses(planes: Tensor, taps: Tensor) -> Tensor:
    """Filter each plane, giving `(B, C, filters, H, W)`. A product is far faster than `conv2d`."""
    batch, channels, height, width = planes.shape
    patches = F.unfold(planes, SIZE).reshape(batch, channels, SIZE**2, -1)
    found = taps.expand(batch, channels, -1, -1) @ patches
    return found.unflatten(3, (height - SIZE + 1, width - SIZE + 1))


def spread(y: Tensor, taps: Tensor) -> Tensor:
    """Apply the adjoint of `responses`."""
    patches = taps.mT.expand(*y.shape[:2], -1, -1) @ y.flatten(3)
    return F.fold(patches.flatten(1, 2), tuple(n + SIZE - 1 for n in y.shape[3:]), SIZE)


def strips(x: Tensor, least: int = 1) -> Iterator[tuple[int, int]]:
    """Return the ranges of rows that are filtered at once. A gradient needs all of them anyway."""
    height, most = x.shape[-2], _STRIP if x.is_cpu else _STRIP_ON_GPU
    rows = max(least, most * height // x.numel())
    rows = height if torch.is_grad_enabled() and x.requires_grad else rows
    return ((top, min(top + rows, height)) for top in range(0, height, rows))


class Ridges(NamedTuple):
    """`Σ curvature · share · h(response)`; `h` is `t² / 2` up to `scale · knee`, then linear."""

    taps: Tensor
    #: `(B, 1 or C, filters, H, W)`, and a bound on it for each sample.
    curvature: Tensor
    ceiling: Tensor
    #: `(1 or C, filters, 1)`, up to one.
    share: Tensor
    #: `(B,)` and `(filters, 1)`.
    scale: Tensor
    knee: Tensor

    def term(self, u: Expression) -> Term:
        """Return the regulariser as a term for any solver."""
        delta = per_sample(self.scale, self.curvature) * self.knee[..., None]
        return Huber(_Frame(self.taps) @ u, self.curvature * (self.share[..., None] * delta), delta)

    def smooth_term(self, u: Expression) -> Term:
        """Return it for a plain `ForwardBackwardSolver`, which then holds only strips."""
        return _SmoothRidges(u, self)


class _Frame(PlannedOperator):
    taps: Tensor

    def __init__(self, taps: Tensor) -> None:
        super().__init__()
        self.register_buffer("taps", taps)

    def plan(self, x: Tensor) -> Plan:
        planes, taps = mirrored_planes(x), self.taps.to(x)
        return Plan(
            lambda x: responses(planes.forward(x), taps), lambda y: planes.adjoint(spread(y, taps))
        )

    def input_shape(self, shape: Shape) -> Shape:
        return (*shape[:2], *shape[3:])

    def norm_bound(self, x: Tensor) -> Scalar:
        return 1.0

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        return 1.0, 1.0


class _SmoothRidges(Term):
    is_global = is_nonnegative = is_convex = True
    pointwise_data = ("scale",)
    scale: Tensor

    def __init__(self, u: Expression, ridges: Ridges) -> None:
        # The scale needs a gradient whenever the rest does, and tells the solver so.
        super().__init__(u, scale=ridges.scale)
        self.ridges = ridges

    def prepare(self, z: Tensor, wait: bool) -> None:
        taps, knee = self.ridges.taps, self.ridges.knee
        self._planes = mirrored_planes(z)
        self._analysis, self._synthesis = taps / knee, taps * knee * self.ridges.share

    def value(self, z: Tensor) -> Tensor:
        ridges = self.ridges
        size = responses(self._planes.forward(z / self.scale), self._analysis).abs()
        huber = torch.where(size < 1, size**2 / 2, size - 0.5) * ridges.curvature
        total = (huber.sum(4) * ridges.share * ridges.knee**2).sum((1, 2, 3))
        return per_sample(total, z) * self.scale**2

    def gradient(self, z: Tensor) -> Tensor:
        planes, curvature = self._planes.forward(z / self.scale), self.ridges.curvature
        total = torch.zeros_like(planes)
        for top, bottom in strips(curvature if curvature.requires_grad else z):
            is_whole, rows = bottom - top == z.shape[2], slice(top, bottom + SIZE - 1)
            slopes = F.hardtanh(
                responses(planes if is_whole else planes[:, :, rows], self._analysis)
            )
            weights = curvature if is_whole else curvature[:, :, :, top:bottom]
            total[:, :, rows] += spread(slopes * weights, self._synthesis)
        return self._planes.adjoint(total) * self.scale

    def lipschitz(self) -> Scalar:
        return per_sample(self.ridges.ceiling, self.scale)
