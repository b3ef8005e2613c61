"""Forecasts of what a preconditioner would save. Few solves ask, so they are not fused."""

from __future__ import annotations

from torch import Tensor

from torchpd._tensors import per_sample, sample_max, squared_norm, with_rank
from torchpd.solvers.problem.splitting import Spectral
from torchpd.solvers.steps.diagonal import PDHGStepper
from torchpd.solvers.steps.restarted import RestartedStepper
from torchpd.solvers.steps.stepper import Position, Stepper


def condition_number(at: Position) -> Tensor:
    """`1 / (τ μ)`: a quadratic of curvature μ in the primal step contracts by `τ μ` each time."""
    method, worst = at.stepper.method, at.stepper.problem.zeros
    # Where other terms hold the variable too, a slight quadratic says nothing.
    has_others = any(summand.term.polynomial for summand in method.duals)
    for name, group in method.groups.items():
        if group.curvature is not None and not (group.others or has_others):
            tau, curvature = at.steps[f"tau/{name}"], group.curvature
            if tau[0].numel() == 1:
                # The product would be an image on new pages.
                curvature = per_sample(sample_max(with_rank(curvature, tau.ndim)), tau)
            worst = worst.maximum(1 / sample_max(tau * curvature))
    return worst


def would_gain(
    at: Position, samples: Tensor, factor: float, other: RestartedStepper | None = None
) -> Tensor:
    """Those of the samples for which `other`, or else an exact preconditioner, saves this factor.

    The saving in iterations is the length of the last displacement `d` under the present steps,
    over its length under the new ones. An exact preconditioner has `‖d‖² = Σ ω ‖K d‖² / rows`.
    """
    stepper, domain, shared = at.stepper, at.stepper.problem.domain, at.stepper.problem.zeros
    assert isinstance(stepper, PDHGStepper)
    if samples.is_cpu and not samples.any():
        return samples
    d = {name: at.point[f"x/{name}"] - at.anchor[f"x/{name}"] for name in stepper.method.groups}
    # The quadratics of the primal step count on both sides.
    for name, group in stepper.method.groups.items():
        if group.curvature is not None:
            shared = shared + domain.weighted_sum(squared_norm(d[name]), group.curvature)
        for summand in (m.summand for m in group.others if isinstance(m, Spectral)):
            shared = shared + 2 * summand.value(summand.blocks[0].forward(d[name]), domain)
    then = domain.combine_sum(shared)
    allowed = (at.displacement.primal + then) / factor**2
    moves = other.preconditioned_moves(at.point, at.anchor) if other else {}
    for k, b in enumerate(stepper.weights.blocks):
        # Further blocks can only lower the gain.
        if samples.is_cpu and not (samples & (then < allowed)).any():
            break
        if k not in moves:
            squares = squared_norm(b.block.forward(d[b.name]))
            moves[k] = domain.combine_sum(domain.weighted_sum(squares, 1 / b.rows, b.summand))
        then = then + at.step_state.primal_weights[k] * moves[k]
    return samples & (then < allowed) & (then > 0)


def has_transforms(stepper: Stepper) -> bool:
    """Whether an iteration already costs more than stencils do."""
    reaches = (b.operator.reach() for s in stepper.problem.summands for b in s.blocks)
    return any(reach is None or reach.radius > 2 for reach in reaches)
