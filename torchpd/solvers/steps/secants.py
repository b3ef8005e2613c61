"""The first primal weights of a solve that starts under a preconditioner.

It may be over in ten iterations, so there is no time to adapt. As the penalty of ADMM, each weight
is a share of its term's curvature: that of the parabola through the term's minimum and the start.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import per_sample, safe_divide, sample_max, sample_sum, squared_norm
from torchpd.solvers.problem.shapes import Summand, total
from torchpd.solvers.steps.primal_weights import PrimalWeights
from torchpd.solvers.steps.stepper import StepState

#: That share. `python benchmarks/picture.py --fit` repeats its fit.
PENALTY = 0.4
#: The share of its variable's 1/τ that a term starts with if it tells no curvature.
FIRST_SHARE = 0.1


class _Parabola(NamedTuple):
    """Per sample: how far a term lies above its minimum, and the squared distance to it."""

    height: Tensor
    width: Tensor


def secant_weights(weights: PrimalWeights, arguments: dict[Summand, Tensor]) -> StepState:
    zeros, blocks = weights.problem.zeros, weights.blocks
    norms = {
        s: total(blocks[k].usual_rows * weights.columns[k] for k in weights.of(s))
        for s in arguments
    }
    parabolas = {s: _parabola(s, z) for s, z in arguments.items() if _has_minimum(s)}
    height = sum((own.height for own in parabolas.values()), zeros)
    width = sum((own.width / norms[s] for s, own in parabolas.items()), zeros)
    # At its kink, as TV is on a flat image, a term has no finite curvature. Steps that short would
    # look like convergence, so the curvature of the whole energy sets a limit.
    limit = safe_divide(2 * height, width, 1.0) / FIRST_SHARE
    penalties = {}
    for summand, own in parabolas.items():
        if polynomial := summand.term.polynomial:
            curvature = polynomial[0] * sample_max(summand.term.weight)
        else:
            most = limit / norms[summand]
            curvature = safe_divide(2 * own.height, own.width, most).minimum(most)
        penalties[summand] = PENALTY * curvature
    omega = torch.stack(
        [b.unless_idle(penalties.get(b.summand, zeros) * b.usual_rows) for b in blocks]
    )
    whole = total((omega * weights.columns).unbind())
    whole = torch.where(whole > 0, whole, 1)
    return StepState(torch.where(omega > 0, omega, FIRST_SHARE * whole / weights.columns), whole)


def _has_minimum(summand: Summand) -> bool:
    is_linear = summand.term.polynomial and not summand.term.polynomial[0]
    return not (summand.function.is_constraint or is_linear)


def _parabola(summand: Summand, z: Tensor) -> _Parabola:
    term, values = summand.term, summand.term.value(z)
    # Any step that is long enough takes a prox to the minimum, so it passes no gradient on.
    natural = safe_divide(sample_sum(squared_norm(z)), _finite_sum(values.abs()))
    step = natural * sample_max(term.weight) / torch.finfo(z.dtype).eps ** 0.5
    least = term.prox(z, per_sample(step.detach(), z))
    return _Parabola(_finite_sum(values - term.value(least)), _finite_sum(squared_norm(z - least)))


def _finite_sum(values: Tensor) -> Tensor:
    return sample_sum(torch.where(values.isfinite(), values, 0))
