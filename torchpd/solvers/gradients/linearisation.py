"""Where, and with which steps, an implicit gradient linearises the iteration.

The point must be far more exact than the energy needs, as kinks move with it. But the steps of
such a long solve end up suiting only its last, slow drift. So the phase and steps are those with
which each sample first came near the optimum.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchpd._tensors import chosen_fields
from torchpd.solvers.driver.driver import Driver
from torchpd.solvers.driver.run import Run
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.steps.policy import Phase
from torchpd.solvers.steps.stepper import StepState

_NEAR, _EXACT, _EXACT_REGRESSION, _EXACT_SMOOTH = 1e-4, 1e-7, 1e-9, 1e-13
# At this `tol`, a gradient costs no further digits.
_ROUGH = 1e-2
#: Beyond this error, a point's derivative is not to be trusted.
ROUGHEST = 1e-5
_NOT_YET = max(Phase) + 1


def aim(tol: float | None, method: Method) -> float | None:
    """Under a matrix, a point can be far off at little cost in energy. Further digits come at a
    steady rate if the terms are smooth; beside TV, they would take several times as long."""
    if not method.problem.has_value:
        # Its `tol` bounds the error of the point itself.
        return tol
    terms, goal = method.duals + method.smooth, _EXACT
    if terms and not any(block.is_structured for term in terms for block in term.blocks):
        goal = _EXACT_REGRESSION
    if method.problem.zeros.dtype == torch.float64 and all(
        term.function.can("gradient") for term in terms
    ):
        goal = _EXACT_SMOOTH
    return tol and min(tol, loosened(goal, tol, _ROUGH))


def loosened(goal: float, tol: float, rough: float) -> float:
    """`goal` up to the default `tol`. From there it grows as a power, to `rough` at a rough one."""
    share = math.log(max(tol / _NEAR, 1), _ROUGH / _NEAR)
    return goal * (rough / goal) ** min(share, 1)


class Linearisation:
    def __init__(self, driver: Driver) -> None:
        self.driver, self._phases = driver, torch.full_like(driver.placement.phase, _NOT_YET)
        self._step_states: dict[Run, StepState] = {}

    def watch(self) -> None:
        """At every check."""
        if self.driver.criterion.is_active:
            self._note(self.driver.errors() <= _NEAR)

    def phases(self) -> Tensor:
        """Per sample, once the solve is over."""
        self._note(self._phases == _NOT_YET)
        return self._phases

    def of(self, run: Run) -> tuple[Tensors, Tensors]:
        """The final point, in this run's terms, and its steps."""
        stepper, state = run.stepper, self._step_states[run]
        with torch.no_grad():
            final = self.driver.gather(lambda r: r.state.point, dtype=stepper.problem.zeros.dtype)
            point = stepper.settled({key: final.get(key, x) for key, x in run.state.point.items()})
        # A minimiser does not depend on the steps, but the fixed point of a denoiser does.
        with torch.set_grad_enabled(not stepper.problem.has_value or bool(stepper.learned())):
            steps = stepper.stationary(stepper.scheduled(stepper.steps(state), run.state.clock))
            return point, {
                key: x if torch.is_grad_enabled() else x.detach() for key, x in steps.items()
            }

    def _note(self, samples: Tensor) -> None:
        samples = samples & (self._phases == _NOT_YET)
        self._phases = torch.where(samples, self.driver.placement.phase, self._phases)
        for run in self.driver.runs.values():
            now = run.state.step_state
            self._step_states[run] = chosen_fields(samples, now, self._step_states.get(run, now))
