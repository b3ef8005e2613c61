"""Forward-backward takes one step per column of a matrix, once a single step has proved slow."""

from __future__ import annotations

from torch import Tensor

from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.methods.base import Method
from torchpd.solvers.methods.forward_backward import ForwardBackward
from torchpd.solvers.routes.base import Level, Routes

# Equilibrating costs less than this many iterations.
_SLOW = 150


class ForwardBackwardRoutes(Routes):
    @property
    def has_levels(self) -> bool:
        return self.first.may_hide_slow_modes

    def _wishes(self, leg: int, run: Run, may_wait: bool) -> dict[Level, Tensor]:
        if run.tol is None or leg // 2 != Level.PLAIN or run.state.clock < _SLOW:
            return {}
        return {Level.SAFEGUARDED: run.state.memory["error"] > run.tol}

    def _at_level(self, plain: Method, level: Level) -> Method | None:
        suits = level is Level.SAFEGUARDED
        return ForwardBackward(plain.problem, equilibrates=True) if suits else None
