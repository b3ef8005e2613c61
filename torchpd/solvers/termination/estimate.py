"""The relative error of the energy, from the residuals and the displacement."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import noise_level, safe_divide
from torchpd.solvers.steps.stepper import Displacement, Stepper
from torchpd.solvers.termination import parameters as P
from torchpd.solvers.termination.history import Check, History
from torchpd.solvers.termination.residuals import Residuals


class Estimate(NamedTuple):
    """Per sample. The first six are of `(E - E*) / |E*|`."""

    error: Tensor
    #: The same, but infinite where it may be luck.
    trusted: Tensor
    #: What can be proved.
    bound: Tensor
    #: If the displacements should shrink as they usually do.
    optimistic: Tensor
    #: As the last change of the energy tells it.
    plateau: Tensor
    #: What rounding the variables may cost, over the epsilon.
    sensitivity: Tensor
    is_stuck: Tensor


def estimate_error(
    stepper: Stepper, residuals: Residuals, moved: Displacement, history: History, check: Check
) -> Estimate:
    """`E - E* <= dual_gap + ‖p‖ ‖x - x*‖`, with the distance in units of the displacement."""
    energy, eps = residuals.energy.abs(), torch.finfo(moved.size.dtype).eps
    stuck, plateau = is_stuck(residuals, moved), history.plateau
    if not stepper.problem.has_value:
        following = moved.primal * moved.rate.nan_to_num(1.0).clamp(max=1) ** 2
        error = safe_divide(following + residuals.stationarity, moved.size).sqrt()
        return Estimate(error, error, error, error, plateau, torch.ones_like(error), stuck)

    # The gap is a difference of terms as large as `‖y‖² / σ`, and has their rounding.
    dual_size = moved.coupling * safe_divide(moved.coupling, moved.size)
    rounding = P.ALLOWANCE * (moved.coupling + dual_size + P.ALLOWANCE * eps * moved.size)
    has_overflown = (energy + rounding).isinf()

    def relative(rest: Tensor) -> Tensor:
        excess = residuals.dual_gap + eps * dual_size + rest.fmin(residuals.convexity_bound)
        is_least = (excess == 0) | ((energy == 0) & stepper.problem.is_nonnegative)
        return torch.where(has_overflown, torch.inf, torch.where(is_least, 0, excess / energy))

    # A prox that moves a variable by less than its rounding hides a slope.
    stationarity = residuals.stationarity + eps**2 * moved.size
    product = stationarity.sqrt() * moved.primal.maximum(stationarity).sqrt()
    # Where the point cannot move, the worst conditioning that is to be expected counts.
    remaining = torch.where(stuck, eps**-0.5, remaining_displacements(moved, check))
    error = relative(torch.where(stationarity == 0, 0, remaining * product))
    if stepper.is_preconditioned and not stepper.may_hide_slow_modes:
        plateau = torch.where(is_speeding_up(moved), torch.inf, plateau_error(residuals, history))
        error = error.fmin(plateau.maximum(history.plateau))
    elif stepper.has_momentum and not stepper.may_hide_slow_modes:
        # After the same change, `1 / k²` leaves under half of what `1 / k` does.
        left = plateau_error(residuals, history) * (check.full_interval / check.interval / 2)
        error = torch.where(moved.rate < 1, error.fmin(left), error)

    bound, optimistic = relative(residuals.convexity_bound), relative(P.REMAINING * product)
    at_corners = is_locked(stepper, residuals, product, moved)
    error = torch.where(at_corners, error.maximum(relative(reach(residuals, moved))), error)
    is_far = is_creeping(residuals, moved) | is_homogeneous(residuals)
    error = torch.where(is_far, bound, error)
    sensitivity = safe_divide(rounding, energy, torch.inf)
    may_cover = is_falling(stepper, error, history)
    if stepper.method.backtracking:
        # Its steps follow the slow modes as soon as those are all that is left.
        may_cover = may_cover & (P.FALLING**4 * error > check.aim)
    is_sure = is_resolved(stepper, sensitivity, stuck, check) & ~may_cover
    trusted = torch.where(is_sure, error, torch.inf)
    return Estimate(error, trusted, bound, optimistic, plateau, sensitivity, stuck)


def remaining_displacements(moved: Displacement, check: Check) -> Tensor:
    """At a contraction rate `r`, those still to come add up to `r / (1 - r)` times the last."""
    rate, least = moved.rate, P.REMAINING * check.full_interval / check.interval
    return torch.where(rate < 1, (rate / (1 - rate)).maximum(least), torch.inf)


def is_stuck(residuals: Residuals, moved: Displacement) -> Tensor:
    """Whether the variables move by no more than their rounding."""
    noise = noise_level(moved.size.dtype) ** 2 * moved.size
    return moved.primal.minimum(residuals.stationarity) <= noise


def reach(residuals: Residuals, moved: Displacement) -> Tensor:
    """`‖p‖ ‖x‖`: what the slope could gain within the size of the point, without its offset."""
    return residuals.stationarity.sqrt() * moved.size.sqrt() * residuals.contrast


def is_locked(
    stepper: Stepper, residuals: Residuals, product: Tensor, moved: Displacement
) -> Tensor:
    """Duals that have a gap far below `‖p‖ ‖Δx‖` sit at corners, where their terms are linear.
    There a weak term can move the point slowly and far, so the whole reach counts."""
    least = P.LOCKED * product
    # The corner of a maximum leaves nearly all entries free, so here a gap of rounding is none.
    for summand in (summand for summand in stepper.method.duals if summand.function.is_global):
        # Complex entries can turn within that corner, so their gap tells nothing.
        level = torch.inf if summand.like.is_complex() else noise_level(product.dtype)
        least = least + level * residuals.magnitude
    return (residuals.dual_gap <= least) & (moved.coupling > 0)


def is_creeping(residuals: Residuals, moved: Displacement) -> Tensor:
    """Steps that are far too short look like convergence. Unlike a displacement, the reach does
    not depend on their length, unless rounding swallows them and hides the slope."""
    hidden = torch.finfo(moved.size.dtype).eps * moved.size * residuals.contrast
    return reach(residuals, moved) + hidden > P.CREEPING * residuals.energy.abs()


def is_homogeneous(residuals: Residuals) -> Tensor:
    """Far from the data, an energy is all but homogeneous: `<p, x>` is once or twice `E`."""
    slope, energy = residuals.radial_slope, residuals.energy.abs()
    return (slope > P.CREEPING * energy) & (P.CREEPING * slope < energy)


def is_falling(stepper: Stepper, error: Tensor, history: History) -> Tensor:
    """Under diagonal steps, a slow mode shows only once the fast ones have died."""
    may_cover = stepper.needs_two_passes and not stepper.is_preconditioned
    # On a spectrum without gaps, a momentum's error falls by that much all the way.
    is_steady = stepper.has_momentum and not stepper.may_hide_slow_modes
    return (P.FALLING ** (1 + is_steady) * error < history.error) & may_cover


def is_speeding_up(moved: Displacement) -> Tensor:
    """Steps that have been far too short are growing, so a still energy says nothing yet."""
    return moved.rate > P.FALLING


def is_resolved(stepper: Stepper, sensitivity: Tensor, stuck: Tensor, check: Check) -> Tensor:
    """In float32, an estimate far below the rounding may be luck, and a slow mode may be too slow
    to move the point at all. Such a sample stalls, and goes on in float64."""
    if sensitivity.dtype == torch.float64:
        return torch.ones_like(stuck)
    rounding = torch.finfo(sensitivity.dtype).eps * sensitivity / P.ALLOWANCE
    return (rounding <= P.COARSE * check.tol) & ~(stuck & stepper.may_hide_slow_modes)


def plateau_error(residuals: Residuals, history: History) -> Tensor:
    """A preconditioner or a momentum takes long steps where the energy is all but flat, so the
    point wanders on when nothing is left to gain. Then the changes of the energy tell more."""
    noise = noise_level(history.energy.dtype) * residuals.magnitude
    change = (residuals.energy - history.energy).abs().maximum(noise)
    left = P.REMAINING * change + 2 * residuals.dual_gap
    return safe_divide(left, residuals.energy.abs(), torch.inf)
