"""A solve as a relay: samples that one method solves too slowly are handed on to the next.

The legs run one after another, each on the whole batch. A sample waits where it was handed on
until its leg is over, so its answer does not depend on its neighbours.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import per_sample
from torchpd.fusion import Engine
from torchpd.solvers.iteration.loop import Diversion, Run
from torchpd.solvers.iteration.state import State, header, require_match
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.routes.base import LEGS, Routes
from torchpd.solvers.solution import Status
from torchpd.solvers.stopping.referee import Referee
from torchpd.solvers.stopping.rounding import with_precision


class Relay:
    def __init__(
        self, routes: Routes, referee: Referee, fuse: bool | str, saved: dict[str, Any] | None
    ) -> None:
        self.routes, self.referee, self._fuse = routes, referee, fuse
        self.problem = routes.first.problem
        self.runs: dict[int, Run] = {}
        none = torch.zeros_like(self.problem.zeros, dtype=torch.long)
        #: Per sample: its leg, its next one, and its iterations in the earlier ones.
        self.place = self.bound_for = self._spent = none
        self._is_relay, self._has_diverted = saved is None or "relay" in saved, False
        if saved is None:
            self._open(0, None)
            return
        require_match(saved, routes.first)
        legs = {0: saved, **saved.get("relay", {}).get("legs", {})}
        if self._is_relay:
            keys = ("place", "bound_for")
            self.place, self.bound_for = (saved["relay"][key].to(none.device) for key in keys)
            self._has_diverted = saved["relay"]["has_diverted"]
        for leg, state in legs.items():
            run = self._open(leg, State.load(state, routes.require(leg).problem.zeros))
            if referee.tol is not None or self._has_diverted:
                run.resume((self.place == leg) & (self.bound_for == leg))

    def iterate(
        self, max_iter: int, checkpointed: bool, on_check: Callable[[], bool] | None
    ) -> None:
        """Run to the end. `on_check` may stop the solve by returning True."""
        for leg in LEGS:
            if leg and not self._has_diverted:
                return
            if leg:
                self._hand_over(leg)
            if (run := self.runs.get(leg)) is None:
                continue
            left = max_iter - self._spent
            deadlines = sorted(set(left[run.running].tolist())) if leg else [max_iter]
            for deadline in deadlines:
                if run.iterate(deadline, checkpointed, on_check, self._diversion(leg)):
                    return self._stop()
                run.close(left == deadline, is_last=deadline == deadlines[-1])
            run.engine.forget()

    def rehearse(self, count: int) -> dict[int, Run]:
        """Runs only the first leg, and gives the runs that take over from it."""
        self.runs[0].iterate(count, False, None, self._diversion(0))
        for leg in LEGS[1:]:
            self._hand_over(leg)
        return {leg: run for leg, run in self.runs.items() if leg}

    def gather(
        self,
        found: Callable[[Run], Tensors],
        place: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensors:
        """Each sample's entries from the run in which it lies, in the precision of the answer."""
        place, whole = self.place if place is None else place, Tensors()
        for leg, run in self.runs.items():
            if self._has_diverted and not (place == leg).any():
                continue
            for key, x in found(run).items():
                if x.is_floating_point() or x.is_complex():
                    x = with_precision(x, dtype or self.problem.zeros.dtype)
                if key in whole:
                    x = torch.where(per_sample(place == leg, x), x, whole[key])
                whole[key] = x
        return whole

    def progress(self) -> Tensors:
        """Per sample, its status as `codes`, its `iterations` and its last `error`."""

        def of(run: Run) -> Tensors:
            is_open = run.running & (run.codes == Status.RUNNING.code)
            counts = torch.where(is_open, run.count, run.iterations) + self._spent
            return {"codes": run.codes, "iterations": counts, "error": run.state.memory["error"]}

        return self.gather(of)

    def save(self, copy: bool) -> dict[str, Any]:
        legs = {leg: run.state.save(copy) for leg, run in self.runs.items()}
        saved = header(self.routes.first) | legs.pop(0)
        places = {"place": self.place, "bound_for": self.bound_for}
        relay = {**places, "has_diverted": self._has_diverted, "legs": legs}
        return saved | {"relay": relay} if self._is_relay else saved

    def _open(self, leg: int, state: State | None) -> Run:
        method = self.routes.require(leg)
        engine = Engine(method, method.problem.zeros, self._fuse)
        self.runs[leg] = Run(method, engine, self.referee, state)
        return self.runs[leg]

    def _diversion(self, leg: int) -> Diversion:
        def candidates(run: Run) -> Tensor | None:
            return self.routes.candidates(leg, run) if self._is_relay else None

        return Diversion(candidates, partial(self._divert, leg))

    def _divert(self, leg: int, run: Run, stalled: Tensor | None) -> Tensor | None:
        legs = self.routes.next_legs(leg, run, stalled) if self._is_relay else None
        if legs is None or not (leaving := run.running & (legs != leg)).any():
            return None
        self.bound_for, self._has_diverted = torch.where(leaving, legs, self.bound_for), True
        return leaving

    def _hand_over(self, leg: int) -> None:
        for source in [k for k in self.runs if k < leg]:
            if not (samples := (self.bound_for == leg) & (self.place == source)).any():
                continue
            method, before = self.routes.require(leg), self.runs[source]
            dtype, state = method.problem.zeros.dtype, before.state
            point, memory = method.adopt(*_converted((state.point, state.memory), dtype))
            memory = {k: memory[k] for k in ("omega", "curvature", "largest") if k in memory}
            if leg not in self.runs:
                self._open(leg, State(point, point, memory, 1, ~samples)).running = samples
            self.runs[leg].admit(samples, point, memory)
            self.place = torch.where(samples, leg, self.place)
            self._spent = torch.where(samples, self._spent + before.iterations, self._spent)

    def _stop(self) -> None:
        for leg, run in self.runs.items():
            is_open = (self.place == leg) & (run.codes == Status.RUNNING.code)
            run.finish(is_open & run.running, Status.RUNNING.code)
            run.codes = torch.where(is_open, Status.STOPPED.code, run.codes)


def _converted(dicts: Iterable[Tensors], dtype: torch.dtype) -> list[Tensors]:
    return [{key: with_precision(x, dtype) for key, x in part.items()} for part in dicts]
