"""The switching rules: where a solve starts, and when a sample goes on in another phase.

docs/algorithm.md lists them under "Phases".
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.conjugate_gradients import ConjugateGradients, is_least_squares
from torchpd.solvers.steps import forecast, schedule
from torchpd.solvers.steps.conjugate import ConjugateStepper
from torchpd.solvers.steps.diagonal import PDHGStepper
from torchpd.solvers.steps.lipschitz import LipschitzStepper
from torchpd.solvers.steps.phases import Phase, Policy, Request, Review, Wish
from torchpd.solvers.steps.preconditioners import Dense
from torchpd.solvers.steps.restarted import RestartedStepper
from torchpd.solvers.steps.rules import SWITCHING_RULES
from torchpd.solvers.steps.stepper import Position, Stepper, StepState
from torchpd.solvers.steps.structure import Structure

#: An easy energy is solved in this many iterations. A fixed count below it is called short.
EASY = 100
# A sample is slow if it needs five times as many, and late after twice that again. Rules apply
# at checks, so each clock is the last check before its count.
_FIRST_FORECAST, _SLOW = (schedule.last_check(n, averages=False) for n in (EASY, 5 * EASY))
LATE = 2 * _SLOW
# After three checks the primal weights have adapted, so the steps tell the conditioning.
_ADAPTED = schedule.nth_check(3)
# A condition number beyond this foretells a slow sample.
_ILL_CONDITIONED = 45
# By how much a preconditioner must promise to save iterations, since each costs an FFT pair more.
_GAIN = 8
# Samples within this factor of `tol` are about to finish.
_NEAR = 10


class FISTAPolicy(Policy[LipschitzStepper]):
    """The rule of `ForwardBackwardSolver`: a sample that is not easy gets equilibrated steps."""

    @property
    def has_levels(self) -> bool:
        return self._has_tol and self.first.problem.has_value and not self.first.method.backtracking

    @torch.no_grad()
    def wishes(self, phase: Phase, review: Review) -> list[Wish]:
        stepper = self._diagonal_stepper(phase.is_double)
        if not (phase.level is Phase.DIAGONAL and stepper and _is_forecast_due(review)):
            return []
        would_help = stepper.may_hide_slow_modes or stepper.is_above_origin(review.at.point)
        return [Wish(Phase.EQUILIBRATED, review.running & (review.error > review.aim) & would_help)]

    def _built(self, phase: Phase, first: LipschitzStepper) -> Stepper | None:
        exists = self.has_levels and phase.level is Phase.EQUILIBRATED
        return LipschitzStepper(first.method, equilibrates=True) if exists else None


class PDHGPolicy(Policy[PDHGStepper]):
    """The rules of `PrimalDualSolver`."""

    @property
    def has_levels(self) -> bool:
        first, method = self.first, self.first.method
        return (
            first.rule in SWITCHING_RULES
            and first.adapts
            and bool(method.duals)
            and not method.smooth
        )

    def start(self, is_rough: bool) -> Phase:
        problem, rule = self.first.problem, self.first.rule
        may_choose = self.has_levels and not problem.domain.is_split
        # Where nothing is dualised, the primal step is exact already.
        is_exact = problem.has_value and problem.has_proxes and not self.first.method.duals
        if rule == "circulant" and not (is_exact or (may_choose and self._structure.circulant)):
            raise ValueError(
                'steps="circulant" needs a variable under a blur or a differential operator, and '
                "under no matrix or user's operator. It takes no Prior, no Smooth and no slab."
            )
        if rule == "conjugate" and (problem.domain.is_split or not is_least_squares(problem)):
            raise ValueError('steps="conjugate" needs an energy of squares alone, and no slab')
        if not may_choose:
            return Phase.DIAGONAL
        if is_least_squares(problem):
            return Phase.CONJUGATE
        if rule == "auto" and self._is_diagonal_sooner(is_rough):
            return Phase.DIAGONAL
        return Phase.PRECONDITIONED if self._structure.circulant else Phase.DIAGONAL

    def _is_diagonal_sooner(self, is_rough: bool) -> bool:
        """Whether diagonal steps get as far as this solve goes before a preconditioner would."""
        if self._is_short:
            return self._structure.has_constrained_blur
        return not is_rough and self._structure.has_cheap_blurs

    @torch.no_grad()
    def wishes(self, phase: Phase, review: Review) -> list[Wish]:
        if phase.level is Phase.CONJUGATE:
            return self._after_conjugate_gradients(review)
        if phase.level is Phase.PRECONDITIONED:
            return [] if phase.is_double else self._float64_when_late(review)
        return (
            self._dense_once_it_has_paid(review)
            or self._preconditioner_if_ill_conditioned(review)
            or self._next_level_when_slow(phase, review)
            or self._preconditioner_if_forecast(review)
        )

    def _after_conjugate_gradients(self, review: Review) -> list[Wish]:
        """Other steps end what a bad conditioning would drag out."""
        clock, structure = review.at.clock, self._structure
        if not self._has_tol or clock < _FIRST_FORECAST:
            return []
        if structure.kinds and clock >= (structure.dense_cost or _SLOW):
            return [Wish(Phase.PRECONDITIONED, review.running)]
        is_slow = review.at.stepper.may_hide_slow_modes and clock >= _SLOW
        return [Wish(Phase.EQUILIBRATED, review.running)] if is_slow else []

    def _float64_when_late(self, review: Review) -> list[Wish]:
        """Under a preconditioner only rounding is left to blame, even if the error never stalls."""
        is_late = self._has_tol and review.at.clock >= LATE
        return [Wish(Phase.PRECONDITIONED_DOUBLE, review.running)] if is_late else []

    def _dense_once_it_has_paid(self, review: Review) -> list[Wish]:
        """Factorising once the iterations have cost as much at most doubles the time."""
        at = review.at
        has_paid = at.stepper.may_hide_slow_modes and 0 < self._structure.dense_cost <= at.clock
        return [Wish(Phase.PRECONDITIONED, review.running)] if has_paid else []

    def _preconditioner_if_ill_conditioned(self, review: Review) -> list[Wish]:
        """A quadratic in the primal step shows the conditioning long before a forecast could."""
        if review.at.clock != _ADAPTED:
            return []
        is_stiff = forecast.is_stiff(review.at, review.running, _ILL_CONDITIONED)
        return [Wish(Phase.PRECONDITIONED, is_stiff)]

    def _next_level_when_slow(self, phase: Phase, review: Review) -> list[Wish]:
        """A slow sample leaves its level, whatever the forecast says."""
        if not (self._has_tol and review.at.clock >= _SLOW):
            return []
        samples = _far_from_done(review)
        if phase.level is Phase.EQUILIBRATED:
            return [Wish(Phase.PRECONDITIONED, samples)]
        # These have to begin anew anyway, so half the gain will do.
        return [_forecast(review.at, samples, _GAIN / 2), Wish(Phase.EQUILIBRATED, samples)]

    def _preconditioner_if_forecast(self, review: Review) -> list[Wish]:
        """The last displacement tells how many iterations a preconditioner would save."""
        is_due = _is_forecast_due(review)
        return [_forecast(review.at, _far_from_done(review), _GAIN)] if is_due else []

    @torch.no_grad()
    def requests(self, phase: Phase, at: Position, wishes: list[Wish]) -> list[Request]:
        found = []
        for level, samples, gain in (wish for wish in wishes if wish.samples.any()):
            target = Phase(level + phase.is_double)
            # A preconditioner may be stiffer than its blocks. Building it takes longer than the
            # first forecast, which is never too low.
            if gain and (other := self.stepper(target)):
                samples = forecast.would_gain(at, samples, gain, other)
            # The conditioning that calls for a dense preconditioner is beyond float32.
            is_dense = level is Phase.PRECONDITIONED and Dense in self._structure.kinds.values()
            found.append((samples, [Phase.PRECONDITIONED_DOUBLE] * is_dense + [target]))
        return found

    def adopted(
        self, source: Phase, phase: Phase, point: Tensors, state: StepState
    ) -> tuple[Tensors, StepState]:
        if source.level is Phase.CONJUGATE and phase.level is not Phase.CONJUGATE:
            first = self._diagonal_stepper(phase.is_double)
            assert first is not None
            point, state = first.at({name: point[f"x/{name}"] for name in first.problem.x0})
        return super().adopted(source, phase, point, state)

    def _built(self, phase: Phase, first: PDHGStepper) -> Stepper | None:
        if phase.level is Phase.CONJUGATE:
            if not is_least_squares(first.problem):
                return None
            return ConjugateStepper(ConjugateGradients(first.problem), self._structure.circulant)
        if self.has_levels and phase.level is Phase.EQUILIBRATED:
            return RestartedStepper(first, {})
        if not (self.has_levels and self._structure.kinds):
            return None
        blurs = (self._structure_of(first) if phase.is_double else self._structure).blurs
        direct = [block for block, way in blurs.items() if way != "fft"]
        return RestartedStepper(first, self._structure.kinds, direct)

    @functools.cached_property
    def _structure(self) -> Structure:
        return self._structure_of(self.first)

    def _structure_of(self, first: Stepper) -> Structure:
        has_kernels = self._fuses and not (self._has_gradients and first.problem.requires_grad())
        return Structure(first.method, has_kernels, self.first.rule == "circulant")


def _is_forecast_due(review: Review) -> bool:
    """A forecast costs a few iterations, so it is made whenever the clock has doubled."""
    clocks = review.last_check, review.at.clock
    before, now = ((clock // _FIRST_FORECAST).bit_length() for clock in clocks)
    return now > before


def _far_from_done(review: Review) -> Tensor:
    """Samples that are about to finish stay where they are, until they are late."""
    factor = 1 if review.at.clock >= LATE else _NEAR
    return review.running & (review.error > factor * review.aim)


def _forecast(at: Position, samples: Tensor, gain: float) -> Wish:
    gain = gain / 2 if forecast.has_transforms(at.stepper) else gain
    return Wish(Phase.PRECONDITIONED, forecast.would_gain(at, samples, gain), gain)
