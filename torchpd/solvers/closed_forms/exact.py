"""What a closed form gives."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import sample_sum
from torchpd.solvers.driver.driver import Driver
from torchpd.solvers.driver.state import unpack
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.solution import Status
from torchpd.solvers.steps.phases import Policy
from torchpd.solvers.termination.criterion import Criterion, breakdown


class Exact(NamedTuple):
    """The minimiser of an energy of one variable."""

    method: str
    x: Tensor
    #: Gives the duals that do not follow from `x`, by the position of their term.
    duals: Callable[[], dict[int, Tensor]] = dict

    def is_broken(self) -> Tensor:
        """Return, for each sample, whether it holds NaN or infinity."""
        return ~sample_sum(0 * self.x.detach()).isfinite()

    @torch.no_grad()
    def driver(
        self,
        problem: Problem,
        policy_of: Callable[[Problem], Policy[Any]],
        state: dict[str, Any] | None,
        fuse: bool | str,
        has_tol: bool,
    ) -> Driver:
        """Return one that stands at the minimiser, to give a solution its figures and its state.

        A given `state` has nothing to add, but must belong to this energy.
        """
        solved = copy.copy(problem)
        solved.x0, solved.y0 = dict.fromkeys(problem.x0, self.x.detach()), self.duals()
        policy = policy_of(solved)
        if state is not None:
            unpack(state, policy.first.method)
        driver = Driver(policy, Criterion(None, problem.zeros.dtype), fuse, None)
        status = Status.CONVERGED if has_tol else Status.FIXED_COUNT
        driver.codes = torch.where(self.is_broken(), breakdown(problem), status.code)
        return driver
