"""The user's side of the two first-order solvers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpd import graphs
from torchpd._precision import full_precision
from torchpd._tensors import can_read, has_values, untraced, with_precision, working_dtype
from torchpd.fusion import plain
from torchpd.solvers.base import IterativeSolver, answer, within_solve
from torchpd.solvers.closed_forms.exact import Exact
from torchpd.solvers.driver.driver import Driver
from torchpd.solvers.driver.explanation import explanation
from torchpd.solvers.driver.outcome import conclude, solution
from torchpd.solvers.gradients.unchanged import Unchanged
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.domain import Domain
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.solution import Checks, Solution
from torchpd.solvers.solve import Solve
from torchpd.solvers.steps import LearnedSteps
from torchpd.solvers.steps.phases import Policy
from torchpd.solvers.steps.policy import EASY
from torchpd.solvers.steps.stepper import Stepper
from torchpd.solvers.termination.criterion import Criterion
from torchpd.solvers.termination.picture import (
    PICTURE,
    GradientCriterion,
    PictureCriterion,
)
from torchpd.terms.base import Objective
from torchpd.terms.evaluation import Start

Callback = Callable[[Solution], object]
DEFAULT_TOL = 1e-4


class FirstOrderSolver(IterativeSolver):
    """Runs a method through the driver, and differentiates it."""

    gradient: str
    _policy_kind: type[Policy[Any]]

    def __init__(
        self, max_iter: int, tol: float | str | None, gradient: str, compile: bool | str
    ) -> None:
        super().__init__(compile)
        self.max_iter, self.tol = max_iter, tol
        self._choose("gradient", gradient, ("auto", "unrolled", "checkpoint", "implicit"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "tol" and not (
            value == PICTURE if isinstance(value, str) else value is None or 0 < value < math.inf
        ):
            raise ValueError(
                f'tol must be positive, "picture", or None for a fixed count, not {value!r}'
            )
        super().__setattr__(name, value)

    @property
    def _tolerance(self) -> float | None:
        """The number that `tol` stands for. A picture is done at the default one at the latest."""
        return DEFAULT_TOL if isinstance(self.tol, str) else self.tol

    def _refuse_idle(self, steps: object) -> None:
        if isinstance(steps, LearnedSteps) and self.gradient_mode == "implicit":
            raise ValueError(
                "a converged answer does not depend on LearnedSteps; set tol=None, or "
                "gradient='unrolled'"
            )

    def _stepper(self, problem: Problem) -> Stepper:
        raise NotImplementedError

    def _closed_form(self, problem: Problem) -> Exact | None:
        """Return the minimiser, if it takes no iteration."""
        return None

    @property
    def _implied_norm(self) -> float | None:
        """Of the operators, where the user has chosen the steps."""
        return None

    @property
    def _has_free_steps(self) -> bool:
        """As in `Problem`."""
        return self.tol is not None

    @property
    def gradient_mode(self) -> str:
        if self.gradient != "auto":
            return self.gradient
        return "unrolled" if self.tol is None else "implicit"

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, tol={self.tol!r}, gradient={self.gradient!r}"

    # Tracing the loop would unroll it. The solver fuses its iteration itself.
    @untraced
    def forward(
        self,
        energy: Objective,
        x0: Start = None,
        *,
        progress: bool = False,
        slab: Domain | None = None,
    ) -> Any:
        """The minimiser: a tensor for a tensor, and a dict by name for a dict."""
        starts = list(x0.values()) if isinstance(x0, Mapping) else [x0]
        if starts and all(
            isinstance(x, torch.Tensor) and x.ndim > 1 and x.shape[0] == 0 for x in starts
        ):
            return _of_empty_batch(x0)
        is_replayed = self.compilation and not progress
        minimiser = self._replayed_minimiser if is_replayed else self._minimiser
        return minimiser(energy, x0, progress, slab)

    def _minimiser(self, energy: Objective, x0: Start, progress: bool, slab: Domain | None) -> Any:
        with full_precision():
            problem = self._problem(energy, x0, slab)
            exact = self._closed_form(problem)
            if exact and not (can_read(exact.x, self.tol is not None) and exact.is_broken().any()):
                x = dict.fromkeys(problem.x0, exact.x)
            else:
                x = Solve(self, energy, progress=progress).run(problem, exact)[1]
        return answer(problem.names, x, x0)

    _replayed_minimiser = graphs.replayed(_minimiser)

    @untraced
    def solve(
        self,
        energy: Objective,
        x0: Start = None,
        state: dict[str, Any] | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        *,
        slab: Domain | None = None,
        history: bool = False,
    ) -> Solution:
        """The minimiser with its diagnosis.

        `state` continues an earlier run, also with other weights or data. `callback` gets a
        `Solution` at every check, and stops the run by returning True. `slab` is this
        process's part of a problem that is split by `torchpd.distributed`. With `history`, the
        solution holds the figures of every check.
        """
        checks: list[list[Tensor]] = []

        @torch.no_grad()
        def observed(driver: Driver) -> bool:
            found = solution(driver, driver.answer(), x0, copy=True)
            checks.append([getattr(found, name).detach() for name in Checks._fields])
            return bool(callback) and callback(found) is True  # type: ignore[misc]

        with full_precision():
            problem = self._problem(energy, x0, slab)
            exact, observer = self._closed_form(problem), observed if history or callback else None
            driver, x = Solve(self, energy, state, observer, progress).run(problem, exact)
            found = solution(driver, x, x0, copy=False)
        if exact:
            found = replace(found, residual=0 * found.energy.detach().abs())
        if not history:
            return found
        last = [getattr(found, name).detach() for name in Checks._fields]
        # The last check may have been the end.
        is_repeated = bool(checks) and torch.equal(checks[-1][0], last[0])
        rows = [*checks[: len(checks) - is_repeated], last]
        return replace(found, history=Checks(*map(torch.stack, zip(*rows, strict=True))))

    @untraced
    def iterates(self, energy: Objective, x0: Start = None) -> Iterator[Any]:
        """Yield the answer after each iteration. The last is what a call returns.

        Each has the graph of the iterations before it, whatever `gradient` says. With
        `"checkpoint"`, that graph keeps no more than the points. Iterations run as they are asked
        for, so a loop over them may stop at any time.
        """
        with full_precision():
            problem = self._problem(energy, x0, None)
            if exact := self._closed_form(problem):
                x = Solve(self, energy).run(problem, exact)[1]
                return itertools.repeat(
                    answer(problem.names, x, x0), 1 if self.tol else self.max_iter
                )
            policy = self._policy(energy, problem)
            records = Solve(self, energy).needs_gradient(policy)
            with torch.set_grad_enabled(records):
                driver = Driver(policy, self._criterion(problem, records), self.compilation, None)
        is_checkpointed = records and self.gradient_mode == "checkpoint"
        guard = Unchanged(problem, is_checkpointed) if records else None

        def answers() -> Iterator[Tensors]:
            yield from driver.answers(self.max_iter, is_checkpointed)
            yield conclude(driver, self._get_name())

        def finished(x: Tensors) -> Any:
            if guard:
                guard.watch(x.values())
            return answer(problem.names, x, x0)

        return map(finished, within_solve(answers(), records))

    def explain(self, energy: Objective, x0: Start = None) -> str:
        """Print, and return, the split, the steps, and the kernels and calls of an iteration.

        Where the steps may change on the way, it runs the solve up to that change.
        """
        with torch.no_grad(), full_precision():
            problem = self._problem(energy, x0, None)
            if exact := self._closed_form(problem):
                lines = [f"solved in closed form, by {exact.method}"]
            else:
                policy = self._policy(energy, problem)
                driver = Driver(policy, self._criterion(problem), self.compilation, None)
                lines = explanation(driver, self.max_iter, self.gradient_mode)
        print(text := "\n".join([f"{self._get_name()} on {problem.signature}", *lines]))
        return text

    def _fusing(self) -> AbstractContextManager[None]:
        """Terms may fuse what they compute of their data."""
        return nullcontext() if self.compilation else plain()

    def _problem(self, energy: Objective, x0: Start, domain: Domain | None) -> Problem:
        given = self.tol is not None, domain, self._implied_norm, self._has_free_steps
        with self._fusing():
            problem = Problem(energy, x0, *given)
        if self.tol is not None and not has_values(problem.zeros):
            raise ValueError("under torch.export, torch.func and fake tensors, set tol=None")
        return problem

    def _policy(self, energy: Objective, problem: Problem) -> Policy[Any]:
        def stepper(problem: Problem) -> Stepper:
            with self._fusing():
                return self._stepper(problem)

        def in_double() -> Stepper:
            start = {k: with_precision(problem.x0[k], torch.float64) for k in problem.names}
            return stepper(self._problem(energy, start, problem.domain))

        first, is_short = stepper(problem), self.tol is None and self.max_iter < EASY
        fuses = bool(self.compilation)
        return self._policy_kind(first, in_double, self._tolerance, is_short, fuses)

    def _criterion(
        self, problem: Problem, needs_gradient: bool = False, aim: float | None = None
    ) -> Criterion:
        # A picture that looks done is too rough for its derivative.
        of_picture = GradientCriterion if needs_gradient else PictureCriterion
        kind = of_picture if self.tol == PICTURE else Criterion
        return kind(self._tolerance, problem.zeros.dtype, aim)


def _of_empty_batch(x0: Any) -> Any:
    if isinstance(x0, Mapping):
        return {getattr(key, "name", key): _of_empty_batch(x) for key, x in x0.items()}
    return x0.to(working_dtype(x0.dtype), copy=True)
