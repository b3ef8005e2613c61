"""The energy, the infeasibility and the duality gap of an answer."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import inner, per_sample, sample_max, sample_sum
from torchpd.solvers.iteration.method import Method, Tensors
from torchpd.solvers.problem.shapes import Problem, total


def value(method: Method, x: Tensors) -> Tensors:
    energy, infeasibility = energy_and_infeasibility(method.problem, x)
    return {"energy": energy, "infeasibility": infeasibility}


def certificate(
    method: Method, x: Tensors, point: Tensors, steps: Tensors, found: Tensors
) -> Tensors:
    """The `gap` of the answer `x` at this point. `found` is its `value`."""
    duals = method.ascend(method.pair(point, steps)[1], x, steps)
    return {"gap": _duality_gap(method, x, duals, found["energy"], found["infeasibility"])}


def energy_and_infeasibility(problem: Problem, x: Tensors) -> tuple[Tensor, Tensor]:
    domain, energy, infeasibility = problem.domain, problem.zeros, problem.zeros
    for summand in problem.summands:
        z = summand.argument(x)
        if summand.function.can("value"):
            energy = energy + summand.value(z, domain)
        if summand.function.can("violation"):
            violation = domain.max(summand.term.violation(z.detach()), summand)
            infeasibility = torch.maximum(infeasibility, violation.detach())
    energy = domain.combine_sum(energy) if problem.has_value else energy + torch.nan
    return energy, domain.combine_max(infeasibility)


def _duality_gap(
    method: Method, x: Tensors, duals: list[Tensor], energy: Tensor, infeasibility: Tensor
) -> Tensor:
    """`energy` minus the value of a dual point, plus the rounding of both."""
    problem = method.problem
    unknown = problem.zeros + torch.inf
    known = all(summand.function.can("conjugate") for summand in method.duals)
    if problem.domain.is_split or not (known and problem.has_value):
        return unknown

    # Shrinking the duals brings them into the conjugates' domains, where those are bounded.
    pulls, share = method.pulls(duals), problem.zeros + 1
    for name, pull in pulls.items():
        share = torch.minimum(share, method.groups[name].feasible_share(-pull))
    pieces = [energy]
    for summand, y in zip(method.duals, duals, strict=True):
        y = per_sample(share, y) * y
        pieces.append(sample_sum(summand.term.conjugate(y)))
        if summand.target is not None:
            pieces.append(sample_sum(inner(y, summand.target)))
    eps, rounding = torch.finfo(energy.dtype).eps, problem.zeros
    for name, group in method.groups.items():
        p = -per_sample(share, x[name]) * pulls.get(name, torch.zeros_like(x[name]))
        pieces.append(group.conjugate(p))
        rounding = rounding + sample_sum(p.abs() * x[name].abs())
    rounding = 8 * eps * (rounding + total(piece.abs() for piece in pieces))
    gap = (total(pieces).clamp(min=0) + rounding).nan_to_num(torch.inf, torch.inf)

    # An infeasible point may lie below the optimum, by an amount that the gap does not see.
    size = total(sample_max(variable.abs()) for variable in x.values())
    return torch.where(infeasibility <= 8 * eps * size, gap, unknown)
