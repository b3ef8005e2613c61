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

    #: The largest of the next one and of the violation over the constraint's data, or its radius.
    relative: Tensor
    #: What the rounding of the variables does not explain, over their range. So an offset
    #: excuses nothing.
    beyond_rounding: Tensor


def violation(
    problem: Problem, x: Values, arguments: dict[Summand, Tensor], rounding: float
) -> Violation:
    """Of these terms, each with its argument `K x - target`."""
    constraints = {s: z for s, z in arguments.items() if s.function.can("violation")}
    beyond = relative = problem.zeros
    for summand, z in constraints.items():
        spread, largest = extent(problem, (x[block.name] for block in summand.blocks))
        worst = _worst_violation(problem, summand, z)
        beyond = beyond.maximum(_ratio(worst - rounding * largest, spread))
        if summand.target is not None and summand.function.is_constraint:
            relative = relative.maximum(_over_radius(problem, summand, z, spread))
    if problem.has_objective:
        relative = relative.maximum(_over_own_size(problem, constraints))
    else:
        relative = relative.maximum(_over_all_bounds(problem, x, constraints))
    return Violation(relative.maximum(beyond), beyond)


def extent(problem: Problem, variables: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The range of these variables, which leaves out an offset, and their largest entry."""
    domain, spread, largest = problem.domain, problem.zeros, problem.zeros
    for v in variables:
        high, low = map(domain.largest, (v.abs(), v.abs()) if v.is_complex() else (v, -v))
        top = high.maximum(low)
        spread, largest = spread.maximum(top.minimum(high + low)), largest.maximum(top)
    return spread, largest


def _over_own_size(problem: Problem, constraints: dict[Summand, Tensor]) -> Tensor:
    """Over the larger of `K x` and the target. A part of `x` that `K` does not see is in neither.

    A cone such as `K x = 0` has no bounds, and no size of its own.
    """
    relative = problem.zeros
    for summand, z in constraints.items():
        own = _ratio(_worst_violation(problem, summand, z), _size(problem, summand, z))
        relative = relative.maximum(torch.where(_bounds(problem, summand, z) > 0, own, 0))
    return relative


def _over_all_bounds(problem: Problem, x: Values, constraints: dict[Summand, Tensor]) -> Tensor:
    """Without an objective nothing draws a far start in. Then only the bounds tell a size, and
    the rounding of the variables may hide a violation."""
    worst = size = problem.zeros
    for summand, z in constraints.items():
        largest = extent(problem, (x[block.name] for block in summand.blocks))[1]
        shift = per_sample(torch.finfo(largest.dtype).eps * largest, z) * summand.row_norms
        at_origin, above, below = (
            _worst_violation(problem, summand, z + s) for s in (-_image(summand, z), shift, -shift)
        )
        worst = worst.maximum(above).maximum(below)
        size = size.maximum(_bounds(problem, summand, z)).maximum(at_origin)
    return torch.where(size > 0, _ratio(worst, size), 0)


def _over_radius(problem: Problem, summand: Summand, z: Tensor, spread: Tensor) -> Tensor:
    """A set around the target, as in `Ball(K x - f, radius)`, may be far smaller than the target.

    If it is a mere point beside that, meeting its centre as closely as an equality will do.
    """
    radius, term = _worst(problem, summand, z.abs()), summand.term
    has_radius = _worst(problem, summand, (term.violation(2 * z) - 2 * term.violation(z)).abs()) > 0
    as_point = _ratio(radius, _size(problem, summand, z).minimum(spread))
    as_set = _ratio(_worst_violation(problem, summand, z), radius)
    return torch.where(has_radius, as_set.minimum(as_point), 0)


def _size(problem: Problem, summand: Summand, z: Tensor) -> Tensor:
    image = _image(summand, z)
    return _worst(problem, summand, image.abs().maximum((image - z).abs()))


def _bounds(problem: Problem, summand: Summand, z: Tensor) -> Tensor:
    """Doubling `x` doubles a violation, but for the bounds that it comes from."""
    doubled = summand.term.violation(z + _image(summand, z))
    return _worst(problem, summand, (doubled - 2 * summand.term.violation(z)).abs())


def _image(summand: Summand, z: Tensor) -> Tensor:
    return z if summand.target is None else z + summand.target


def _worst_violation(problem: Problem, summand: Summand, z: Tensor) -> Tensor:
    return _worst(problem, summand, summand.term.violation(z))


def _worst(problem: Problem, summand: Summand, rows: Tensor) -> Tensor:
    return problem.domain.largest(rows / summand.row_norms, summand)


def _ratio(violation: Tensor, size: Tensor) -> Tensor:
    return torch.where(violation <= 0, 0, safe_divide(violation, size, torch.inf))
