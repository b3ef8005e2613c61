"""Forecasts of what a preconditioner would save. Few solves ask, so a CPU does not fuse them."""

from __future__ import annotations

import functools

from torch import Tensor

from torchpd._tensors import per_sample, sample_max, squared_norm, with_rank
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.splitting import Spectral
from torchpd.solvers.steps.diagonal import PDHGStepper
from torchpd.solvers.steps.stepper import Displacement, Position, Stepper, StepState

# One function for each number, as an engine knows its recordings by their functions.
_bound = functools.cache(functools.partial)


def is_stiff(at: Position, samples: Tensor, limit: float) -> Tensor:
    """Those of the samples whose condition number is above this limit."""
    return at.engine.call_minor(_bound(_is_stiff, limit), at.steps, {"samples": samples})["samples"]


def _is_stiff(limit: float, stepper: Stepper, steps: Tensors, given: Tensors) -> Tensors:
    return {"samples": given["samples"] & (condition_number(stepper, steps) > limit)}


def condition_number(stepper: Stepper, steps: Tensors) -> Tensor:
    """`1 / (τ μ)`: a quadratic of curvature μ in the primal step contracts by `τ μ` each time."""
    method, worst = stepper.method, stepper.problem.zeros
    # Where other terms hold the variable too, a slight quadratic says nothing.
    has_others = any(summand.term.polynomial for summand in method.duals)
    for name, group in method.groups.items():
        if group.curvature is not None and not (group.others or has_others):
            tau, curvature = steps[f"tau/{name}"], group.curvature
            if tau[0].numel() == 1:
                # The product would be an image on new pages.
                curvature = per_sample(sample_max(with_rank(curvature, tau.ndim)), tau)
            worst = worst.maximum(1 / sample_max(tau * curvature))
    return worst


def would_gain(
    at: Position, samples: Tensor, factor: float, other: Stepper | None = None
) -> Tensor:
    """Those of the samples for which `other`, or else an exact preconditioner, saves this factor.

    The saving in iterations is the length of the last displacement `d` under the present steps,
    over its length under the new ones. An exact preconditioner has `‖d‖² = Σ ω ‖K d‖² / rows`.
    """
    if samples.is_cpu and not samples.any():
        return samples
    moves = other.preconditioned_moves(at.point, at.anchor) if other else {}
    given = {"samples": samples} | {f"move/{k}": move for k, move in moves.items()}
    records = at.point, at.anchor, at.step_state, at.displacement, given
    return at.engine.call_minor(_bound(_would_gain, factor), *records)["samples"]


def _would_gain(
    factor: float,
    stepper: Stepper,
    point: Tensors,
    anchor: Tensors,
    state: StepState,
    moved: Displacement,
    given: Tensors,
) -> Tensors:
    assert isinstance(stepper, PDHGStepper)
    samples, domain, shared = given["samples"], stepper.problem.domain, stepper.problem.zeros
    d = {name: point[f"x/{name}"] - anchor[f"x/{name}"] for name in stepper.method.groups}
    # The quadratics of the primal step count on both sides.
    for name, group in stepper.method.groups.items():
        if group.curvature is not None:
            shared = shared + domain.weighted_sum(squared_norm(d[name]), group.curvature)
        for summand in (m.summand for m in group.others if isinstance(m, Spectral)):
            shared = shared + 2 * summand.value(summand.blocks[0].forward(d[name]), domain)
    then = domain.combine_sum(shared)
    allowed = (moved.primal + then) / factor**2
    for k, b in enumerate(stepper.weights.blocks):
        # Further blocks can only lower the gain.
        if samples.is_cpu and not (samples & (then < allowed)).any():
            break
        if (move := given.get(f"move/{k}")) is None:
            squares = squared_norm(b.block.forward(d[b.name]))
            move = domain.combine_sum(domain.weighted_sum(squares, 1 / b.rows, b.summand))
        then = then + state.primal_weights[k] * move
    return {"samples": samples & (then < allowed) & (then > 0)}


def has_transforms(stepper: Stepper) -> bool:
    """Whether an iteration already costs more than stencils do."""
    reaches = (b.operator.reach() for s in stepper.problem.summands for b in s.blocks)
    return any(reach is None or reach.radius > 2 for reach in reaches)
