"""Finds hidden variables, such as TGV's field, when an energy is merely evaluated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch

from torchpd.expressions import Values, Variable
from torchpd.solvers.primal_dual import PrimalDualSolver
from torchpd.terms import Equal
from torchpd.terms.base import Objective, Part


class _WithGivenValues(Objective):
    """The terms that hold a hidden variable, which is made public, with the others fixed."""

    def __init__(self, objective: Objective, given: Values) -> None:
        super().__init__()
        self.objective, self.given = objective, given

    def parts(self, position: str = "") -> Iterator[Part]:
        yield from (replace(part, hidden=()) for part in self.objective.parts() if part.hidden)
        for name, x in self.given.items():
            yield from Equal(Variable(name), x).parts()


@torch.no_grad()
def minimise(objective: Objective, given: Values) -> Values:
    return PrimalDualSolver(max_iter=50_000, tol=2e-5)(_WithGivenValues(objective, given), given)
