"""The termination criterion: a verdict at every check, and a closer look where it is in doubt."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import noise_level
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.solution import Status
from torchpd.solvers.steps.stepper import Position
from torchpd.solvers.termination import certificates, rounding
from torchpd.solvers.termination.gap import duality_gap
from torchpd.solvers.termination.history import Check, History
from torchpd.solvers.termination.verdict import Verdict, is_feasible, is_proved, judge


class Decision(NamedTuple):
    """Per sample."""

    #: The status, which is `RUNNING` for those that go on.
    codes: Tensor
    #: Whether it counts as converged, should it be unable to go on.
    is_acceptable: Tensor
    history: History


class Criterion:
    """`dtype` is the precision of the answer, which may be lower than that of a phase.

    A run goes on to `aim`, if that is given, but has kept its promise at `tol`.
    """

    #: Whether it stops after the first few digits.
    is_rough = False

    def __init__(self, tol: float | None, dtype: torch.dtype, aim: float | None = None) -> None:
        self.is_active, self.dtype = tol is not None, dtype
        self.tol, self.aim = tol or math.inf, aim or tol or math.inf
        self._numbers: dict[tuple[float, torch.dtype], Tensor] = {}

    @torch.no_grad()
    def judge(
        self, at: Position, history: History, due: Tensor, intervals: tuple[float, float]
    ) -> tuple[Verdict, History]:
        """Of those that are `due`, unless they rest. It does not wait for the device."""
        numbers = self.tol, self.aim, at.clock, *intervals, rounding.resolution(self.dtype)
        # Each new tensor is a launch on a GPU, and most are those of the check before.
        like, known = history.error, self._numbers
        keys = [(number, like.dtype) for number in numbers]
        self._numbers = {
            key: known[key] if key in known else like.new_full((), key[0]) for key in set(keys)
        }
        check = self._for_samples(Check(due, *(self._numbers[key] for key in keys)), at)
        return at.engine.call(judge, at.point, at.steps, at.displacement, history, check)

    def _for_samples(self, check: Check, at: Position) -> Check:
        """Return the check, in which a subclass may give each sample an aim of its own."""
        return check

    def rounds(self, problem: Problem) -> bool:
        """Whether the answer is rounded, which may spoil it."""
        return problem.has_value and problem.zeros.dtype != self.dtype

    @torch.no_grad()
    def decide(self, at: Position, verdict: Verdict, history: History, last: Tensor) -> Decision:
        """`last` marks the samples whose iterations are used up."""
        problem, x, ending = at.stepper.problem, at.readout(), verdict.stalled | last
        doubted, violation = (verdict.promising | ending) & ~verdict.converged, history.violation
        bound = _relative_gap(at, x, doubted, is_thorough=bool(ending.any()))
        error = history.error.fmin(bound.maximum(violation))
        converged = verdict.converged | is_feasible(violation, self.aim) & is_proved(
            bound, self.aim
        )
        # Stalling has confirmed the estimate as well as a second pass would.
        has_passed = (history.has_converged > 0) | verdict.stalled & (error <= self.tol)
        has_passed = is_feasible(violation, self.tol) & (has_passed | is_proved(bound, self.tol))
        acceptable, spoilt = converged | ending & has_passed, torch.zeros_like(converged)

        codes = _without_minimiser(at, x, verdict.drifting)
        if self.rounds(problem) and acceptable.any():
            loss, violation = rounding.after_rounding(problem, x, self.dtype)
            spoilt = acceptable & ~((error + loss).maximum(violation) <= self.tol)
            is_hopeless = ~(loss.maximum(violation - history.violation) <= self.tol)
            codes = torch.where(spoilt & is_hopeless, Status.PRECISION.code, codes)
            error = torch.where(spoilt, (error + loss).maximum(violation), error)
        error = torch.where(acceptable, error, history.error)
        converged, acceptable = converged & ~spoilt, acceptable & ~spoilt
        vanishing = (verdict.vanishing | spoilt) & is_feasible(violation, self.tol)
        if problem.has_value and vanishing.any():
            is_zero = vanishing & rounding.is_zero(problem, x, history.largest, self.dtype)
            converged, error = converged | is_zero, torch.where(is_zero, 0, error)
        codes = torch.where(converged, Status.CONVERGED.code, codes)
        if verdict.broken.any():
            codes = torch.where(verdict.broken, breakdown(problem), codes)
        return Decision(codes, acceptable, history._replace(error=error))

    def is_still_solved(self, verdict: Verdict, now: History, saved: History) -> Tensor:
        """For a saved sample. How it got here says nothing of an energy that has changed since."""
        level = 2 * noise_level(now.energy.dtype)
        is_same = torch.isclose(now.energy, saved.energy, level, 0)
        # The residual is a small difference of large numbers, which each processor rounds its way.
        after, before, size = (
            x.abs().sqrt() for x in (now.stationarity, saved.stationarity, now.energy)
        )
        is_same = is_same & ((after - before).abs() <= level**0.5 * before + level * size)
        # A proof does not cover the rounding of the answer.
        has_proof = is_proved(verdict.bound, self.aim) & (now.energy.dtype == self.dtype)
        is_optimal = has_proof | is_same & (saved.error <= self.aim)
        return is_feasible(now.violation, self.aim) & is_optimal


@torch.no_grad()
def breakdown(problem: Problem) -> Tensor:
    """Per sample, the status that explains values that are not finite."""
    return torch.where(problem.has_bad_data(), Status.BAD_DATA.code, Status.DIVERGED.code)


def _relative_gap(at: Position, x: Tensors, samples: Tensor, is_thorough: bool) -> Tensor:
    """Infinite for the other samples."""
    problem = at.stepper.problem
    if not samples.any():
        return problem.zeros + torch.inf
    found = problem.evaluate(x)
    gap = duality_gap(at, x, found, is_thorough, fuses=False)
    return torch.where(samples, gap / (found.energy.abs() - gap).clamp(min=0), torch.inf)


def _without_minimiser(at: Position, x: Tensors, drifting: Tensor) -> Tensor:
    """The statuses that a certificate proves. In float32 it cannot be exact enough."""
    problem, codes = (
        at.stepper.problem,
        torch.full_like(drifting, Status.RUNNING.code, dtype=torch.long),
    )
    if not (problem.has_value and problem.zeros.dtype == torch.float64 and drifting.any()):
        return codes
    moves = {key: entry - at.anchor[key] for key, entry in at.point.items()}
    # That certificate follows each term's prox far out.
    is_unbounded = drifting & (problem.has_proxes and certificates.is_unbounded(problem, moves))
    is_infeasible = drifting & certificates.is_infeasible(problem, x, moves)
    codes = torch.where(is_unbounded, Status.UNBOUNDED.code, codes)
    return torch.where(is_infeasible, Status.INFEASIBLE.code, codes)
