"""The loop that the first-order methods share: iterate, check, adapt, report."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpd._precision import full_precision
from torchpd._tensors import per_sample
from torchpd.fusion import Engine
from torchpd.solvers.iteration.state import State
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.solution import Status
from torchpd.solvers.stopping import checks, schedule
from torchpd.solvers.stopping.referee import Referee


class Diversion(NamedTuple):
    """How samples get to another run."""

    #: Without waiting for the device: the samples that may want to go, if there can be any.
    candidates: Callable[[Run], Tensor | None]
    #: It gets the samples that have stalled, and gives those that another run takes over.
    divert: Callable[[Run, Tensor | None], Tensor | None]


class Run:
    """One method on the whole batch. Finished samples iterate along, and are put back at checks."""

    def __init__(
        self, method: Method, engine: Engine, referee: Referee, state: State | None
    ) -> None:
        self.method, self.engine, self.referee, self.tol = method, engine, referee, referee.aim
        zeros = method.problem.zeros
        self.codes = torch.full_like(zeros, Status.RUNNING.code, dtype=torch.long)
        self.iterations = torch.zeros_like(self.codes)
        self.running = zeros == 0
        # The host's copies: how many samples run, and how many checks all of them skip.
        self._left, self._rest = len(zeros), 0
        if state is not None:
            state.memory = {**checks.blank_records(zeros), **state.memory}
            self.state, self.count = state, 0
            self._renew_steps()
            return
        # The start already holds the dual half of the first iteration.
        point, memory, self._steps = engine.call(_start)
        if method.problem.domain.is_split:
            point = self._exchanged({key: x.clone() for key, x in point.items()})
        memory = {**checks.blank_records(zeros), **memory}
        self.state, self.count = State(point, point, memory, 1, ~self.running), 1

    @property
    def any_finished(self) -> bool:
        return self._left < len(self.running)

    @property
    def all_finished(self) -> bool:
        return self._left == 0

    def resume(self, own: Tensor) -> None:
        """Of its `own` samples, those that were solved stay so unless their energy has changed."""
        state = self.state
        was_over = bool(state.finished.all())
        if self.tol is not None and (state.finished & own).any():
            solved, state.memory = self.referee.recheck(self, state.finished & own)
            self.finish(solved, Status.CONVERGED.code)
            own = own & ~solved
        self._keep_only(own)
        if was_over and self.tol is not None and not self.all_finished:
            state.clock, state.drift = 1, {}

    def admit(self, samples: Tensor, point: Tensors, memory: Tensors) -> None:
        """Takes these samples over, and begins the schedule of checks anew."""
        state, records = self.state, checks.blank_records(self.method.problem.zeros)
        arrived = {**memory, **records, "largest": memory["largest"]}
        state.memory = {
            key: torch.where(samples, arrived[key], x) if key in arrived else x
            for key, x in state.memory.items()
        }
        state.point = state.anchor = _chosen(samples, point, state.point)
        state.clock, state.drift, self._rest = 1, {}, 0
        self._keep_only(self.running | samples)
        self._renew_steps()

    def iterate(
        self, until: int, checkpointed: bool, on_check: Callable[[], bool] | None, others: Diversion
    ) -> bool:
        """Up to this count. `on_check` may stop the run by returning True, which is passed on."""
        state = self.state
        needs_checks = self.tol is not None or self.method.adapts
        if not (needs_checks or on_check or checkpointed):
            self._advance(until - self.count, False)
        while self.count < until and not self.all_finished:
            stops = schedule.stops(state.clock, self.method.averages)
            stop = next(clock for clock in stops if clock > state.clock)
            self._advance(min(stop - state.clock, until - self.count), checkpointed)
            if self.any_finished:
                self._put_back()
            if state.clock < stop:
                break
            if len(stops) > 1:
                drift = [state.drift] if state.drift else []
                state.drift = self.engine.call(_drifted, state.point, state.anchor, *drift)
            if stop == stops[-1] and needs_checks:
                self._check(len(stops), others)
            if on_check and (stop == stops[-1] or schedule.is_long(stops)) and on_check():
                return True
        return False

    def close(self, samples: Tensor, is_last: bool) -> None:
        """Ends those of the samples that are still running, as their iterations are used up."""
        state = self.state
        may_judge = self.tol is not None and self.count and not self.all_finished
        if may_judge and (samples := samples & self.running).any():
            memory = self.between_checks()
            kept = {k: torch.where(samples, x, state.memory.get(k, x)) for k, x in memory.items()}
            verdict, state.memory = self.referee.verdict(self, kept, samples)
            self._settle(verdict, final=samples)
            state.anchor = _chosen(state.finished, state.point, state.anchor)
        samples = samples & self.running
        self.finish(samples, (Status.FIXED_COUNT if self.tol is None else Status.MAX_ITER).code)
        if not is_last:
            state.anchor = _chosen(samples, state.point, state.anchor)
            self._keep_only(self.running & ~samples)

    def finish(self, samples: Tensor, code: Tensor | int) -> None:
        self.codes = torch.where(samples, code, self.codes)
        self.iterations = torch.where(samples, self.count, self.iterations)

    def steps(self) -> Tensors:
        return self.method.scheduled(self._steps, self.state.clock - 1)

    def readout(self) -> Tensors:
        return self.engine.call(type(self.method).readout, self.state.point, self.steps())

    def between_checks(self) -> Tensors:
        """The memory. The way since the last check may be too short, so the one before counts."""
        before, travel = self.state.memory, self._review(self.state.point, self.state.anchor)[0]
        return before | {key: torch.maximum(x, before.get(key, x)) for key, x in travel.items()}

    def _advance(self, count: int, checkpointed: bool) -> None:
        state, method, steps = self.state, self.method, self._steps
        one_by_one = method.varies_steps or method.problem.domain.is_split

        def segment(point: Tensors, clock: int, length: int) -> Tensors:
            fixed = method.scheduled(steps, clock - 1)
            return self._exchanged(self.engine.iterate(type(method).step, point, fixed, length))

        # The backward pass replays this, outside of the solver's call.
        @full_precision()
        def segments(point: Tensors, clock: int, length: int) -> Tensors:
            stride = 1 if one_by_one else length
            for first in range(clock, clock + length, stride):
                point = segment(point, first, stride)
            return point

        end = state.clock + count
        while state.clock < end:
            if checkpointed:
                # Segments of √n iterations keep about 2√n points alive.
                length = min(end - state.clock, math.isqrt(end))
                self._move(
                    checkpoint(segments, state.point, state.clock, length, use_reentrant=False)
                )
            else:
                length = 1 if one_by_one else count
                self._move(segment(state.point, state.clock, length))
            state.clock += length
        self.count += count

    def _move(self, point: Tensors) -> None:
        if self.state.point is not self.state.anchor:
            self.engine.release(self.state.point)
        self.state.point = point

    def _exchanged(self, point: Tensors) -> Tensors:
        domain = self.method.problem.domain
        if domain.is_split:
            domain.exchange(self.method.layout(point))
        return point

    def _check(self, samples_of_mean: int, others: Diversion) -> None:
        state, verdict = self.state, Tensors()
        if state.drift:
            self._restart(samples_of_mean)
        travel, adapted, steps = self._review(state.point, state.anchor)
        state.memory = {**state.memory, **self._unless_finished(travel, state.memory)}
        if self.tol is not None:
            state.memory["rest"], self._rest = state.memory["rest"] - 1, self._rest - 1
            if self._rest < 0:
                due = (state.memory["rest"] < 0) & self.running
                verdict, state.memory = self.referee.verdict(self, state.memory, due)
        news, stalled = self._news(verdict, others.candidates(self)), None
        if news.get("doubtful") or (news.get("solved") and self.referee.narrows(self)):
            stalled = self._settle(verdict, final=None)
        elif solved := news.get("solved"):
            self.finish(verdict["solved"], Status.CONVERGED.code)
            self._keep_only(self.running & ~verdict["solved"], self._left - solved)
        if (stalled is not None or news.get("restless")) and not self.all_finished:
            self._let_go(stalled, others.divert(self, stalled))
        self.engine.release(state.anchor)
        state.anchor = state.point
        state.memory = {**state.memory, **self._unless_finished(adapted, state.memory)}
        if self.all_finished:
            return
        if self.any_finished:
            own = {key: step for key, step in steps.items() if step.ndim}
            steps = steps | _chosen(state.finished, self._steps, own)
        self._renew_steps(steps)

    def _news(self, verdict: Tensors, restless: Tensor | None) -> dict[str, int]:
        """Counts of samples. Unless one is doubtful or restless, a check waits only here."""
        figures = {key: verdict[key].sum() for key in ("solved", "doubtful") if verdict}
        if verdict:
            rests = torch.where(self.running, self.state.memory["rest"], schedule.MOST_RESTS)
            figures["rest"] = rests.amin().long()
        if restless is not None:
            figures["restless"] = (restless & self.running).sum()
        if not figures:
            return {}
        news = dict(zip(figures, torch.stack(list(figures.values())).tolist(), strict=True))
        self._rest = news.get("rest", self._rest)
        return news

    def _let_go(self, stalled: Tensor | None, leaving: Tensor | None) -> None:
        if stalled is not None:
            self.finish(stalled, self.referee.after_stalling(self.state.memory["error"]))
        if leaving is not None:
            self.finish(leaving, Status.RUNNING.code)
        for ended in (x for x in (stalled, leaving) if x is not None):
            self._keep_only(self.running & ~ended)

    def _review(self, point: Tensors, anchor: Tensors) -> tuple[Tensors, Tensors, Tensors]:
        lasting = self._entries(checks.LASTING + (checks.PACING if self.tol else ()))
        return self.engine.call(checks.review, point, anchor, lasting)

    def _entries(self, keys: tuple[str, ...]) -> Tensors:
        return {key: self.state.memory[key] for key in keys if key in self.state.memory}

    def _restart(self, count: int) -> None:
        """Where the iteration circles around the solution, the mean of its points is nearer."""
        state, method = self.state, self.method
        mean = {key: x + state.drift[key] / count for key, x in state.anchor.items()}
        with torch.no_grad():
            unrest = []
            for point in (mean, state.point):
                stepped = self._exchanged(
                    self.engine.iterate(type(method).step, point, self._steps, 1)
                )
                unrest.append(method.unrest(state.memory | self._review(stepped, point)[0]))
        self._move(_chosen((unrest[0] < unrest[1]) & self.running, mean, state.point))
        state.drift = {}

    def _settle(self, verdict: Tensors, final: Tensor | None) -> Tensor | None:
        """Ends the samples that are decided, and gives those that have stalled, if any."""
        self.state.memory, codes, stalled = self.referee.settle(self, verdict, final)
        self.finish(ended := codes != Status.RUNNING.code, codes)
        self._keep_only(self.running & ~ended)
        return stalled

    def _renew_steps(self, steps: Tensors | None = None) -> None:
        memory = self._entries(checks.LASTING)
        steps = steps or self.engine.call(type(self.method).steps, memory)
        self._steps = steps | self.method.metrics(memory)

    def _keep_only(self, running: Tensor, count: int | None = None) -> None:
        self.running, self.state.finished = running, ~running
        self._left = int(running.sum()) if count is None else count

    def _put_back(self) -> None:
        state = self.state
        if self.engine.obstacle or torch.is_grad_enabled():
            state.point = _chosen(state.finished, state.anchor, state.point)
            return
        # Kernels have just written this point, and a second one would take memory.
        # Unlike `nonzero`, sorting does not wait for the device.
        samples = state.finished.int().argsort()[self._left :]
        for key, x in state.point.items():
            x.index_copy_(0, samples, state.anchor[key].index_select(0, samples))

    def _unless_finished(self, new: Tensors, old: Tensors) -> Tensors:
        """For entries of the memory, whose last axis is the batch."""
        if not self.any_finished:
            return new
        return {key: torch.where(self.state.finished, old.get(key, x), x) for key, x in new.items()}


def _start(method: Method) -> tuple[Tensors, Tensors, Tensors]:
    point, memory = method.start()
    return point, memory, method.steps(memory)


def _chosen(samples: Tensor, theirs: Tensors, others: Tensors) -> Tensors:
    return {key: torch.where(per_sample(samples, x), theirs[key], x) for key, x in others.items()}


def _drifted(method: Method, point: Tensors, anchor: Tensors, *drift: Tensors) -> Tensors:
    """Sums of differences lose no digits to the size of the point."""
    return {key: sum((d[key] for d in drift), x - anchor[key]) for key, x in point.items()}
