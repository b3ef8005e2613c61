"""The legs of a solve, each a level of preconditioning and a precision: `2 * level + double`."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._tensors import has_float64, has_values
from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.methods.base import Method


class Level(enum.IntEnum):
    PLAIN = 0
    SAFEGUARDED = 1
    METRIC = 2


LEGS = range(2 * len(Level))
# A shorter fixed count asks for one particular iterate, not for the minimiser.
_LEAST_FIXED_COUNT = 100


class Routes:
    """It builds each leg's method when that is first needed. A subclass adds the higher levels."""

    def __init__(
        self, first: Method, in_double: Callable[[], Method], max_iter: int, tol: float | None
    ) -> None:
        self.first, self._in_double = first, in_double
        self._methods: dict[int, Method | None] = {0: first}
        zeros, self._has_gradients = first.problem.zeros, torch.is_grad_enabled()
        # To choose is to wait for the device.
        may_look = tol is not None or (zeros.is_cpu and max_iter >= _LEAST_FIXED_COUNT)
        self.is_open = may_look and has_values(zeros)

    @property
    def has_levels(self) -> bool:
        return False

    def require(self, leg: int) -> Method:
        if (method := self._method(leg)) is None:
            raise ValueError("state is from a solver with other steps, or from another device")
        return method

    @torch.no_grad()
    def candidates(self, leg: int, run: Run) -> Tensor | None:
        """Without waiting: all samples that wish for another leg, and perhaps more."""
        wishes = self._wishes(leg, run, False) if self.is_open and self.has_levels else {}
        # A leg that has been looked for in vain is not worth another wait.
        hopes = [x for level, x in wishes.items() if self._methods.get(2 * level + leg % 2, True)]
        return functools.reduce(torch.logical_or, hopes) if hopes else None

    def next_legs(self, leg: int, run: Run, stalled: Tensor | None) -> Tensor | None:
        """For each sample, at a check. None if all stay."""
        if not self.is_open:
            return None
        with torch.no_grad():
            wishes = self._wishes(leg, run, True) if self.has_levels else {}
        if not wishes and stalled is None:
            return None
        legs = torch.full_like(run.codes, leg)
        if stalled is not None:
            # More digits help if the answer has enough of them to meet `tol`.
            helps = leg % 2 == 0 and (run.referee.tol or 0) >= torch.finfo(run.referee.dtype).eps
            options = [leg + 1] * helps + list(LEGS[leg + 2 :: 2])[::-1]
            legs = torch.where(stalled, self._first_of(options, leg), legs)
        for level, samples in wishes.items():
            if (samples := samples & run.running & (legs == leg)).any():
                options = [2 * level + 1] * self._prefers_double(level) + [2 * level + leg % 2]
                legs = torch.where(samples, self._first_of(options, leg), legs)
        return legs

    def _wishes(self, leg: int, run: Run, may_wait: bool) -> dict[Level, Tensor]:
        """The samples that would be solved sooner at a higher level. The first wish counts."""
        raise NotImplementedError

    def _at_level(self, plain: Method, level: Level) -> Method | None:
        raise NotImplementedError

    def _prefers_double(self, level: Level) -> bool:
        return False

    def _first_of(self, legs: list[int], otherwise: int) -> int:
        return next((leg for leg in legs if self._method(leg)), otherwise)

    def _method(self, leg: int) -> Method | None:
        if leg not in self._methods:
            # What a method derives from the energy's tensors must pass their gradients on.
            with torch.set_grad_enabled(self._has_gradients):
                if leg == 1:
                    self._methods[leg] = self._widened()
                else:
                    plain = self._method(leg % 2) if self.has_levels else None
                    self._methods[leg] = plain and self._at_level(plain, Level(leg // 2))
        return self._methods[leg]

    def _widened(self) -> Method | None:
        problem = self.first.problem
        if problem.zeros.dtype == torch.float64 or not has_float64(problem.zeros.device):
            return None
        if not problem.has_foreign_code:
            return self._in_double()
        try:
            method = self._in_double()
            point, memory = method.start()
            stepped = method.step(point, method.scheduled(method.steps(memory), 0))
        except (RuntimeError, TypeError, ValueError):
            # A user's code may hold tensors of its own precision.
            return None
        likes = (*stepped.values(), *(s.like for s in method.problem.summands))
        return method if all(x.dtype.to_real() == torch.float64 for x in likes) else None
