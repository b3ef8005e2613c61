"""Tells samples that have stopped making progress: by rounding, or for lack of a minimiser."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd.solvers.termination import parameters as P
from torchpd.solvers.termination.estimate import Estimate
from torchpd.solvers.termination.history import Check, History
from torchpd.solvers.termination.residuals import Residuals


def has_not_fallen(now: Tensor, before: Tensor, check: Check) -> Tensor:
    """Not even at half the rate of `1 / k`, which is PDHG's slowest."""
    return now >= (1 - check.interval / check.clock / 2) * before


def is_drifting(residuals: Residuals, history: History, check: Check) -> Tensor:
    """Whether a violation stays, or the energy keeps falling below zero."""
    is_violated = (residuals.violation > check.tol) | (residuals.violation_beyond_rounding > 0)
    stays = is_violated & has_not_fallen(residuals.violation, history.violation, check)
    sinks = (residuals.energy < 0) & has_not_fallen(history.energy, residuals.energy, check)
    return (stays | sinks) & (history.has_converged == 0)


def is_at_rounding(residuals: Residuals, estimate: Estimate, check: Check) -> Tensor:
    """Whether rounding may be all that keeps the error above the aim."""
    floor = torch.finfo(estimate.error.dtype).eps * estimate.sensitivity
    is_near = estimate.is_stuck | (estimate.error <= check.aim + floor)
    return is_near & (residuals.violation <= check.tol)


def is_idle(residuals: Residuals, error: Tensor, history: History, check: Check) -> Tensor:
    norms = residuals.stationarity.sqrt(), history.stationarity.sqrt()
    return has_not_fallen(error, history.error, check) & has_not_fallen(*norms, check)


def may_be_zero(residuals: Residuals, estimate: Estimate, history: History, check: Check) -> Tensor:
    """However small a violation is, it may be all that has brought the energy to zero."""
    has_vanished = residuals.magnitude <= check.resolution * history.largest
    is_rounding = estimate.is_stuck | (check.resolution * estimate.sensitivity >= 1)
    return (has_vanished | is_rounding) & (residuals.violation_beyond_rounding == 0)


def rest(optimistic_error: Tensor, check: Check) -> Tensor:
    """The iterations for which it is not worth measuring again."""
    digits = (optimistic_error.clamp(max=1) / check.aim).log10().floor()
    return torch.where(digits >= 1, P.REST * (digits + 1), 0)
