"""How far from the optimum a point is."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import safe_divide, squared_norm
from torchpd.solvers.iteration.method import Method, Tensors
from torchpd.solvers.problem.domain import Domain
from torchpd.solvers.problem.shapes import Summand, total

# The way still to go is taken as this many times the way since the last check.
_REMAINING = 4.0
# An energy whose optimum is zero is measured against this share of its largest value.
_ZERO = 1e-8
# The estimate has to be this far below `tol`, as it is no bound.
_MARGIN = 0.8


def measure(method: Method, point: Tensors, steps: Tensors) -> Tensors:
    """Per-sample sums from which `relative_error` estimates the error of the readout `x`.

    For any `y`, `E(x) - E* <= slack + <p, x - x*>`. Here `slack` is the Fenchel-Young gap of
    the dual terms, and `p` is the subgradient of the primal terms plus `Kᵀy`.
    """
    domain, zeros = method.problem.domain, method.problem.zeros
    start, duals = method.pair(point, steps)
    x = method.descend(start, duals, steps)
    sums = dict.fromkeys(("energy", "size", "slack", "push", "strong", "violation"), zeros)

    def add(key: str, amount: Tensor) -> None:
        sums[key] = sums[key] + amount

    def visit(summand: Summand, z: Tensor, may_violate: bool) -> Tensor:
        if may_violate and summand.function.can("violation"):
            size = total(domain.max(x[link.name].abs()) for link in summand.links)
            size = size * steps.get(f"reach/{summand.index}", 1) + domain.max(z.abs(), summand)
            violation = safe_divide(domain.max(summand.term.violation(z), summand), size)
            sums["violation"] = torch.maximum(sums["violation"], violation)
        if not summand.function.can("value"):
            return zeros
        value = summand.value(z, domain)
        add("energy", value)
        add("size", value.abs())
        return value

    for group in method.groups.values():
        # Successive clips meet every constraint, unless the constraints conflict.
        conflict = len(group.others) > 1
        for summand in (member.summand for member in group.members):
            if conflict or not summand.function.is_constraint:
                visit(summand, summand.argument(x), conflict)

    changes = []
    for summand, y in zip(method.duals, duals, strict=True):
        z = summand.argument(x)
        response = method.respond(summand, z, visit(summand, z, True), y, steps)
        add("slack", response.slack)
        changes.append(response.change)

    pulls = method.pulls(changes)
    for name, group in method.groups.items():
        tau = steps[f"tau/{name}"]
        p = (start[name] - x[name]) * tau.reciprocal()
        squares = squared_norm(p + pulls[name] if name in pulls else p)
        add("push", domain.weighted_sum(squares, tau))
        if group.curvature is None:
            add("strong", zeros + torch.inf)
        else:
            add("strong", domain.weighted_sum(squares, 0.5 / group.curvature))
    return _combined(domain, sums)


def _combined(domain: Domain, sums: Tensors) -> Tensors:
    """Over all processes."""
    if not domain.is_split:
        return sums
    totals = dict(zip(sums, domain.combine_sum(torch.stack(list(sums.values()))), strict=True))
    return {**totals, "violation": domain.combine_max(sums["violation"])}


def relative_error(method: Method, sums: Tensors, memory: Tensors) -> Tensor:
    """An estimate of `(E - E*) / abs(E*)`, or the relative violation if that is larger."""
    way, extent, rounding = method.distances(memory)
    push = sums["push"]
    if not method.problem.has_value:
        return safe_divide(way + push, extent).sqrt()
    descent = _REMAINING * push.sqrt() * torch.maximum(way, push).sqrt()
    error = sums["slack"] + torch.fmin(descent, sums["strong"])
    eps = torch.finfo(error.dtype).eps
    error = (error - eps * rounding).clamp(min=0)
    scale = torch.maximum(sums["energy"].abs(), _ZERO * memory["largest"])
    relative = torch.where(error == 0, 0, error / scale) / _MARGIN
    relative = torch.where((sums["energy"] + rounding).isinf(), torch.inf, relative)
    return torch.maximum(relative, (sums["violation"] - 4 * eps).clamp(min=0))
