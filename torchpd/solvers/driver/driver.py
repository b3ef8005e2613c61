"""The loop of a solve: iterate, check, and hand slow samples on to the next phase.

The phases run one after another, each on the whole batch. A sample that has left one waits for the
next to begin, so its answer does not depend on its neighbours.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import chosen, chosen_fields, with_precision
from torchpd.solvers.driver import state
from torchpd.solvers.driver.run import Run
from torchpd.solvers.driver.state import Placement, State
from torchpd.solvers.driver.tally import tally
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.solution import Status
from torchpd.solvers.steps import schedule
from torchpd.solvers.steps.phases import Phase, Policy, Request, Review, Wish
from torchpd.solvers.steps.stepper import Displacement, Position, Stepper, StepState
from torchpd.solvers.termination.criterion import Criterion
from torchpd.solvers.termination.history import History
from torchpd.solvers.termination.verdict import Verdict

#: It is called at every check, and stops the solve by returning True.
Observer = Callable[[], bool]


class Driver:
    def __init__(
        self,
        policy: Policy[Any],
        criterion: Criterion,
        fuse: bool | str,
        saved: dict[str, Any] | None,
    ) -> None:
        self.policy, self.criterion, self._fuse = policy, criterion, fuse
        self.problem, self.runs = policy.first.problem, dict[Phase, Run]()
        none = torch.zeros_like(self.problem.zeros, dtype=torch.long)
        #: Per sample: its status, and its iterations in the runs that it has left.
        self.codes, self._spent = none + Status.RUNNING.code, none
        if saved is None:
            start = policy.start(criterion.is_rough)
            phases = none + start
            self.placement = Placement(phases, phases, first_phase=start.value)
            self.runs[start] = Run(self._stepper(start), fuse, None)
            return
        self.placement, states = state.unpack(saved, policy.first.method)
        for phase, own in states.items():
            stepper = self._stepper(phase)
            self.runs[phase] = Run(stepper, fuse, State.load(own, stepper.problem.zeros))
            if criterion.is_active or self.placement.has_switched:
                self._resume(phase, self.runs[phase])

    @property
    def first_phase(self) -> Phase:
        return Phase(self.placement.first_phase)

    def solve(self, max_iter: int, checkpointed: bool, observer: Observer | None) -> None:
        for _ in self._course(max_iter, checkpointed, observer, False):
            pass

    def answers(self, max_iter: int, checkpointed: bool) -> Iterator[Tensors]:
        """Solve, and yield the answer after each iteration but the last."""
        for run, found in self._course(max_iter, checkpointed, None, True):
            yield self.gather(lambda r: found if r is run else r.position().readout())  # noqa: B023

    def _course(
        self, max_iter: int, checkpointed: bool, observer: Observer | None, reads_out: bool
    ) -> Iterator[tuple[Run, Tensors]]:
        for phase in (phase for phase in Phase if phase >= self.first_phase):
            is_later = phase > self.first_phase
            if is_later and not self.placement.has_switched:
                return
            self.hand_over(phase)
            if (run := self.runs.get(phase)) is None:
                continue
            # Samples that have come here at different counts run out at different ones.
            left = max_iter - self._spent if is_later else None
            deadlines = [max_iter] if left is None else sorted(set(left[run.running].tolist()))
            for deadline in deadlines:
                if (yield from self.iterate(phase, deadline, checkpointed, observer, reads_out)):
                    is_open = self.codes == Status.RUNNING.code
                    self.codes = torch.where(is_open, Status.STOPPED.code, self.codes)
                    return
                due = run.running if left is None else (left == deadline) & run.running
                self._close(run, due, deadline == deadlines[-1])
            run.engine.forget()

    def iterate(
        self,
        phase: Phase,
        until: int,
        checkpointed: bool,
        observer: Observer | None,
        reads_out: bool,
    ) -> Generator[tuple[Run, Tensors], None, bool]:
        """One phase, up to this count. It says whether the observer has stopped it.

        If it `reads_out`, it yields the answer from before each iteration.
        """
        run = self.runs[phase]
        needs_checks = self.criterion.is_active or run.stepper.adapts
        if not (needs_checks or observer or checkpointed or reads_out):
            run.advance(until - run.count, False)
        while run.count < until and run.left:
            found = Tensors() if reads_out else None
            pauses = run.advance_to_pause(
                run.count + 1 if reads_out else until, checkpointed, found
            )
            if found:
                yield run, found
            if pauses is None:
                continue
            is_check = run.state.clock == pauses[-1]
            if is_check and needs_checks:
                following = run.begin_check(len(pauses))
                self._check(phase, run)
                run.end_check(*following)
            if observer and (is_check or schedule.is_long(pauses)) and observer():
                return True
        return False

    def hand_over(self, phase: Phase) -> None:
        """Moves the samples that wait for this phase into it."""
        for source in [earlier for earlier in self.runs if earlier < phase]:
            place = self.placement
            if not (samples := (place.next_phase == phase) & (place.phase == source)).any():
                continue
            stepper, before = self._stepper(phase), self.runs[source].state
            dtype = stepper.problem.zeros.dtype
            point = {key: with_precision(x, dtype) for key, x in before.point.items()}
            step_state = StepState(*(x.to(dtype) for x in before.step_state))
            arrived = State.fresh(*self.policy.adopted(source, phase, point, step_state), ~samples)
            arrived.history = arrived.history._replace(largest=before.history.largest.to(dtype))
            if phase in self.runs:
                self.runs[phase].admit(samples, arrived)
            else:
                self.runs[phase] = Run(stepper, self._fuse, arrived)
                self.runs[phase].keep_only(samples)
            self.placement = place._replace(phase=torch.where(samples, phase, place.phase))

    def gather(
        self,
        found: Callable[[Run], Tensors],
        phases: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensors:
        """Each sample's entries from the run that holds it, in the precision of the answer."""
        phases, whole = self.placement.phase if phases is None else phases, Tensors()
        for phase, run in self.runs.items():
            if self.placement.has_switched and not (phases == phase).any():
                continue
            for key, x in found(run).items():
                x = with_precision(x, dtype or self.problem.zeros.dtype)
                whole[key] = chosen(phases == phase, x, whole[key]) if key in whole else x
        return whole

    def per_sample(self, found: Callable[[Run], Tensor]) -> Tensor:
        return self.gather(lambda run: {"": found(run)})[""]

    def answer(self) -> Tensors:
        return self.gather(lambda run: run.position().readout())

    def errors(self) -> Tensor:
        return self.per_sample(lambda run: run.state.history.error)

    def iterations(self) -> Tensor:
        return sum((run.running * run.count for run in self.runs.values()), self._spent)

    def save(self, copy: bool, nodes: list[Any]) -> dict[str, Any]:
        states = {phase: run.state for phase, run in self.runs.items()}
        return state.save(self.policy.first.method, self.placement, states, copy, nodes)

    def judge(self, at: Position, history: History, due: Tensor) -> tuple[Verdict, History]:
        """Out of turn, so it wakes samples that rest."""
        history = history._replace(next_clock=history.next_clock.masked_fill(due, 0))
        return self.criterion.judge(at, history, due, _intervals(at))

    def _check(self, phase: Phase, run: Run) -> None:
        """Unless a sample is in doubt or wishes to switch, it waits for the device once."""
        at, own, verdict, wishes = run.position(), run.state, None, []
        if self.criterion.is_active and at.clock >= run.next_clock:
            given = at, own.history, run.running, _intervals(at)
            verdict, own.history = self.criterion.judge(*given)
        if self.placement.may_switch and self.policy.may_switch and self.policy.has_levels:
            last_check = schedule.last_check(at.clock, at.stepper.averages)
            error, aim = own.history.error, self.criterion.aim if self.criterion.is_active else 0
            wishes = self.policy.wishes(phase, Review(at, last_check, error, run.running, aim))
        if not (verdict or wishes):
            return
        converged, doubtful, wishing, run.next_clock = tally(run, verdict, wishes)
        if verdict:
            if doubtful or (converged and self.criterion.rounds(at.stepper.problem)):
                return self._look_closer(phase, run, verdict, wishes)
            if converged:
                self._end(run, verdict.converged, Status.CONVERGED.code, run.left - converged)
        if run.left and wishing:
            self._send_on(run, self.policy.requests(phase, at, wishes))

    def _look_closer(self, phase: Phase, run: Run, verdict: Verdict, wishes: list[Wish]) -> None:
        at, own, nobody = run.position(), run.state, torch.zeros_like(run.running)
        codes, acceptable, own.history = self.criterion.decide(at, verdict, own.history, nobody)
        self._end(run, codes != Status.RUNNING.code, codes)
        if run.left and self.placement.may_switch:
            escapes = self.policy.escapes(phase, verdict.stalled, verdict.drifting)
            self._send_on(run, escapes + self.policy.requests(phase, at, wishes))
        codes = torch.where(acceptable, Status.CONVERGED.code, Status.PRECISION.code)
        self._end(run, verdict.stalled & run.running, codes)

    def _send_on(self, run: Run, requests: list[Request]) -> None:
        """Each sample goes to the first phase that there is, of its first request that has one."""
        for samples, phases in requests:
            samples = samples & run.running
            found = next(filter(self.policy.stepper, phases), None) if samples.any() else None
            if found is not None:
                next_phase = torch.where(samples, found, self.placement.next_phase)
                self.placement = self.placement._replace(next_phase=next_phase, has_switched=True)
                self._end(run, samples, Status.RUNNING.code)

    def _end(self, run: Run, samples: Tensor, codes: Tensor | int, left: int | None = None) -> None:
        """These samples leave the run."""
        self.codes = torch.where(samples, codes, self.codes)
        self._spent = self._spent.add(samples, alpha=run.count)
        # As `& ~`, in one launch.
        run.keep_only(run.running > samples, left)

    def _close(self, run: Run, samples: Tensor, is_last: bool) -> None:
        """Their iterations are used up. The last ones stay in the run, which may be resumed."""
        own, code = run.state, Status.FIXED_COUNT.code
        if self.criterion.is_active and run.left and samples.any():
            at, code = run.between_checks(), Status.MAX_ITER.code
            verdict, history = self.judge(at, own.history, samples)
            codes, acceptable, own.history = self.criterion.decide(at, verdict, history, samples)
            codes = torch.where(acceptable, Status.CONVERGED.code, codes)
            run.freeze(ended := samples & (codes != Status.RUNNING.code))
            self._end(run, ended, codes)
            samples = samples & ~ended
        self.codes = torch.where(samples, code, self.codes)
        if not is_last:
            run.freeze(samples)
            self._end(run, samples, code)

    def _resume(self, phase: Phase, run: Run) -> None:
        """Samples that were solved stay so, unless their energy has changed."""
        own, zeros = run.state, run.stepper.problem.zeros
        own.history = saved = own.history._replace(has_converged=zeros)
        here = (self.placement.phase == phase) & (self.placement.next_phase == phase)
        finished, was_over = own.finished & here, bool(own.finished.all())
        run.keep_only(here)
        if self.criterion.is_active and finished.any():
            verdict, now = self.judge(run.position(), saved, finished)
            solved = finished & self.criterion.is_still_solved(verdict, now, saved)
            changed, error = finished & ~solved, chosen(solved, now.error, saved.error)
            saved = saved._replace(error=error.fmin(saved.error))
            own.history = chosen_fields(changed, History.blank(zeros), saved)
            own.displacement = chosen_fields(changed, Displacement.unknown(zeros), own.displacement)
            self._end(run, solved, Status.CONVERGED.code)
        if self.criterion.is_active and was_over and run.left:
            own.clock, own.moves = 1, {}

    def _stepper(self, phase: Phase) -> Stepper:
        if (stepper := self.policy.stepper(phase)) is None:
            raise ValueError("state is from a solver with other steps, or from another device")
        return stepper


def _intervals(at: Position) -> tuple[float, float]:
    return schedule.intervals(at.clock, at.stepper.averages)
