"""The loop that both first-order methods share: iterate, check, adapt, report."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpd._tensors import per_sample
from torchpd.fusion import Engine
from torchpd.solvers.iteration.method import Method, Tensors
from torchpd.solvers.iteration.state import State
from torchpd.solvers.solution import Status
from torchpd.solvers.stopping import checks
from torchpd.solvers.stopping.schedule import next_check


class Run:
    """One solve. Finished samples iterate along, and are put back at every check."""

    def __init__(
        self, method: Method, engine: Engine, tol: float | None, saved: dict[str, Any] | None
    ) -> None:
        self.method, self.engine, self.tol = method, engine, tol
        zeros = method.problem.zeros
        self.codes = torch.full_like(zeros, Status.RUNNING.code, dtype=torch.long)
        self.iterations, self.residual = torch.zeros_like(self.codes), zeros + torch.inf
        self.running, self.any_finished, self.all_finished = zeros == 0, False, False
        if saved is None:
            # The start already holds the dual half of the first iteration.
            point, memory, self._steps = engine.call(_start)
            if method.problem.domain.is_split:
                point = self._exchanged({key: x.clone() for key, x in point.items()})
            memory = {**memory, "largest": zeros, "rest": zeros}
            self.state, self.count = State(point, point, memory, 1, ~self.running), 1
            return
        self.state, self.count = State.load(saved, method), 0
        self._steps = engine.call(type(method).steps, self.state.memory)
        if tol is not None and self.state.finished.any():
            self._recheck_finished()

    def iterate(
        self, max_iter: int, checkpointed: bool, on_check: Callable[[], bool] | None
    ) -> None:
        """Run to the end. `on_check` may stop the run by returning True."""
        state, last = self.state, Status.FIXED_COUNT if self.tol is None else Status.MAX_ITER
        needs_checks = self.tol is not None or self.method.adapts
        if not (needs_checks or on_check or checkpointed):
            self._advance(max_iter - self.count, False)
        while self.count < max_iter and not self.all_finished:
            check = next_check(state.clock)
            self._advance(min(check - state.clock, max_iter - self.count), checkpointed)
            if self.any_finished:
                self._put_back()
            if state.clock == check:
                if needs_checks:
                    self._check()
                if on_check and on_check():
                    last = Status.STOPPED
                    break
        else:
            if self.tol is not None and not self.all_finished:
                memory = self._between_checks()
                self._judge(dict(memory), self.running)
                state.memory = memory
                state.anchor = _chosen(state.finished, state.point, state.anchor)
        self._finish(self.running, last.code)

    def steps(self) -> Tensors:
        return self.method.scheduled(self._steps, self.state.clock - 1)

    def readout(self) -> Tensors:
        return self.engine.call(type(self.method).readout, self.state.point, self.steps())

    def verdict(self, memory: Tensors | None = None, due: Tensor | None = None) -> Tensors:
        """See `checks.judge`."""
        with torch.no_grad():
            memory = self._between_checks() if memory is None else memory
            terms = {
                "due": torch.ones_like(self.running) if due is None else due,
                "residual": self.residual,
                "tol": self.residual.new_full((), self.tol or math.inf),
            }
            return self.engine.call(checks.judge, self.state.point, self.steps(), memory, terms)

    def breakdown(self) -> Tensor:
        """Per sample, the status that explains values that are not finite."""
        with torch.no_grad():
            bad_data = self.method.problem.has_bad_data()
        return torch.where(bad_data, Status.BAD_DATA.code, Status.DIVERGED.code)

    def _advance(self, count: int, checkpointed: bool) -> None:
        state, method, steps = self.state, self.method, self._steps
        one_by_one = method.varies_steps or method.problem.domain.is_split

        def segment(point: Tensors, clock: int, length: int) -> Tensors:
            fixed = method.scheduled(steps, clock - 1)
            return self._exchanged(self.engine.iterate(type(method).step, point, fixed, length))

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

    def _check(self) -> None:
        state = self.state
        memory, adapted, steps = self._review()
        self.engine.release(state.anchor)
        state.anchor = state.point
        if self.tol is not None:
            memory["rest"] = memory["rest"] - 1
            if (due := (memory["rest"] < 0) & self.running).any():
                self._judge(memory, due)
        state.memory = {**memory, **self._unless_finished(adapted, memory)}
        if self.any_finished:
            steps = self.engine.call(type(self.method).steps, state.memory)
        self._steps = steps

    def _review(self) -> tuple[Tensors, Tensors, Tensors]:
        """The memory with the way since the last check; what adapts to that; the new steps."""
        state = self.state
        lasting = {key: x for key, x in state.memory.items() if key in checks.LASTING}
        travel, adapted, steps = self.engine.call(checks.review, state.point, state.anchor, lasting)
        return {**state.memory, **self._unless_finished(travel, state.memory)}, adapted, steps

    def _between_checks(self) -> Tensors:
        """The way since the last check may be too short to go by, so the one before counts too."""
        before = self.state.memory
        return {key: torch.maximum(x, before.get(key, x)) for key, x in self._review()[0].items()}

    def _judge(self, memory: Tensors, due: Tensor) -> None:
        verdict = self.verdict(memory, due)
        memory.update(largest=verdict["largest"], rest=verdict["rest"])
        self.residual = verdict["residual"]
        if verdict["ended"].any():
            self._finish(verdict["ended"], Status.CONVERGED.code)
            if verdict["broken"].any():
                self._finish(verdict["broken"], self.breakdown())
            self._note_finished(verdict["ended"])

    def _recheck_finished(self) -> None:
        """Samples that were solved stay so, unless the weights or the data have changed."""
        assert self.tol is not None
        state, was_over = self.state, bool(self.state.finished.all())
        self.residual = self.verdict(state.memory)["residual"]
        self._finish(solved := state.finished & (self.residual <= self.tol), Status.CONVERGED.code)
        self._note_finished(solved)
        if was_over and not self.all_finished:
            state.clock = 1

    def _finish(self, samples: Tensor, code: Tensor | int) -> None:
        self.codes = torch.where(samples, code, self.codes)
        self.iterations = torch.where(samples, self.count, self.iterations)

    def _note_finished(self, samples: Tensor) -> None:
        self.running = self.running & ~samples
        self.state.finished, count = ~self.running, int(self.running.sum())
        self.any_finished, self.all_finished = count < len(self.running), count == 0

    def _put_back(self) -> None:
        state = self.state
        if self.engine.obstacle or torch.is_grad_enabled():
            state.point = _chosen(state.finished, state.anchor, state.point)
            return
        # Kernels have just written this point, and a second one would take memory.
        samples = state.finished.nonzero()[:, 0]
        for key, x in state.point.items():
            x.index_copy_(0, samples, state.anchor[key].index_select(0, samples))

    def _unless_finished(self, new: Tensors, old: Tensors) -> Tensors:
        """For entries of the memory, whose last axis is the batch."""
        if not self.any_finished:
            return new
        return {key: torch.where(self.state.finished, old[key], x) for key, x in new.items()}


def _start(method: Method) -> tuple[Tensors, Tensors, Tensors]:
    point, memory = method.start()
    return point, memory, method.steps(memory)


def _chosen(samples: Tensor, theirs: Tensors, others: Tensors) -> Tensors:
    return {key: torch.where(per_sample(samples, x), theirs[key], x) for key, x in others.items()}
