"""Optical flow."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import Scalar, per_sample
from torchpd.expressions import Variable
from torchpd.fusion import fused_on_gpu
from torchpd.models.base import Model
from torchpd.models.images import filters
from torchpd.models.images.inputs import as_pair
from torchpd.operators import Warp
from torchpd.solvers import FixedSteps, PrimalDualSolver
from torchpd.terms import TV, BrightnessConstancy
from torchpd.terms.brightness import image_gradient

_WEIGHTS = {"l1": 0.015, "l2": 2e-4}
_PYRAMID_RATIO, _COARSEST = 0.7, 12


class OpticalFlow(Model):
    """Finds the motion between two frames: `|∇f2(p + v) - ∇f1(p)| + weight * TV(v)`.

    It works from coarse to fine. Comparing gradients ignores changes of lighting. TV is weaker at
    the edges of `f1`. A median follows each warp, and a median guided by `f1` each level.

    Args:
        weight: A number, one for each sample, or a map. None suits frames of any range.
        penalty: `"l1"`, or `"l2"` to square the data term.
        warps: How often the energy is linearised on each level.
        solver: It solves each linearisation. The default runs a short fixed count.
        learnable: Whether a factor on the weight is trained.

    Examples:
        >>> frame = torch.rand(1, 32, 32)
        >>> OpticalFlow()(frame, frame.roll(1, -1))[0].median().round()
        tensor(1.)
    """

    penalty: str

    _operands = 2

    def __init__(
        self,
        weight: Scalar | None = None,
        penalty: str = "l1",
        warps: int = 2,
        solver: nn.Module | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(weight, solver, learnable)
        if warps < 1:
            raise ValueError(f"warps must be at least 1, not {warps}")
        self._choose("penalty", penalty, ("l1", "l2"))
        self.warps = warps

    def _default_solver(self) -> nn.Module:
        # A linearisation is replaced before steps could adapt. They need not: the frames are
        # standardised and the flow is in pixels, so the scales are known.
        return PrimalDualSolver(max_iter=16, tol=None, steps=FixedSteps(4.0, 0.025))

    def forward(self, f1: Any, f2: Any) -> Tensor:
        """Return the flow from `f1` to `f2`, as `(B, 2, H, W)` in pixels, with x first."""
        f1, f2, image = as_pair(f1, f2, ("f1", "f2"), self._may_wait)
        return image.answer(self._between(*filters.standardised(f1, f2)))

    def _between(self, f1: Tensor, f2: Tensor) -> Tensor:
        """Solve the energy on each level, for frames that are standardised."""
        weight = self.current_weight(lambda: _WEIGHTS[self.penalty])
        if isinstance(weight, Tensor) and weight.ndim == 1:
            weight = per_sample(weight, f1)
        weights = weight * f1.new_ones(1, 1, 1, 1)
        # The squared residual is this much smaller than the absolute one. Undoing that lets
        # one pair of steps serve both.
        gain = _WEIGHTS["l1"] / _WEIGHTS[self.penalty]
        sizes = _pyramid(tuple(f1.shape[-2:]))
        v, flow = Variable("v"), f1.new_zeros(f1.shape[0], 2, *sizes[0])
        # Both frames go through the filters as one batch.
        frames, weights = torch.cat([f1, f2]), gain * weights
        for size in counted(sizes, "level"):
            shrunk = filters.shrink(frames, size)
            grey, first = filters.grey(shrunk), _halves(shrunk)[0]
            features = _halves(image_gradient(filters.smooth(grey, 0.6))[:, 0])
            edges = filters.edge_weights_of(first, 5.0, 0.05)
            smoothness = TV(v, edges * _at_level(weights, f1, size))
            flow = filters.resize_flow(flow, size)
            for _ in range(self.warps):
                data = BrightnessConstancy(v, *features, gain, flow, self.penalty, blend=0.5)
                flow = filters.median(self.solver(data + smoothness, flow))
            flow = filters.guided_median(flow, first, _visibility(flow.detach(), *_halves(grey)))
        return flow


def _halves(batch: Tensor) -> tuple[Tensor, Tensor]:
    first, second = batch.unflatten(0, (2, -1))
    return first, second


def _at_level(weights: Tensor, frame: Tensor, size: tuple[int, ...]) -> Tensor:
    if weights.shape[2:] == (1, 1):
        return weights
    return filters.shrink(weights * frame.new_ones(frame.shape[2:]), size)


def _visibility(flow: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return weights that are low at occlusions: where the flow converges, or frames differ."""
    return _agreement(image_gradient(flow), first, Warp(flow)(second))


@fused_on_gpu
def _agreement(slopes: Tensor, first: Tensor, warped: Tensor) -> Tensor:
    squeeze = (slopes[:, :1, 0] + slopes[:, 1:, 1]).clamp(max=0)
    return (1 + (squeeze / 0.3) ** 2 + ((warped - first) / 0.05) ** 2) ** -2


def _pyramid(size: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the sizes of the levels, from coarse to fine."""
    sizes, scale = [size], _PYRAMID_RATIO
    while min(size) * scale >= _COARSEST:
        sizes.append(tuple(round(n * scale) for n in size))
        scale *= _PYRAMID_RATIO
    return sizes[::-1]
