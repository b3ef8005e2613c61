"""The residuals of the optimality conditions, at the answer that a point would give."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import inner, noise_level, per_sample, safe_divide, squared_norm
from torchpd.solvers.methods.base import Method, Tensors, added
from torchpd.solvers.termination.feasibility import extent, violation

_CAUTION = 2.0**-6


class Residuals(NamedTuple):
    """Per sample. With `p` a subgradient of the primal terms plus `Kᵀy`,

    E(x) - E* <= dual_gap + <p, x - x*>
    """

    #: Without constraints; and the sum of the terms' absolute values.
    energy: Tensor
    magnitude: Tensor
    #: The Fenchel-Young gap of the dual terms.
    dual_gap: Tensor
    #: `<p, T p>`.
    stationarity: Tensor
    #: `‖p‖² / 2μ`, which takes the place of `<p, x - x*>` under a strong convexity μ.
    convexity_bound: Tensor
    #: `<p, x>`.
    radial_slope: Tensor
    #: The largest of any constraint, as in `feasibility.Violation`.
    violation: Tensor
    violation_beyond_rounding: Tensor
    #: The range of the variables over their largest entry. It is small under an offset.
    contrast: Tensor


def measure(method: Method, point: Tensors, steps: Tensors) -> Residuals:
    original, domain, zeros = method.original, method.problem.domain, method.problem.zeros
    start, duals = original.pair(point)
    kty, x, p = added(original.adjoint(duals), original.slopes(start, steps)), {}, {}
    passes = original.passes(point, steps) if original.backtracking else None
    steps = original.steps_at(point, steps)
    for name, group in original.groups.items():
        tau = steps[f"tau/{name}"]
        # A step that backtracking would refuse may lead to where the energy has no value.
        tau = tau if passes is None else tau * torch.where(per_sample(passes, tau), 1, _CAUTION)
        v = start[name] - tau * kty[name] if name in kty else start[name]
        x[name] = group.prox(v, tau, steps)
        # Not `(start - x) / τ`, which is zero where the move is lost in rounding.
        p[name] = (v - x[name]) * tau.reciprocal()

    arguments = {summand: summand.argument(x) for summand in method.problem.summands}
    values = {s: s.value(z, domain) for s, z in arguments.items() if s.function.can("value")}
    subgradients = [
        original.subgradient(s, arguments[s], values.get(s, zeros), y, steps)
        for s, y in zip(original.duals, duals, strict=True)
    ]
    kty = added(original.adjoint([found.dual for found in subgradients]), original.slopes(x, {}))
    p = {name: slope + kty[name] if name in kty else slope for name, slope in p.items()}

    bounds = []
    for name, group in original.groups.items():
        if group.curvature is None:
            bounds.append(zeros + torch.inf)
            continue
        # A quadratic so slight that its prox is lost in rounding is missing from `p`.
        lost = x[name] * (torch.finfo(zeros.dtype).eps / 2 / steps[f"tau/{name}"])
        squares = squared_norm(p[name]) + squared_norm(lost)
        bounds.append(domain.weighted_sum(squares, 0.5 / group.curvature))
    parts = (
        values.values(),
        (value.abs() for value in values.values()),
        (found.gap for found in subgradients),
        (method.squared_t_norm(name, p[name], steps) for name in p),
        bounds,
        (domain.sum(inner(p[name], x[name])) for name in p),
    )
    energy, magnitude, dual_gap, stationarity, bound, slope = [
        domain.combine_sum(sum(part, zeros)) for part in parts
    ]
    # A prox meets its own constraint. Successive ones meet all, unless those conflict.
    others = (group.others for group in original.groups.values())
    exact = [members[0].summand for members in others if len(members) == 1]
    doubtful = {summand: z for summand, z in arguments.items() if summand not in exact}
    violations = violation(method.problem, x, doubtful, noise_level(zeros.dtype))
    contrast = safe_divide(*extent(method.problem, x.values()))
    return Residuals(energy, magnitude, dual_gap, stationarity, bound, slope, *violations, contrast)
