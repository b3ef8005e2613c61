"""Where, and with which steps, an implicit gradient linearises the iteration.

The point must be far more exact than the energy needs, as kinks move with it. But the steps of
such a long solve end up suiting only its last, slow drift. So the method and steps are those with
which each sample first came near the optimum.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.iteration.relay import Relay
from torchpd.solvers.methods.base import Method, Tensors

_NEAR, _EXACT, _EXACT_REGRESSION, _EXACT_SMOOTH = 1e-4, 1e-7, 1e-9, 1e-13
#: Beyond this error, a point's derivative is not to be trusted.
ROUGHEST = 1e-5


def aim(tol: float | None, method: Method) -> float | None:
    """Under a matrix, a point can be far off at little cost in energy. Further digits come at a
    steady rate if the terms are smooth; beside TV, they would take several times as long."""
    terms, goal = method.duals, _EXACT
    if terms and not any(block.is_structured for term in terms for block in term.blocks):
        goal = _EXACT_REGRESSION
    if method.problem.zeros.dtype == torch.float64 and all(term.is_smooth for term in terms):
        goal = _EXACT_SMOOTH
    return tol and min(tol, goal)


class Linearisation:
    def __init__(self, relay: Relay) -> None:
        self.relay, self._legs = relay, torch.full_like(relay.place, -1)
        self._omegas: dict[int, Tensor] = {}

    def watch(self) -> None:
        """At every check."""
        if self.relay.referee.tol is not None:
            self._note(self.relay.progress()["error"] <= _NEAR)

    def legs(self) -> Tensor:
        """Per sample, once the solve is over."""
        self._note(self._legs < 0)
        return self._legs

    def of(self, run: Run) -> tuple[Tensors, Tensors]:
        """The final point, in this run's terms, and its steps."""
        leg = next(leg for leg, other in self.relay.runs.items() if other is run)
        method, memory = run.method, dict(run.state.memory)
        with torch.no_grad():
            final = self.relay.gather(lambda r: r.state.point, dtype=method.problem.zeros.dtype)
            if leg in self._omegas:
                memory["omega"] = self._omegas[leg]
            steps = method.scheduled(method.steps(memory) | method.metrics(memory), run.state.clock)
            steps = {key: step.detach() for key, step in method.stationary(steps).items()}
        return {key: final.get(key, x) for key, x in run.state.point.items()}, steps

    def _note(self, samples: Tensor) -> None:
        samples = samples & (self._legs < 0)
        self._legs = torch.where(samples, self.relay.place, self._legs)
        for leg, run in self.relay.runs.items():
            if (omega := run.state.memory.get("omega")) is not None:
                self._omegas[leg] = torch.where(samples, omega, self._omegas.get(leg, omega))
