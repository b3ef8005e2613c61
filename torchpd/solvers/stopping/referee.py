"""Turns the verdict of a check into statuses."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.solution import Status
from torchpd.solvers.stopping import checks, gap, report, rounding, schedule

if TYPE_CHECKING:
    from torchpd.solvers.iteration.loop import Run


class Referee:
    """`dtype` is the precision of the answer, which may be lower than that of the run.

    A run goes on to `aim`, if that is given, but has kept its promise at `tol`.
    """

    def __init__(self, tol: float | None, dtype: torch.dtype, aim: float | None = None) -> None:
        self.tol, self.dtype, self.aim = tol, dtype, aim or tol

    def verdict(self, run: Run, memory: Tensors, due: Tensor) -> tuple[Tensors, Tensors]:
        """See `checks.judge`. It gives the whole memory."""
        clock, averages = run.state.clock, run.method.averages
        numbers = {
            "interval": schedule.interval(clock, averages),
            "stretch": schedule.stretch(clock, averages),
            "rests": schedule.rests(clock),
            "tol": self.aim or math.inf,
            "resolution": rounding.resolution(self.dtype),
        }
        terms = {key: memory["error"].new_full((), x) for key, x in numbers.items()} | {"due": due}
        with torch.no_grad():
            given = dict(sorted(memory.items()))
            verdict, records = run.engine.call(
                checks.judge, run.state.point, run.steps(), given, terms
            )
        return verdict, memory | records

    def narrows(self, run: Run) -> bool:
        """Whether the answer is rounded, which may spoil it."""
        return run.method.problem.zeros.dtype != self.dtype

    def settle(
        self, run: Run, verdict: Tensors, final: Tensor | None
    ) -> tuple[Tensors, Tensor, Tensor | None]:
        """The new memory, the new codes, and the stalled samples if there are any.

        `final` marks the samples whose iterations are used up, when this is their last check.
        """
        assert self.tol is not None and self.aim is not None
        memory = dict(run.state.memory)
        if final is not None:
            if self.aim != self.tol:
                # On the way from `tol` to `aim`, there are checks at which no estimate is had.
                is_blind = final & memory["error"].isinf()
                memory["error"] = torch.where(is_blind, memory["least"], memory["error"])
            verdict["solved"] = final & (memory["error"] <= self.tol)
        # Where the estimate is in doubt or at its end, the duality gap may still be a proof.
        is_last = (verdict["stalled"] if final is None else final) & ~verdict["solved"]
        if (doubted := verdict["likely"] | is_last).any():
            bound = self._relative_gap(run, repairs=bool(is_last.any()))
            proved = doubted & (bound <= (self.aim if final is None else self.tol))
            verdict["solved"] = verdict["solved"] | proved
            memory["error"] = torch.where(proved, memory["error"].fmin(bound), memory["error"])
        problem, solved, broken = run.method.problem, verdict["solved"], verdict["broken"]
        codes = torch.full_like(run.codes, Status.RUNNING.code)
        if problem.has_value:
            with torch.no_grad():
                solved, limited, memory["error"] = self._after_rounding(run, verdict, memory)
            codes = torch.where(limited, Status.PRECISION.code, codes)
        codes = torch.where(solved, Status.CONVERGED.code, codes)
        if broken.any():
            codes = torch.where(broken, breakdown(problem), codes)
        stalled = verdict["stalled"] & (codes == Status.RUNNING.code)
        return memory, codes, stalled if stalled.any() else None

    def after_stalling(self, error: Tensor) -> Tensor:
        """The code of a sample that can get no further."""
        assert self.tol is not None
        return torch.where(error <= self.tol, Status.CONVERGED.code, Status.PRECISION.code)

    def recheck(self, run: Run, samples: Tensor) -> tuple[Tensor, Tensors]:
        """Which of these samples of a saved state are still solved, and the new memory."""
        assert self.aim is not None
        before, zeros = run.state.memory, run.method.problem.zeros
        verdict, now = self.verdict(run, before, samples)
        # The way that led here says nothing of an energy that has changed.
        eps = torch.finfo(zeros.dtype).eps
        is_same = [torch.isclose(now[k], before[k], 8 * eps, 0) for k in ("energy", "push")]
        solved = verdict["proved"] | (is_same[0] & is_same[1] & (before["error"] <= self.aim))
        solved, blank = samples & solved, checks.blank_records(zeros)
        memory = {key: torch.where(samples & ~solved, x, before[key]) for key, x in blank.items()}
        memory["error"] = torch.where(solved, now["error"].fmin(before["error"]), memory["error"])
        return solved, before | memory

    @torch.no_grad()
    def _relative_gap(self, run: Run, repairs: bool) -> Tensor:
        found = report.value(run.method, x := run.readout())
        bound = gap.of_run(run, x, found, repairs, fuses=False)
        return bound / (found["energy"].abs() - bound).clamp(min=0)

    def _after_rounding(
        self, run: Run, verdict: Tensors, memory: Tensors
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The samples that are solved, those that rounding the answer spoils, and the error."""
        assert self.tol is not None
        problem, solved, error = run.method.problem, verdict["solved"], memory["error"]
        is_narrowed, faint = self.narrows(run), verdict["faint"]
        limited = torch.zeros_like(solved)
        if not (faint.any() or (is_narrowed and solved.any())):
            return solved, limited, error
        x = run.readout()
        if is_narrowed:
            total = error + rounding.rounding_loss(problem, x, self.dtype)
            spoilt = solved & ~(total <= self.tol)
            limited, faint = spoilt & (error <= self.tol / 10), faint | spoilt
            solved, error = solved & ~spoilt, torch.where(spoilt, total, error)
        if faint.any():
            zero = faint & rounding.is_zero(problem, x, memory["largest"], self.dtype)
            solved, error = solved | zero, torch.where(zero, 0, error)
        return solved, limited, error


def breakdown(problem: Problem) -> Tensor:
    """Per sample, the status that explains values that are not finite."""
    with torch.no_grad():
        return torch.where(problem.has_bad_data(), Status.BAD_DATA.code, Status.DIVERGED.code)
