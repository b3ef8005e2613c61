"""The energy and the infeasibility of an answer."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.problem.shapes import Problem


def value(method: Method, x: Tensors) -> Tensors:
    energy, infeasibility = energy_and_infeasibility(method.problem, x)
    return {"energy": energy, "infeasibility": infeasibility}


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
