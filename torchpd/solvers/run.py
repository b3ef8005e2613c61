"""The loop that both first-order methods share: iterate, check, adapt, report."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpd._tensors import per_sample
from torchpd.solvers import stopping
from torchpd.solvers.executor import Executor
from torchpd.solvers.method import Method, Tensors
from torchpd.solvers.solution import Status
from torchpd.solvers.state import State


class Run:
    """One solve. Finished samples iterate along, and are put back at every check."""

    def __init__(
        self, method: Method, executor: Executor, tol: float | None, saved: dict[str, Any] | None
    ) -> None:
        self.method, self.executor, self.tol = method, executor, tol
        zeros = method.problem.zeros
        self.codes = torch.full_like(zeros, Status.RUNNING.code, dtype=torch.long)
        self.iterations, self.residual = torch.zeros_like(self.codes), zeros + torch.inf
        self.any_finished = self.all_finished = False
        if saved is None:
            # The start already holds the dual half of the first iteration.
            anchor, memory = executor.start()
            point, memory = executor.own(anchor), {**memory, "largest": zeros, "rest": zeros}
            executor.exchange(point)
            self.state, self.count = State(point, anchor, memory, 1, zeros > 0), 1
            return
        self.state, self.count = State.load(saved, method), 0
        self.state.point = executor.own(self.state.point)
        if tol is not None and self.state.finished.any():
            self._recheck_finished()

    def iterate(self, max_iter: int, checkpointed: bool, on_check: Callable[[], bool]) -> None:
        """Run to the end. `on_check` may stop the run by returning True."""
        state, last = self.state, Status.FIXED_COUNT if self.tol is None else Status.MAX_ITER
        while self.count < max_iter and not self.all_finished:
            check = stopping.next_check(state.clock)
            count = min(check - state.clock, max_iter - self.count)
            self.executor.expect(max_iter - self.count if self.tol is None else count)
            self._advance(count, checkpointed)
            if self.any_finished:
                state.point = self._unless_finished(state.point, state.anchor)
            if state.clock == check:
                self._check()
                if on_check():
                    last = Status.STOPPED
                    break
        else:
            if self.tol is not None and not self.all_finished:
                memory = self._between_checks()
                self._judge(dict(memory), self.codes == Status.RUNNING.code)
                state.memory = memory
                state.anchor = self._unless_finished(state.anchor, state.point)
        self._finish(self.codes == Status.RUNNING.code, last.code)

    def steps(self) -> Tensors:
        return self.method.steps(self.state.memory, self.state.clock - 1)

    def error(self, memory: Tensors | None = None) -> tuple[Tensor, Tensors]:
        """The estimated relative error per sample, and the sums behind it."""
        with torch.no_grad():
            memory = self._between_checks() if memory is None else memory
            sums = self.executor.call("measure", self.state.point, self.steps())
            sums = stopping.combined(self.method, sums)
            size = sums["size"].nan_to_num(0.0, 0.0)
            memory["largest"] = torch.maximum(memory["largest"], size)
            return stopping.relative_error(self.method, sums, memory), sums

    def _advance(self, count: int, checkpointed: bool) -> None:
        state, method, memory = self.state, self.method, self.state.memory
        # A checkpoint has to replay what ran, even if the solve starts compiling later.
        executor = copy.copy(self.executor) if checkpointed else self.executor

        def segment(point: Tensors, clock: int, length: int) -> Tensors:
            stride = 1 if method.varies_steps else length
            for first in range(clock, clock + length, stride):
                point = executor.advance(point, method.steps(memory, first - 1), stride)
            return point

        end = state.clock + count
        while state.clock < end:
            # Segments of √n iterations keep about 2√n points alive.
            length = end - state.clock
            if checkpointed:
                length = min(length, math.isqrt(end))
                state.point = checkpoint(
                    segment, state.point, state.clock, length, use_reentrant=False
                )
            else:
                state.point = segment(state.point, state.clock, length)
            state.clock += length
        self.count += count

    def _check(self) -> None:
        state = self.state
        if self.tol is None and not self.method.adapts:
            return
        memory = self._surveyed()
        # Freed first, so that measuring can use its memory.
        state.anchor = {}
        if self.tol is not None:
            memory["rest"] = memory["rest"] - 1
            if (due := (memory["rest"] < 0) & (self.codes == Status.RUNNING.code)).any():
                self._judge(memory, due)
        state.memory = self._unless_finished(self.method.adapt(memory), memory, batch_last=True)
        state.anchor = state.point if self.all_finished else self.executor.own(state.point)

    def _surveyed(self) -> Tensors:
        """The memory with the way since the last check."""
        state, domain = self.state, self.method.problem.domain
        travel = self.executor.call("travel", state.point, state.anchor)
        travel = {key: domain.combine_sum(value) for key, value in travel.items()}
        if self.any_finished:
            travel = self._unless_finished(travel, state.memory, batch_last=True)
        return {**state.memory, **travel}

    def _between_checks(self) -> Tensors:
        """The way since the last check may be too short to go by, so the one before counts too."""
        before = self.state.memory
        return {key: torch.maximum(x, before.get(key, x)) for key, x in self._surveyed().items()}

    def _judge(self, memory: Tensors, due: Tensor) -> None:
        assert self.tol is not None
        largest = memory["largest"]
        error, sums = self.error(memory)
        memory["largest"] = torch.where(due, memory["largest"], largest)
        memory["rest"] = torch.where(due, stopping.checks_to_skip(error, self.tol), memory["rest"])
        self.residual = torch.where(due, error, self.residual)
        broken = due & ~sums["push"].isfinite()
        self._finish(due & ~broken & (error <= self.tol), Status.CONVERGED.code)
        if broken.any():
            self._finish(broken, self.breakdown())
        self._note_finished()

    def breakdown(self) -> Tensor:
        """Per sample, the status that explains values that are not finite."""
        with torch.no_grad():
            bad_data = self.method.problem.has_bad_data()
        return torch.where(bad_data, Status.BAD_DATA.code, Status.DIVERGED.code)

    def _recheck_finished(self) -> None:
        """Samples that were solved stay so, unless the weights or the data have changed."""
        assert self.tol is not None
        state, was_over = self.state, bool(self.state.finished.all())
        self.residual, _ = self.error(dict(state.memory))
        self._finish(state.finished & (self.residual <= self.tol), Status.CONVERGED.code)
        self._note_finished()
        if was_over and not self.all_finished:
            state.clock = 1

    def _finish(self, samples: Tensor, code: Tensor | int) -> None:
        self.codes = torch.where(samples, code, self.codes)
        self.iterations = torch.where(samples, self.count, self.iterations)

    def _note_finished(self) -> None:
        self.state.finished = self.codes != Status.RUNNING.code
        count = int(self.state.finished.sum())
        self.any_finished, self.all_finished = count > 0, count == len(self.codes)

    def _unless_finished(self, new: Tensors, old: Tensors, batch_last: bool = False) -> Tensors:
        if not self.any_finished:
            return new
        finished = self.state.finished
        return {
            key: torch.where(finished if batch_last else per_sample(finished, x), old[key], x)
            for key, x in new.items()
        }
