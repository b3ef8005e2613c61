"""How far a point is from meeting the constraints, in a measure that has no units."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import per_sample, safe_divide
from torchpd.expressions import Values
from torchpd.solvers.problem.shapes import Problem, Summand


class Violation(NamedTuple):
    """Per sample, of the worst row of any constraint. Each row is divided by its norm."""

    #: The larger of the next one and of the violation over the size of the constraint's data.
    relative: Tensor
    #: What the rounding of the variables does not explain, over their range. So an offset
    #: excuses nothing.
    beyond_rounding: Tensor


def violation(
    problem: Problem, x: Values, arguments: dict[Summand, Tensor], rounding: float
) -> Violation:
    """Of these terms, each with its argument `K x - target`."""
    relative = beyond = worst_of_all = bounds_of_all = problem.zeros
    for summand, z in arguments.items():
        if not summand.function.can("violation"):
            continue
        spread, largest = extent(problem, (x[block.name] for block in summand.blocks))
        image, rows = z if summand.target is None else z + summand.target, summand.term.violation(z)
        worst = _worst(problem, summand, rows)
        beyond = beyond.maximum(_ratio(worst - rounding * largest, spread))
        # Doubling `x` doubles a violation, but for the bounds that it comes from.
        bounds = _worst(problem, summand, (summand.term.violation(z + image) - 2 * rows).abs())
        if problem.has_objective:
            # A part of `x` that `K` does not see is not in this size.
            size = _worst(problem, summand, image.abs().maximum((image - z).abs()))
            relative = relative.maximum(torch.where(bounds > 0, _ratio(worst, size), 0))
            continue
        # Nothing draws a far start in: only bounds tell a size, and rounding may hide a violation.
        shift = per_sample(torch.finfo(largest.dtype).eps * largest, z) * summand.row_norms
        at_origin, *shifted = (
            _worst(problem, summand, summand.term.violation(z + s)) for s in (-image, shift, -shift)
        )
        worst_of_all = worst_of_all.maximum(torch.maximum(*shifted))
        bounds_of_all = bounds_of_all.maximum(bounds).maximum(at_origin)
    # A cone such as `K x = 0` has no bounds, and no size of its own.
    alone = torch.where(bounds_of_all > 0, _ratio(worst_of_all, bounds_of_all), 0)
    return Violation(relative.maximum(alone).maximum(beyond), beyond)


def extent(problem: Problem, variables: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The range of these variables, which leaves out an offset, and their largest entry."""
    domain, spread, largest = problem.domain, problem.zeros, problem.zeros
    for v in variables:
        high, low = map(domain.largest, (v.abs(), v.abs()) if v.is_complex() else (v, -v))
        top = high.maximum(low)
        spread, largest = spread.maximum(top.minimum(high + low)), largest.maximum(top)
    return spread, largest


def _worst(problem: Problem, summand: Summand, rows: Tensor) -> Tensor:
    return problem.domain.largest(rows / summand.row_norms, summand)


def _ratio(violation: Tensor, size: Tensor) -> Tensor:
    return torch.where(violation <= 0, 0, safe_divide(violation, size, torch.inf))
