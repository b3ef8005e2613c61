"""The switching policy: where a solve starts, and when a sample goes on in another phase."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import has_float64, has_values
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.conjugate_gradients import ConjugateGradients, is_least_squares
from torchpd.solvers.steps import forecast
from torchpd.solvers.steps.conjugate import ConjugateStepper
from torchpd.solvers.steps.diagonal import PDHGStepper
from torchpd.solvers.steps.lipschitz import LipschitzStepper
from torchpd.solvers.steps.preconditioners import Dense
from torchpd.solvers.steps.restarted import RestartedStepper
from torchpd.solvers.steps.rules import NAMED_RULES, StepRule
from torchpd.solvers.steps.stepper import Position, Stepper, StepState
from torchpd.solvers.steps.structure import Structure

#: A shorter fixed count asks for one particular iterate, not for the minimiser.
LEAST_FIXED_COUNT = 100
# The last check within that count makes the first forecast.
_FIRST_FORECAST = 97
# At this clock, a condition number beyond this foretells well over 500 diagonal iterations.
_EARLY, _ILL_CONDITIONED = 16, 45
# By how much a preconditioner must promise to save iterations, since each costs an FFT pair more.
_GAIN = 8
# Samples within this factor of `tol` are about to finish.
_NEAR = 10
# From this clock on the other samples go on to the next level, and from twice that all do.
_SLOW = 462
LATE = 2 * _SLOW


class Phase(enum.IntEnum):
    """A way to take steps, and a precision. A sample only ever moves on to a higher number."""

    CONJUGATE, CONJUGATE_DOUBLE = -2, -1
    DIAGONAL, DIAGONAL_DOUBLE = 0, 1
    EQUILIBRATED, EQUILIBRATED_DOUBLE = 2, 3
    PRECONDITIONED, PRECONDITIONED_DOUBLE = 4, 5

    @property
    def is_double(self) -> bool:
        """Whether it is in float64 although the answer is not."""
        return self % 2 == 1

    @property
    def level(self) -> Phase:
        """The same preconditioner in the answer's precision."""
        return Phase(self - self.is_double)


class Wish(NamedTuple):
    """Samples that would be solved sooner at another level, if it brings this gain."""

    level: Phase
    samples: Tensor
    gain: float = 0.0


#: Samples, and the phases that would suit them, the best first.
Request = tuple[Tensor, list[Phase]]


