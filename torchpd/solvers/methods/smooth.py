"""Terms that are taken by their gradient, and the backtracking that finds their step.

A search for the step would read values, and differ between samples. So it is spread over the
iterations: the point holds an estimate of each sample's Lipschitz constant. An iteration that
meets a larger curvature is taken back, and the next one tries again with a shorter step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import (
    inner,
    noise,
    noise_level,
    per_sample,
    safe_divide,
    sample_sum,
    squared_norm,
)
from torchpd.expressions import Values
from torchpd.solvers.methods.base import Tensors, adjoint
from torchpd.solvers.problem.shapes import Problem, Summand, total

# The estimate is a power of this, so that small changes of the energy leave it as it is. Then the
# derivative of an iteration need not follow it.
_RATIO = 2**0.25
# A step that fails raises the estimate to the curvature that it has met, within these factors.
_LEAST_RISE, _MOST_RISE = 2.0, 16.0
# It falls by one ratio for each step that would have passed at this share of it.
_SLACK = 0.25
# The first estimate comes from so many rounds of a power iteration, with a margin for the rest.
_POWER_ROUNDS, _POWER_MARGIN = 4, 1.5


class Evaluated(NamedTuple):
    """A term at one point, with its weight."""

    z: Tensor
    gradient: Tensor
    #: Per sample; zero for a term that has none.
    value: Tensor


Evaluations = dict[Summand, Evaluated]


def evaluated(summands: list[Summand], x: Values, is_constant: bool = False) -> Evaluations:
    """Evaluate the terms. Their values never pass a gradient on, nor anything if `is_constant`."""
    found = {}
    for s in summands:
        z = s.argument(x).detach() if is_constant else s.argument(x)
        gradient = s.term.weight * s.term.gradient(z)
        value = s.term.total(z.detach()) if s.function.can("value") else 0 * sample_sum(z.real)
        found[s] = Evaluated(z, gradient.detach() if is_constant else gradient, value.detach())
    return found


class Backtracking:
    """For the terms without a Lipschitz constant. Unless it `may_fall`, the estimate only rises."""

    #: That of the estimate in a point.
    KEY = "lipschitz"

    def __init__(self, problem: Problem, summands: list[Summand], may_fall: bool) -> None:
        self.problem, self.summands, self.may_fall = problem, summands, may_fall
        self.names = [k for k in problem.x0 if any(b.name == k for s in summands for b in s.blocks)]

    def estimate(self, x: Values) -> Tensor:
        """Return the largest curvature at `x`, from differences of the gradient."""
        x = {name: v.detach() for name, v in x.items()}
        slope, size = self._slope(x), self._length(x)
        # A start of zeros tells no scale.
        size = torch.where(size > 0, size, math.sqrt(sum(x[k][0].numel() for k in self.names)))
        reach = size * torch.finfo(size.dtype).eps ** (1 / 3)
        move = {name: noise(x[name]) for name in self.names}
        for _ in range(_POWER_ROUNDS):
            factor = safe_divide(reach, self._length(move))
            nearby = self._slope(x | {k: x[k] + per_sample(factor, v) * v for k, v in move.items()})
            move = {name: nearby[name] - slope[name] for name in move}
        curvature = _POWER_MARGIN * self._length(move) / reach
        # Where it tells nothing, the first step is as long as the point is large.
        otherwise = (self._length(slope) / size).nan_to_num(0.0, 0.0)
        otherwise = torch.where(otherwise > 0, otherwise, 1)
        return _rounded_up(
            torch.where((curvature > 0) & curvature.isfinite(), curvature, otherwise)
        )

    def shortened(self, steps: Tensors, lipschitz: Tensor) -> Tensors:
        """Return the steps with the estimate added to `1 / τ`."""
        taus = {f"tau/{name}": steps[f"tau/{name}"] for name in self.names}
        return steps | {
            key: (tau.reciprocal() + per_sample(lipschitz.detach(), tau)).reciprocal()
            for key, tau in taus.items()
        }

    def judged(
        self, lipschitz: Tensor, x: Values, moved: Values, before: Evaluations, after: Evaluations
    ) -> tuple[Tensor, Tensor]:
        """Return whether the step from `x` to `moved` holds, and the next estimate."""
        lipschitz, level = lipschitz.detach(), noise_level(lipschitz.dtype)
        bend = excess = self.problem.zeros
        for s in self.summands:
            old, new = before[s], after[s]
            change = new.z - old.z
            bend = bend + sample_sum(inner(new.gradient - old.gradient, change))
            if s.function.can("value"):
                # Values soon drown in their rounding. They only catch a step that jumps a hill.
                rounding = level**0.5 * (old.value.abs() + new.value.abs())
                rounding = rounding + level * sample_sum(old.gradient.abs() * old.z.abs())
                tangent = old.value + sample_sum(inner(old.gradient, change))
                excess = excess + new.value - tangent - rounding
        # A move within rounding says nothing.
        move, size = (
            total(sample_sum(squared_norm(v)) for v in vectors).detach()
            for vectors in ([moved[k] - x[k] for k in self.names], [x[k] for k in self.names])
        )
        blur = (16 * level) ** 2 * size
        curvature = safe_divide(bend.maximum(2 * excess), move + blur).detach()
        is_finite = (bend + excess).isfinite()
        holds = is_finite & (curvature <= lipschitz)
        met = torch.where(is_finite, curvature, torch.inf)
        raised = _rounded_up(met.clamp(_LEAST_RISE * lipschitz, _MOST_RISE * lipschitz) * 0.99)
        has_slack = (curvature.abs() < _SLACK * lipschitz) & (move > blur) & self.may_fall
        return holds, torch.where(
            holds, torch.where(has_slack, lipschitz / _RATIO, lipschitz), raised
        )

    def is_broken(self, at: Evaluations) -> Tensor:
        """Per sample, whether the terms are not finite there, so that no shorter step helps."""
        return ~total(
            sample_sum(at[s].gradient.abs()) + at[s].value for s in self.summands
        ).isfinite()

    def _slope(self, x: Values) -> Tensors:
        gradients = {s: s.term.weight * s.term.gradient(s.argument(x)) for s in self.summands}
        return {name: slope.detach() for name, slope in adjoint(gradients).items()}

    def _length(self, x: Values) -> Tensor:
        return total(sample_sum(squared_norm(x[name])) for name in self.names).sqrt()


def _rounded_up(lipschitz: Tensor) -> Tensor:
    return (-math.log(_RATIO) * (lipschitz.log() / -math.log(_RATIO)).floor()).exp().detach()
