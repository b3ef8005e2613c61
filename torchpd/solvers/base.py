"""What all solvers share: how they are called, and what they return."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchpd._settings import Configured
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.solution import Solution
from torchpd.terms.base import Objective
from torchpd.terms.evaluation import Start


class Solver(Configured):
    """Settings and learned parameters. Nothing is kept from one call to the next."""

    def forward(self, energy: Objective, x0: Start = None) -> Any:
        """The minimiser: a tensor for a tensor, and a dict by name for a dict."""
        return self.solve(energy, x0).x

    def solve(self, energy: Objective, x0: Start = None) -> Solution:
        raise NotImplementedError


def answer(problem: Problem, x: Mapping[str, Tensor], x0: Start) -> Any:
    """The user's variables, in the form in which the start was given."""
    if isinstance(x0, Mapping) or len(problem.names) > 1:
        return {name: x[name] for name in problem.names}
    return x[problem.names[0]]
