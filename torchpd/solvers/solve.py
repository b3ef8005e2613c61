"""One call of a first-order solver: its run, and the gradient that is attached to the answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from torchpd import _progress
from torchpd._tensors import can_read
from torchpd.solvers.closed_forms.exact import Exact
from torchpd.solvers.driver.attachment import has_graph
from torchpd.solvers.driver.driver import Driver
from torchpd.solvers.driver.outcome import conclude
from torchpd.solvers.driver.progress_bar import progress_bar
from torchpd.solvers.gradients import implicit
from torchpd.solvers.gradients.bad_samples import mended, with_values_of
from torchpd.solvers.gradients.linearisation import Linearisation, aim
from torchpd.solvers.gradients.unchanged import Unchanged
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.solution import Status, warn_of_failures
from torchpd.solvers.steps.phases import Policy
from torchpd.solvers.termination.picture import PICTURE, RESIDUAL
from torchpd.terms.base import Objective

if TYPE_CHECKING:
    from torchpd.solvers.first_order import FirstOrderSolver


@dataclass
class Solve:
    """The arguments of the call. The `observer` sees each check, and stops the run with True."""

    solver: FirstOrderSolver
    energy: Objective
    state: dict[str, Any] | None = None
    observer: Callable[[Driver], bool] | None = None
    progress: bool = False

    def run(self, problem: Problem, exact: Exact | None) -> tuple[Driver, Tensors]:
        """Return the finished driver and the answer. Bad samples do not spoil others' gradients."""
        solver, energy, may_wait = self.solver, self.energy, self.solver.tol is not None
        x0 = {name: problem.x0[name] for name in problem.names}
        if exact:
            policy = partial(solver._policy, energy)
            driver = exact.driver(problem, policy, self.state, solver.compilation, may_wait)
            x = dict.fromkeys(problem.x0, exact.x)
            if can_read(driver.codes, may_wait):
                warn_of_failures(solver._get_name(), driver.codes)
        else:
            driver, x = self._iterated(problem)
        if not (any(v.requires_grad for v in x.values()) and can_read(driver.codes, may_wait)):
            return driver, x
        is_bad = driver.codes == Status.BAD_DATA.code
        if self.state is not None or not (is_bad.any() and not is_bad.all()):
            return driver, x
        with mended(energy, x0) as start:
            twin = solver._problem(energy, start, None)
            if exact := exact and solver._closed_form(twin):
                return driver, with_values_of(x, dict.fromkeys(x, exact.x), is_bad)
            return driver, with_values_of(x, Solve(solver, energy)._iterated(twin)[1], is_bad)

    def needs_gradient(self, policy: Policy[Any]) -> bool:
        """Return whether the answer gets a graph, and refuse one that cannot be had."""
        goes_on = self.solver.gradient_mode != "implicit" and has_graph(self.state)
        needs_gradient = torch.is_grad_enabled() and (goes_on or policy.first.needs_gradient())
        if needs_gradient and policy.first.problem.domain.is_split:
            raise ValueError("a solve on slabs has no gradient; run it under torch.no_grad()")
        return needs_gradient

    def _iterated(self, problem: Problem) -> tuple[Driver, Tensors]:
        solver, observer, tolerance = self.solver, self.observer, self.solver._tolerance
        policy = solver._policy(self.energy, problem)
        needs_gradient = self.needs_gradient(policy)
        is_implicit = needs_gradient and solver.gradient_mode == "implicit"
        records = needs_gradient and not is_implicit

        with (
            torch.set_grad_enabled(records),
            progress_bar(self.progress, solver.max_iter, tolerance) as show,
        ):
            goal = aim(tolerance, policy.first.method) if is_implicit else None
            criterion = solver._criterion(problem, needs_gradient, goal)
            driver = Driver(policy, criterion, solver.compilation, self.state)
            linearisation = Linearisation(driver) if is_implicit else None

            def on_check() -> bool:
                if linearisation:
                    linearisation.watch()
                show(driver)
                return observer is not None and observer(driver)

            checkpointed = records and solver.gradient_mode == "checkpoint"
            is_watched = self.progress or _progress.is_shown() or observer or is_implicit
            driver.solve(solver.max_iter, checkpointed, on_check if is_watched else None)
            show(driver)
            x = conclude(driver, solver._get_name())
        if linearisation:
            least = RESIDUAL if solver.tol == PICTURE else 0.0
            x = implicit.attach(x, linearisation, solver.max_iter, tolerance, least)
        if needs_gradient and problem.has_foreign_code:
            points = (v for run in driver.runs.values() for v in run.state.point.values())
            Unchanged(problem, is_implicit or checkpointed).watch([*x.values(), *points])
        return driver, x
