"""How the primal weights follow the displacements, as in OR-Tools' PDLP.

PDHG's error bound is smallest where each ω is the dual's distance to the solution over the
variable's. The displacements stand in for those, so scaling a term, an operator or a variable
changes nothing.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import noise_level, safe_divide, safe_sqrt
from torchpd.solvers.steps.primal_weights import Lengths, PrimalWeights

# Of the first phase.
_SMOOTHING = 0.75  # how far log ω moves towards the measured ratio
_BIAS = 1.3  # duals settle more slowly than variables, so more of their distance is left
_LIMIT = 10.0  # the largest factor of one update
_SHARE = 0.01  # of its variable's 1/τ that a block keeps, so that a dual at rest can wake up
_HEADROOM = 0.85  # ω stays below this power of the largest number
# Of the later phases.
_LATER_SMOOTHING, _LATER_LIMIT = 0.6, 100.0


def adapted(weights: PrimalWeights, omega: Tensor, lengths: Lengths) -> Tensor:
    """In the first phase."""
    x_noise, y_noise = _noise(lengths)
    has_moved = (lengths.x_move > x_noise) | (lengths.y_move > y_noise)
    wanted = _towards_ratio(weights, omega, lengths, _SMOOTHING, _LIMIT, _BIAS)
    omega = torch.where(has_moved, wanted, omega)
    if len(weights.blocks) <= 1:
        return omega
    return omega.maximum(_SHARE * weights.per_variable(omega * weights.columns) / weights.columns)


def safeguarded(weights: PrimalWeights, omega: Tensor, lengths: Lengths) -> Tensor:
    """In the later phases, which run for long enough to meet rounding."""
    x_noise, y_noise = _noise(lengths)
    # Either side also moves by what the other's rounding does to it.
    has_moved = omega * (lengths.x_move - x_noise) + (lengths.y_move - y_noise) / omega > 0
    wanted = _towards_ratio(weights, omega, lengths, _LATER_SMOOTHING, _LATER_LIMIT, 1.0)
    # The share is of the displacement's length here, as `columns` says little of a preconditioner.
    share = _SHARE * safe_divide(weights.per_variable(omega * lengths.x_move), lengths.x_move)
    # After a long way out and back, ω can be so small that the duals' rounding is all of the point.
    least = noise_level(omega.dtype) ** 0.5 * safe_sqrt(safe_divide(lengths.y_size, lengths.x_size))
    resting = omega.maximum(least.minimum(_LATER_LIMIT**2 * omega))
    return torch.where(has_moved, wanted.maximum(omega.minimum(share)), resting)


def _noise(lengths: Lengths) -> tuple[Tensor, Tensor]:
    """A displacement within rounding says nothing. Without this, ω drifts at the solution."""
    level = noise_level(lengths.x_size.dtype) ** 2
    return level * lengths.x_size, level * lengths.y_size


def _towards_ratio(
    weights: PrimalWeights,
    omega: Tensor,
    lengths: Lengths,
    smoothing: float,
    limit: float,
    bias: float,
) -> Tensor:
    """`ω (bias ‖Δy‖ / (ω ‖Δx‖))^smoothing`, changed by a factor of at most `limit`."""
    (x_noise, y_noise), most = _noise(lengths), limit ** (2 / smoothing)
    ratio = safe_divide(
        (lengths.y_move + y_noise) / omega, (lengths.x_move + x_noise) * omega, most
    )
    wanted = omega * (bias**2 * ratio).clamp(1 / most, most) ** (smoothing / 2)
    # A variable that rests at zero would raise ω at every check, until it overflows.
    ceiling = torch.finfo(omega.dtype).max ** _HEADROOM / weights.columns.clamp(min=1)
    return wanted.minimum(ceiling.maximum(omega))