class Policy:
    """It builds the stepper of each phase when that is first needed."""

    def __init__(
        self,
        first: Stepper,
        in_double: Callable[[], Stepper],
        seeks_minimiser: bool,
        tol: float | None,
        fuses: bool,
    ) -> None:
        self.first, self._in_double, self._has_tol = first, in_double, tol is not None
        self._fuses, self._seeks_minimiser = fuses, seeks_minimiser
        self._steppers: dict[Phase, Stepper | None] = {Phase.DIAGONAL: first}
        zeros, self._has_gradients = first.problem.zeros, torch.is_grad_enabled()
        # To switch is to wait for the device.
        may_wait = tol is not None or (zeros.is_cpu and self._seeks_minimiser)
        self.may_switch = may_wait and has_values(zeros)
        self._digits_suffice = (tol or 0) >= torch.finfo(zeros.dtype).eps
        self.has_levels = tol is not None and first.problem.has_value
        self._rule: StepRule | None = None
        if isinstance(first, PDHGStepper):
            self._rule, has_duals = first.rule, bool(first.method.duals)
            self.has_levels = first.rule in NAMED_RULES and first.adapts and has_duals

    def start(self, is_rough: bool) -> Phase:
        """It never waits for a GPU. A solve that `is_rough` ends after the first few digits."""
        problem, rule = self.first.problem, self._rule
        may_choose = self.has_levels and rule is not None and not problem.domain.is_split
        # Where nothing is dualised, the primal step is exact already.
        is_exact = problem.has_value and not self.first.method.duals
        if rule == "circulant" and not (is_exact or (may_choose and self._structure.circulant)):
            raise ValueError(
                'steps="circulant" needs a variable under a blur or a differential operator, and '
                "under no matrix or user's operator. It takes no Prior and no slab."
            )
        if rule == "conjugate" and (problem.domain.is_split or not is_least_squares(problem)):
            raise ValueError('steps="conjugate" needs an energy of squares alone, and no slab')
        if not (may_choose and (rule != "auto" or self._seeks_minimiser)):
            return Phase.DIAGONAL
        if is_least_squares(problem):
            return Phase.CONJUGATE
        if rule == "auto" and not is_rough and self._structure.has_cheap_blurs:
            return Phase.DIAGONAL
        return Phase.PRECONDITIONED if self._structure.circulant else Phase.DIAGONAL

    def adopted(
        self, source: Phase, phase: Phase, point: Tensors, state: StepState
    ) -> tuple[Tensors, StepState]:
        """Where a phase begins, if the `source` has got to this point."""
        stepper = self.stepper(phase)
        if source.level is Phase.CONJUGATE and phase.level is not Phase.CONJUGATE:
            first = self.stepper(Phase(phase.is_double))
            assert isinstance(first, PDHGStepper)
            point, state = first.at({name: point[f"x/{name}"] for name in first.problem.x0})
        assert stepper is not None
        return stepper.adopt(point, state)

    def stepper(self, phase: Phase) -> Stepper | None:
        if phase not in self._steppers:
            # What a stepper derives from the energy's tensors must pass their gradients on.
            with torch.set_grad_enabled(self._has_gradients):
                self._steppers[phase] = self._build(phase)
        return self._steppers[phase]

    @torch.no_grad()
    def wishes(
        self,
        phase: Phase,
        at: Position,
        last_check: int,
        error: Tensor,
        aim: float,
        running: Tensor,
    ) -> list[Wish]:
        """The first one counts. It does not wait for a GPU."""
        stepper, clock, level = at.stepper, at.clock, phase.level
        if not (self.may_switch and self.has_levels):
            return []
        if level is Phase.PRECONDITIONED:
            # Nothing but rounding is left to blame, even if the error is too noisy to stall.
            is_late = self._has_tol and clock >= LATE and not phase.is_double
            return [Wish(Phase.PRECONDITIONED_DOUBLE, running)] if is_late else []
        # A forecast costs a few iterations, so it is made whenever the clock has doubled.
        earlier, doublings = ((n // _FIRST_FORECAST).bit_length() for n in (last_check, clock))
        if level is Phase.CONJUGATE:
            return self._after_conjugate(stepper, clock, running)
        if isinstance(stepper, LipschitzStepper):
            if earlier == doublings or level is not Phase.DIAGONAL:
                return []
            is_worth = stepper.may_hide_slow_modes or stepper.is_above_origin(at.point)
            return [Wish(Phase.EQUILIBRATED, running & (error > aim) & is_worth)]
        if stepper.may_hide_slow_modes and 0 < self._structure.dense_cost <= clock:
            return [Wish(Phase.PRECONDITIONED, running)]
        if clock == _EARLY:
            return [Wish(Phase.PRECONDITIONED, forecast.is_stiff(at, running, _ILL_CONDITIONED))]
        is_late = self._has_tol and clock >= _SLOW
        if not is_late and earlier == doublings:
            return []
        is_slow = running & (error > aim * (1 if clock >= LATE else _NEAR))
        if not is_late:
            return [_forecast(at, is_slow, _GAIN)]
        if level is Phase.EQUILIBRATED:
            return [Wish(Phase.PRECONDITIONED, is_slow)]
        # These have to begin anew anyway, so half the gain will do.
        return [_forecast(at, is_slow, _GAIN / 2), Wish(Phase.EQUILIBRATED, is_slow)]

    @torch.no_grad()
    def requests(self, phase: Phase, at: Position, wishes: list[Wish]) -> list[Request]:
        found = []
        for level, samples, gain in (wish for wish in wishes if wish.samples.any()):
            target = Phase(level + phase.is_double)
            # A preconditioner may be stiffer than its blocks. Building it takes longer than the
            # first forecast, which is never too low.
            if gain and isinstance(other := self.stepper(target), RestartedStepper):
                samples = forecast.would_gain(at, samples, gain, other)
            # The conditioning that calls for a dense preconditioner is beyond float32.
            is_dense = level is Phase.PRECONDITIONED and Dense in self._structure.kinds.values()
            found.append((samples, [Phase.PRECONDITIONED_DOUBLE] * is_dense + [target]))
        return found

    def escapes(self, phase: Phase, stalled: Tensor, drifting: Tensor) -> list[Request]:
        """More digits help a stalled sample if the answer can hold them, and else better steps.

        A drifting one needs them for its certificate.
        """
        in_double = [] if phase.is_double else [Phase(phase + 1)]
        better = [p for p in reversed(Phase) if p > phase and p.is_double == phase.is_double]
        return [(stalled, in_double * self._digits_suffice + better), (drifting, in_double)]

    def _after_conjugate(self, stepper: Stepper, clock: int, running: Tensor) -> list[Wish]:
        """Other steps end what a bad conditioning would drag out."""
        if not self._has_tol or clock < _FIRST_FORECAST:
            return []
        if self._structure.kinds and clock >= (self._structure.dense_cost or _SLOW):
            return [Wish(Phase.PRECONDITIONED, running)]
        is_late = stepper.may_hide_slow_modes and clock >= _SLOW
        return [Wish(Phase.EQUILIBRATED, running)] if is_late else []

    @functools.cached_property
    def _structure(self) -> Structure:
        return self._structure_of(self.first)

    def _structure_of(self, first: Stepper) -> Structure:
        has_kernels = self._fuses and not (self._has_gradients and first.problem.requires_grad())
        return Structure(first.method, has_kernels, self._rule == "circulant")

    def _build(self, phase: Phase) -> Stepper | None:
        if phase is Phase.DIAGONAL_DOUBLE:
            return self._widened()
        if phase.level is Phase.CONJUGATE:
            first = self.stepper(Phase(phase.is_double))
            if not (isinstance(first, PDHGStepper) and is_least_squares(first.problem)):
                return None
            return ConjugateStepper(ConjugateGradients(first.problem), self._structure.circulant)
        first = self.stepper(Phase(phase.is_double)) if self.has_levels else None
        if isinstance(first, LipschitzStepper) and phase.level is Phase.EQUILIBRATED:
            return LipschitzStepper(first.method, equilibrates=True)
        if isinstance(first, PDHGStepper) and phase.level is Phase.EQUILIBRATED:
            return RestartedStepper(first, {})
        if isinstance(first, PDHGStepper) and self._structure.kinds:
            blurs = (self._structure_of(first) if phase.is_double else self._structure).blurs
            direct = [block for block, way in blurs.items() if way != "fft"]
            return RestartedStepper(first, self._structure.kinds, direct)
        return None

    def _widened(self) -> Stepper | None:
        problem = self.first.problem
        if problem.zeros.dtype == torch.float64 or not has_float64(problem.zeros.device):
            return None
        if not problem.has_foreign_code:
            return self._in_double()
        try:
            stepped = (stepper := self._in_double()).trial_step()
        except (RuntimeError, TypeError, ValueError):
            # A user's code may hold tensors of its own precision.
            return None
        likes = (*stepped.values(), *(summand.like for summand in stepper.problem.summands))
        return stepper if all(x.dtype.to_real() == torch.float64 for x in likes) else None


def _forecast(at: Position, samples: Tensor, gain: float) -> Wish:
    gain = gain / 2 if forecast.has_transforms(at.stepper) else gain
    return Wish(Phase.PRECONDITIONED, forecast.would_gain(at, samples, gain), gain)
