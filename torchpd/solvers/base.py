"""What all solvers share: how they are called, and what they return."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._settings import Configured
from torchpd._tensors import require_choice, untraced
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


class IterativeSolver(Solver):
    """A solver whose iterations are fused into kernels, unless `compile` is False."""

    compilation: bool | str

    def __init__(self, compile: bool | str) -> None:
        super().__init__()
        require_choice("compile", compile, (True, False, "auto"))
        self._choose("compilation", compile, (True, False, "auto"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "max_iter" and not (isinstance(value, Integral) and int(value) >= 1):
            raise ValueError(f"max_iter must be a positive integer, not {value!r}")
        # The argument `compile` is kept as `compilation`, since nn.Module has such a method.
        is_setting = name == "compile" and not callable(value)
        super().__setattr__("compilation" if is_setting else name, value)


def within_solve(steps: Iterator[Any], records: bool) -> Iterator[Any]:
    """Run each step in the modes of a solve, which must not hold for the caller in between."""

    @untraced
    def advanced() -> Any:
        with full_precision(), torch.set_grad_enabled(records):
            return next(steps, None)

    while (found := advanced()) is not None:
        yield found


def uncertified(
    energy: Objective, x: dict[str, Tensor], x0: Start, iterations: Tensor, codes: Tensor
) -> Solution:
    """Return the `Solution` of a method that has no state, no residual and no duality gap."""
    with torch.no_grad():
        problem = Problem(energy, x, False, None)
        value, infeasibility = problem.evaluate(problem.x0)
    unknown = problem.zeros + torch.inf
    found = answer(problem.names, x, x0)
    return Solution(found, {}, iterations, value, infeasibility, unknown, unknown, codes)


def answer(names: list[str], x: Mapping[str, Tensor], x0: Start) -> Any:
    """The user's variables, in the form in which the start was given."""
    if isinstance(x0, Mapping) or len(names) > 1:
        return {name: x[name] for name in names}
    return x[names[0]]
