"""How far a point is from meeting a constraint, in a measure that has no units."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import safe_divide
from torchpd.expressions import Values
from torchpd.solvers.problem.domain import Domain
from torchpd.solvers.problem.shapes import Summand


def relative_violation(
    domain: Domain, summand: Summand, x: Values, z: Tensor, rounding: float
) -> Tensor:
    """Per sample, for the argument `z = K x - target`. Each row counts in its own units.

    The largest violation is held against two sizes, and the smaller one counts:

    - The range of `x`, so that an offset excuses nothing. Here `rounding · max|x|` is forgiven.
    - `max(|K x|, |target|)`, so that a part of `x` which `K` does not see excuses nothing. A cone
      such as `K x = 0` is exempt, as that size vanishes with its violation.
    """
    image = z if summand.target is None else z + summand.target
    size = image.abs() if summand.target is None else image.abs().maximum(summand.target.abs())
    violation = summand.term.violation(z)
    # Only for a cone does doubling x double the violation.
    inhomogeneity = (summand.term.violation(z + image) - 2 * violation).abs()
    violation, size, inhomogeneity = (
        _largest(domain, rows / summand.row_norms, summand)
        for rows in (violation, size, inhomogeneity)
    )
    largest = spread = torch.zeros_like(size)
    for v in (x[block.name] for block in summand.blocks):
        top = width = _largest(domain, v.abs())
        if not v.is_complex():
            width = top.minimum(_largest(domain, v) + _largest(domain, -v))
        largest, spread = largest.maximum(top), spread.maximum(width)
    against_range = _ratio(violation - rounding * largest, spread)
    return against_range.maximum(torch.where(inhomogeneity > 0, _ratio(violation, size), 0))


def _largest(domain: Domain, x: Tensor, summand: Summand | None = None) -> Tensor:
    return domain.combine_max(domain.max(x, summand))


def _ratio(violation: Tensor, size: Tensor) -> Tensor:
    return torch.where(violation <= 0, 0, safe_divide(violation, size, torch.inf))
