"""Solves one seeded energy at default settings, and judges its status."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

from constrained import ConstrainedDraw
from energies import Draw

from torchpd import Status

TOL = 1e-4
UNSOLVABLE = (Status.INFEASIBLE, Status.UNBOUNDED)


class Outcome(NamedTuple):
    draw: str
    #: The row of the table.
    kind: str
    expected: Status
    status: Status
    iterations: int
    error: float = math.nan
    violation: float = math.nan
    gap: float = math.nan
    #: Whether the minimiser itself meets `tol` once it is rounded to the draw's precision.
    is_reachable: bool = True

    @property
    def is_false(self) -> bool:
        if self.status is Status.CONVERGED:
            return not (self.error <= 2 * TOL and self.violation <= 10 * TOL)
        return self.status in UNSOLVABLE and self.status is not self.expected


def drawn(seed: int) -> Draw | ConstrainedDraw:
    """Of twelve seeds, four have constraints behind operators, and two have no minimiser."""
    if seed % 2:
        return Draw(seed)
    return ConstrainedDraw(seed, Status.CONVERGED if seed % 6 else UNSOLVABLE[seed // 6 % 2])


def outcome(seed: int, draw_of: Callable[[int], Draw | ConstrainedDraw] = drawn) -> Outcome:
    draw = draw_of(seed)
    with warnings.catch_warnings(action="ignore"):
        solution, _ = draw.solve()
    found = draw.expected, solution.status[0], solution.iterations.item()
    if draw.expected in UNSOLVABLE:
        return Outcome(str(draw), draw.expected.name.lower(), *found)
    kind = draw.solver.__name__ + ", constraints" * isinstance(draw, ConstrainedDraw)
    errors = draw.error(solution.x), draw.violation(solution.x)
    gap = (solution.gap / solution.energy.abs()).item()
    return Outcome(str(draw), kind, *found, *errors, gap, draw.rounded_error() <= TOL)
