"""What the host has to know of a check. It comes in one table, so a GPU is waited for once."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch

from torchpd._tensors import read
from torchpd.solvers.driver.run import Run
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.steps import schedule
from torchpd.solvers.steps.phases import Wish
from torchpd.solvers.steps.stepper import Stepper
from torchpd.solvers.termination.verdict import Verdict


class Tally(NamedTuple):
    #: Numbers of samples.
    converged: int
    doubtful: int
    #: Whether any would rather go on in another phase.
    wishing: bool
    #: The clock of the check at which the first running sample is due again.
    next_clock: float


def tally(run: Run, verdict: Verdict | None, wishes: list[Wish]) -> Tally:
    flags = {"converged": verdict.converged, "doubtful": verdict.doubtful} if verdict else {}
    flags |= {f"wish/{k}": wish.samples for k, wish in enumerate(wishes)}
    given = {"running": run.running, "next_clock": run.state.history.next_clock}
    counted = functools.partial(_counted, tuple(flags), run.state.clock, run.stepper.averages)
    return read(run.engine.call_minor(_table, flags, given)["table"], counted)


def _counted(names: tuple[str, ...], clock: int, averages: bool, table: list[list[float]]) -> Tally:
    clocks, *rows = table
    counts = {name: int(sum(row)) for name, row in zip(names, rows, strict=True)}
    converged, doubtful = counts.pop("converged", 0), counts.pop("doubtful", 0)
    next_check = schedule.next_check(clock, min(clocks), averages)
    return Tally(converged, doubtful, any(counts.values()), next_check)


def _table(stepper: Stepper, flags: Tensors, given: Tensors) -> Tensors:
    clocks = torch.where(given["running"], given["next_clock"], torch.inf)
    return {"table": torch.stack([clocks, *(x.to(clocks.dtype) for x in flags.values())])}
