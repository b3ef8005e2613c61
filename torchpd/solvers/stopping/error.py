"""How far from the optimum a point is."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import inner, safe_divide, squared_norm
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.problem.domain import Domain
from torchpd.solvers.problem.shapes import Summand
from torchpd.solvers.stopping.feasibility import relative_violation

# The way still to go is at least this many times the way since the last check.
_REMAINING = 6.0
# Ways that shrink so slowly that this many would be left cannot be told from a steady drift.
_MOST_REMAINING = 16.0
# A pace below the first is abrupt. A speed within the second of its mean is steady.
_ABRUPT, _STEADY = 0.3, 0.25
# Under a metric, the way to go is at most this many steps.
_CONDITIONED = 100.0
# The estimate has to be this far below `tol`, as it is no bound.
_MARGIN = 0.8
# Rounding may keep an error up at this many times the energy that it moves.
_ALLOWANCE = 16


class Estimate(NamedTuple):
    """Per sample."""

    #: Of `(E - E*) / abs(E*)`, or the relative violation if that is larger.
    error: Tensor
    #: The same, from what can be proved.
    bound: Tensor
    #: The same, if the ways should shrink as they usually do.
    hope: Tensor
    #: The relative error that one rounding of the variables may cause, over the epsilon.
    sensitivity: Tensor
    #: Whether the variables move by no more than their rounding.
    is_stuck: Tensor


def measure(method: Method, point: Tensors, steps: Tensors) -> Tensors:
    """Per-sample sums from which `estimate` tells the error of the readout `x`.

    For any `y`, `E(x) - E* <= slack + <p, x - x*>`. Here `slack` is the Fenchel-Young gap of
    the dual terms, and `p` is the subgradient of the primal terms plus `Kᵀy`.
    """
    domain, zeros = method.problem.domain, method.problem.zeros
    original = method.original
    start, duals = original.pair(point, steps)
    pulls, x, slopes = original.pulls(duals), {}, {}
    for name, group in original.groups.items():
        tau = steps[f"tau/{name}"]
        v = start[name] - tau * pulls[name] if name in pulls else start[name]
        x[name] = group.prox(v, tau, steps)
        # Not `(start - x) / τ`, which is zero where the move is lost in rounding.
        slopes[name] = (v - x[name]) * tau.reciprocal()
    sums = dict.fromkeys(
        ("energy", "size", "slack", "push", "strong", "radial", "violation"), zeros
    )

    def add(key: str, amount: Tensor) -> None:
        sums[key] = sums[key] + amount

    def visit(summand: Summand, z: Tensor, may_violate: bool) -> Tensor:
        if may_violate and summand.function.can("violation"):
            violation = relative_violation(domain, summand, x, z, 4 * torch.finfo(zeros.dtype).eps)
            sums["violation"] = torch.maximum(sums["violation"], violation)
        if not summand.function.can("value"):
            return zeros
        value = summand.value(z, domain)
        add("energy", value)
        add("size", value.abs())
        return value

    for group in original.groups.values():
        # Successive clips meet every constraint, unless the constraints conflict.
        conflict = len(group.others) > 1
        for summand in (member.summand for member in group.members):
            if conflict or not summand.function.is_constraint:
                visit(summand, summand.argument(x), conflict)

    responses = []
    for summand, y in zip(original.duals, duals, strict=True):
        z = summand.argument(x)
        response = original.respond(summand, z, visit(summand, z, True), y, steps)
        add("slack", response.slack)
        responses.append(response.dual)

    pulls = original.pulls(responses)
    for name, group in original.groups.items():
        p = slopes[name] + pulls[name] if name in pulls else slopes[name]
        add("radial", domain.sum(inner(p, x[name])))
        add("push", method.push(name, p, steps))
        if group.curvature is None:
            add("strong", zeros + torch.inf)
        else:
            # A quadratic so slight that its prox is lost in rounding is missing from the slope.
            lost = x[name] * (torch.finfo(p.dtype).eps / 2 / steps[f"tau/{name}"])
            squares = squared_norm(p) + squared_norm(lost)
            add("strong", domain.weighted_sum(squares, 0.5 / group.curvature))
    return _combined(domain, sums)


def _combined(domain: Domain, sums: Tensors) -> Tensors:
    """Over all processes."""
    if not domain.is_split:
        return sums
    totals = dict(zip(sums, domain.combine_sum(torch.stack(list(sums.values()))), strict=True))
    return {**totals, "violation": domain.combine_max(sums["violation"])}


def estimate(method: Method, sums: Tensors, memory: Tensors, terms: Tensors) -> Estimate:
    """`terms` holds the `stretch` of the schedule, and the `strides` of the last interval."""
    way, extent, coupling = method.distances(memory)
    push, energy, eps = sums["push"], sums["energy"].abs(), torch.finfo(way.dtype).eps
    is_stuck = torch.minimum(way, push) <= (4 * eps) ** 2 * extent
    if not method.problem.has_value:
        error = safe_divide(way + push, extent).sqrt()
        return Estimate(error, error, error, torch.ones_like(error), is_stuck)

    # A prox that moves a variable by less than its rounding hides a slope.
    push = push + eps**2 * extent
    hidden = energy * safe_divide(eps * extent, coupling.maximum(energy)).square()
    # Where the point cannot move, the worst conditioning that is to be expected counts.
    worst = _CONDITIONED if method.has_metrics and way.dtype == torch.float64 else eps**-0.5
    remaining = torch.where(is_stuck, worst, _remaining(way, push, memory, terms))
    product = push.sqrt() * torch.maximum(way, push).sqrt()
    descent = torch.where(push == 0, 0, remaining * product) + hidden * method.adapts
    # Far from the data, an energy is all but homogeneous: its slope towards zero is its size.
    is_far = (sums["radial"] > energy / 4) & (sums["radial"] < 4 * energy) & ~is_stuck
    descent = torch.where(is_far, descent.maximum(energy), descent)
    rounding = coupling + 16 * eps * extent

    def relative(rest: Tensor) -> Tensor:
        error = sums["slack"] + torch.fmin(rest, sums["strong"])
        if method.problem.is_nonnegative:
            # However small a violation is, it may be all that has brought the energy to zero.
            is_earned = (sums["violation"] == 0) | (memory["largest"] == 0)
            error = torch.where((energy == 0) & is_earned, 0, error)
        error = torch.where(error == 0, 0, error / energy) / _MARGIN
        error = torch.where((energy + rounding).isinf(), torch.inf, error)
        return torch.maximum(error, sums["violation"])

    error, bound, hope = map(relative, (descent, sums["strong"], _REMAINING * product))
    sensitivity = _ALLOWANCE * safe_divide(rounding, energy, torch.inf)
    return Estimate(error, bound, hope, sensitivity, is_stuck)


def _remaining(way: Tensor, push: Tensor, memory: Tensors, terms: Tensors) -> Tensor:
    """The way still to go, in units of the last. Ways that shrink by a ratio have a finite sum."""
    pace, stretch = torch.maximum(memory["pace"], memory["last_pace"]), terms["stretch"]
    remaining = (pace / (1 - pace)).maximum(_REMAINING * stretch)
    # A point that has slowed down abruptly, yet is as fast as all along this interval, has lost
    # its fast modes and drifts.
    speed = safe_divide(push, way).sqrt() * terms["strides"]
    is_drifting = (pace >= 1) | ((memory["pace"] < _ABRUPT) & ((speed - 1).abs() < _STEADY))
    return torch.where(is_drifting | (remaining > _MOST_REMAINING * stretch), torch.inf, remaining)
