"""What smooth terms with a known Lipschitz constant add to the inverse of a primal step."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._tensors import Scalar, cast, per_sample, sample_max, with_rank
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import OperatorBlock, Problem, Summand

#: As of `step_bounds`, with one number for all rows of a sample.
Bounds = Callable[[Summand, OperatorBlock], tuple[Scalar, Scalar]]


def stiffness(problem: Problem, summands: list[Summand], bounds_of: Bounds) -> Tensors:
    """Return a diagonal bound on the Hessian of these terms, for each variable."""
    sums = {name: per_sample(problem.zeros, x) for name, x in problem.x0.items()}
    for summand in summands:
        lipschitz = cast(summand.function.lipschitz(), summand.like, "lipschitz")
        lipschitz = sample_max(summand.term.weight * with_rank(lipschitz, summand.like.ndim))
        bounds = {block.name: bounds_of(summand, block) for block in summand.blocks}
        curvature = lipschitz * sum(rows for rows, _ in bounds.values())
        for name, (_, columns) in bounds.items():
            sums[name] = sums[name] + per_sample(curvature, sums[name]) * columns
    return sums


def by_norm(problem: Problem, summand: Summand, block: OperatorBlock) -> tuple[Scalar, Scalar]:
    norm = block.operator.norm_bound(x := problem.x0[block.name].detach())
    return norm, per_sample(norm, x) if isinstance(norm, Tensor) else norm


def unlimited(like: Tensor) -> float:
    """Return a step so long that only backtracking limits it, and whose square is still finite."""
    return torch.finfo(like.dtype).max ** 0.45
