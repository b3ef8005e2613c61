"""The verdict of a check. It is a pure function, so it runs as a few kernels."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import Scalar, chosen_fields
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.steps.stepper import Displacement, Stepper
from torchpd.solvers.termination import parameters as P
from torchpd.solvers.termination import progress
from torchpd.solvers.termination.estimate import Estimate, estimate_error
from torchpd.solvers.termination.history import Check, History
from torchpd.solvers.termination.residuals import Residuals, measure


def is_converged(
    stepper: Stepper, residuals: Residuals, estimate: Estimate, history: History, tol: Scalar
) -> Tensor:
    return is_feasible(residuals.violation, tol) & (
        is_proved(estimate.bound, tol) | is_settled(stepper, estimate, history, tol)
    )


def is_feasible(violation: Tensor, tol: Scalar) -> Tensor:
    """Every constraint holds, in the relative measure of `feasibility.py`."""
    return violation <= tol


def is_proved(bound: Tensor, tol: Scalar) -> Tensor:
    """Strong convexity or the duality gap bounds the relative error of the energy."""
    return bound <= tol


def is_settled(stepper: Stepper, estimate: Estimate, history: History, tol: Scalar) -> Tensor:
    """The estimate passes at two consecutive checks, between which a slow mode can show itself."""
    passes = estimate.trusted <= tol
    return passes & (history.trusted <= tol) if stepper.needs_two_passes else passes


class Verdict(NamedTuple):
    """Per sample. All flags are false for those that were not due."""

    converged: Tensor
    #: Whether any of the next five holds, so that it needs a closer look.
    doubtful: Tensor
    #: Its values are not finite.
    broken: Tensor
    #: The duality gap may prove what the estimate does not trust itself to say.
    promising: Tensor
    #: Its optimum may be zero, where a relative error means nothing.
    vanishing: Tensor
    #: Rounding keeps it from going further.
    stalled: Tensor
    #: It may have no minimiser.
    drifting: Tensor
    #: As in `Estimate`.
    bound: Tensor
    optimistic: Tensor


def judge(
    stepper: Stepper,
    point: Tensors,
    steps: Tensors,
    moved: Displacement,
    old: History,
    check: Check,
) -> tuple[Verdict, History]:
    check = check._replace(due=check.due & (old.next_clock <= check.clock))
    residuals = measure(stepper.method, point, steps)
    estimate = estimate_error(stepper, residuals, moved, old, check)
    converged, has_converged = (
        is_converged(stepper, residuals, estimate, old, tol) for tol in (check.aim, check.tol)
    )
    error, optimistic = (
        x.maximum(residuals.violation) for x in (estimate.error, estimate.optimistic)
    )
    drifts = progress.is_drifting(residuals, old, check)
    at_rounding = progress.is_at_rounding(residuals, estimate, check) & ~drifts
    new = History(
        energy=residuals.energy,
        stationarity=residuals.stationarity,
        violation=residuals.violation,
        error=error,
        trusted=estimate.trusted,
        plateau=estimate.plateau,
        largest=old.largest.maximum(residuals.magnitude.nan_to_num(0.0, 0.0)),
        has_converged=torch.where(has_converged, 1, old.has_converged),
        idle=torch.where(at_rounding, old.idle + progress.is_idle(residuals, error, old, check), 0),
        drifts=torch.where(drifts, old.drifts + 1, 0),
        next_clock=check.clock
        + torch.where(at_rounding | drifts, 0, progress.rest(optimistic, check)),
    )
    # Duals that run along a ray may outgrow the squares of float32. That is no divergence.
    overflows = ~residuals.stationarity.isfinite()
    is_on_ray = drifts & residuals.violation.isfinite() & residuals.energy.isfinite()
    broken, promising, vanishing, stalled, drifting = doubts = [
        check.due & ~converged & doubt
        for doubt in (
            overflows & ~is_on_ray,
            (optimistic <= check.aim) & stepper.may_hide_slow_modes,
            progress.may_be_zero(residuals, estimate, new, check),
            new.idle >= P.PATIENCE,
            (new.drifts >= P.PATIENCE) | (overflows & is_on_ray),
        )
    ]
    decided = check.due & converged, functools.reduce(torch.logical_or, doubts)
    verdict = Verdict(
        *decided, broken, promising, vanishing, stalled, drifting, estimate.bound, optimistic
    )
    return verdict, chosen_fields(check.due, new, old)
