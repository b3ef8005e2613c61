"""One phase at work: its point, its steps, and the samples that are still running."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpd._precision import full_precision
from torchpd._tensors import Fields, chosen, chosen_fields
from torchpd.fusion import Engine
from torchpd.solvers.driver.state import State
from torchpd.solvers.methods.base import CARRIED, Tensors
from torchpd.solvers.methods.replay import StatisticsKept
from torchpd.solvers.steps import schedule
from torchpd.solvers.steps.stepper import ANSWER, Displacement, Position, Stepper, StepState

# What is carried gathers rounding. From this clock on, renewing it at each check costs under 4%.
_RENEWAL = 84


class Run:
    """Finished samples iterate along with the batch, and are put back at every pause."""

    def __init__(self, stepper: Stepper, fuse: bool | str, state: State | None) -> None:
        self.stepper, zeros = stepper, stepper.problem.zeros
        self.engine = Engine(stepper, zeros, fuse)
        self.running = torch.ones_like(zeros, dtype=torch.bool)
        #: The host's copies: the iterations of this call, the samples that run, and the clock at
        #: which the first of those is due.
        self.count, self.left, self.next_clock = int(state is None), zeros.shape[0], 0.0
        #: What the method carries along with the point, or None until that is computed.
        self._carried: Tensors | None = None
        if state is not None:
            self.state = state
            self._renew_steps()
            return
        point, step_state, self._steps = self.engine.call(type(stepper).start)
        if stepper.problem.domain.is_split:
            point = self._exchanged({key: x.clone() for key, x in point.items()})
        self.state = State.fresh(self._unloaded(point), step_state, ~self.running)

    def position(self, displacement: Displacement | None = None) -> Position:
        state, steps = self.state, self.stepper.scheduled(self._steps, self.state.clock - 1)
        given = (
            state.point,
            self._carried or {},
            state.anchor,
            steps,
            state.step_state,
            displacement or state.displacement,
        )
        return Position(self.stepper, self.engine, state.clock, *given)

    def between_checks(self) -> Position:
        """The displacement since the last check may be too short, so the one before counts."""
        moved = self._review(self.state.point, self.state.anchor)[0]
        return self.position(Displacement(*map(torch.maximum, moved, self.state.displacement)))

    def keep_only(self, running: Tensor, count: int | None = None) -> None:
        self.running, self.state.finished = running, ~running
        self.left = int(running.sum()) if count is None else count

    def admit(self, samples: Tensor, arrived: State) -> None:
        """Takes these samples over, and begins the schedule of checks anew."""
        state = self.state
        state.step_state = chosen_fields(samples, arrived.step_state, state.step_state)
        state.displacement = chosen_fields(samples, arrived.displacement, state.displacement)
        state.history = chosen_fields(samples, arrived.history, state.history)
        state.history = state.history._replace(next_clock=arrived.history.next_clock)
        state.point = state.anchor = _chosen(samples, arrived.point, state.point)
        state.clock, state.moves, self._carried = 1, {}, None
        self.keep_only(self.running | samples)
        self._renew_steps()

    def freeze(self, samples: Tensor) -> None:
        """Between two checks: these samples stay where they are."""
        self.state.anchor = _chosen(samples, self.state.point, self.state.anchor)
        self.keep_only(self.running & ~samples)

    def advance_to_pause(
        self, until: int, checkpointed: bool, answer: Tensors | None = None
    ) -> range | None:
        """Gives the pauses of this interval, or None if the count `until` has come first."""
        state, pauses = self.state, schedule.pauses(self.state.clock, self.stepper.averages)
        pause = next(clock for clock in pauses if clock > state.clock)
        self.advance(min(pause - state.clock, until - self.count), checkpointed, answer)
        if self.left < self.running.shape[0]:
            self._put_back()
        if state.clock < pause:
            return None
        if len(pauses) > 1:
            moves = [state.moves] if state.moves else []
            state.moves = self.engine.call(_summed_moves, state.point, state.anchor, *moves)
        return pauses

    def advance(self, count: int, checkpointed: bool, answer: Tensors | None = None) -> None:
        """An `answer` is filled with the readout from before the last iteration."""
        state, stepper, steps = self.state, self.stepper, self._steps
        one_by_one = stepper.varies_steps or stepper.problem.domain.is_split
        step = Stepper.step if answer is None else Stepper.step_and_readout
        room = {} if answer is None else {ANSWER + k: x for k, x in stepper.problem.x0.items()}

        def segment(point: Tensors, clock: int, length: int) -> Tensors:
            fixed = stepper.scheduled(steps, clock - 1)
            return self._exchanged(self.engine.iterate(step, point, fixed, length))

        # The backward pass replays this, outside of the solver's call.
        @full_precision()
        def segments(point: Tensors, clock: int, length: int) -> Tensors:
            stride = 1 if one_by_one else length
            for first in range(clock, clock + length, stride):
                point = segment(point, first, stride)
            return point

        def contexts() -> tuple[AbstractContextManager[None], AbstractContextManager[None]]:
            return (
                nullcontext(),
                StatisticsKept() if stepper.problem.has_foreign_code else nullcontext(),
            )

        end = state.clock + count
        while state.clock < end:
            point = self.loaded() | {key: x.detach() for key, x in room.items()}
            if checkpointed:
                # Segments of √n iterations keep about 2√n points alive.
                length = min(end - state.clock, math.isqrt(end))
                given = point, state.clock, length
                point = checkpoint(segments, *given, use_reentrant=False, context_fn=contexts)
            else:
                length = 1 if one_by_one else count
                point = segment(point, state.clock, length)
            if answer is not None:
                answer |= {key.removeprefix(ANSWER): point.pop(key) for key in room}
            self._move(self._unloaded(point))
            state.clock += length
        self.count += count

    def begin_check(self, points_averaged: int) -> tuple[StepState, Tensors]:
        """Measures the displacement, and gives the steps for `end_check`."""
        state = self.state
        if state.moves:
            self._restart(points_averaged)
        moved, step_state, steps = self._review(state.point, state.anchor)
        if self.left < self.running.shape[0]:
            given = {"running": self.running}, moved, state.displacement
            moved = self.engine.call_minor(_if_running, *given)
        state.displacement = moved
        return step_state, steps

    def end_check(self, step_state: StepState, steps: Tensors) -> None:
        """Finished samples keep their steps, as the answer is read out with them."""
        state = self.state
        self.engine.release(state.anchor)
        state.anchor = state.point
        if not self.left:
            return
        if self.left < self.running.shape[0]:
            own = {key: step for key, step in steps.items() if step.ndim}
            given = {"running": self.running}, step_state, state.step_state, own, self._steps
            step_state, own = self.engine.call_minor(_steps_if_running, *given)
            steps = steps | own
        state.step_state = step_state
        self._renew_steps(steps)
        if self._carried and state.clock > _RENEWAL:
            self._carried = self.engine.call(Stepper.carried, self.loaded(), self._steps)

    def _restart(self, count: int) -> None:
        """Where the iteration circles around the solution, the average of its points is nearer."""
        state, residuals = self.state, []
        average = {key: x + state.moves[key] / count for key, x in state.anchor.items()}
        with torch.no_grad():
            for point in (average, state.point):
                stepped = self._exchanged(self.engine.iterate(Stepper.step, point, self._steps, 1))
                moved = self._review(stepped, point)[0]
                residuals.append(moved.primal + moved.dual)
        self._move(_chosen((residuals[0] < residuals[1]) & self.running, average, state.point))
        state.moves, self._carried = {}, None

    def _review(self, point: Tensors, anchor: Tensors) -> tuple[Displacement, StepState, Tensors]:
        given = point, anchor, self.state.step_state, self.state.displacement
        return self.engine.call(Stepper.review, *given)

    def _renew_steps(self, steps: Tensors | None = None) -> None:
        self._steps = steps or self.engine.call(type(self.stepper).steps, self.state.step_state)

    def loaded(self) -> Tensors:
        """The point with what it carries."""
        if self._carried is None and self.stepper.carries:
            self._carried = self.engine.call(Stepper.carried, self.state.point, self._steps)
        return self.state.point | (self._carried or {})

    def _unloaded(self, point: Tensors) -> Tensors:
        self.engine.release(self._carried or {})
        self._carried = {key: x for key, x in point.items() if key.startswith(CARRIED)}
        return {key: x for key, x in point.items() if key not in self._carried}

    def _move(self, point: Tensors) -> None:
        if self.state.point is not self.state.anchor:
            self.engine.release(self.state.point)
        self.state.point = point

    def _exchanged(self, point: Tensors) -> Tensors:
        if (domain := self.stepper.problem.domain).is_split:
            domain.exchange(self.stepper.method.layout(point))
        return point

    def _put_back(self) -> None:
        state = self.state
        if self.stepper.method.backtracking:
            # Their answer rests on what they carry.
            self._carried = None
        if self.engine.obstacle or torch.is_grad_enabled():
            state.point = _chosen(state.finished, state.anchor, state.point)
            return
        # Kernels have just written this point, and a second one would take memory.
        # Unlike `nonzero`, sorting does not wait for the device.
        samples = state.finished.int().argsort()[self.left :]
        for key, x in state.point.items():
            x.index_copy_(0, samples, state.anchor[key].index_select(0, samples))


def _chosen(samples: Tensor, theirs: Tensors, others: Tensors) -> Tensors:
    return {key: chosen(samples, theirs[key], x) for key, x in others.items()}


def _if_running(stepper: Stepper, flags: Tensors, new: Fields, old: Fields) -> Fields:
    return chosen_fields(flags["running"], new, old)


def _steps_if_running(
    stepper: Stepper, flags: Tensors, new: StepState, old: StepState, steps: Tensors, kept: Tensors
) -> tuple[StepState, Tensors]:
    return _if_running(stepper, flags, new, old), _chosen(~flags["running"], kept, steps)


def _summed_moves(stepper: Stepper, point: Tensors, anchor: Tensors, *moves: Tensors) -> Tensors:
    """Sums of differences lose no digits to the size of the point."""
    return {key: sum((m[key] for m in moves), x - anchor[key]) for key, x in point.items()}
