"""Where the relative error means nothing, or cannot be had: zero optima and narrow answers."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchpd._tensors import noise, per_sample, safe_divide
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import Problem, total
from torchpd.solvers.stopping.report import energy_and_infeasibility

# In float64, badly conditioned iterations stall well above the epsilon.
_FINEST = 1e-12
# Variables may be huge where no term sees them. Their rounding excuses this many times the data's.
_CANCELLATION = 16


def resolution(dtype: torch.dtype) -> float:
    return max(torch.finfo(dtype).eps, _FINEST)


def is_zero(problem: Problem, x: Tensors, largest: Tensor, dtype: torch.dtype) -> Tensor:
    """Per sample, whether `x` is feasible and no term is anywhere more than its rounding.

    Every term has to vanish, so an offset in the data does not pass for a small energy.
    Where zero itself is a minimiser, only the start and the `largest` energy so far set a scale.
    """
    domain, zeros, eps = problem.domain, problem.zeros, resolution(dtype)
    x = {name: with_precision(v, dtype).to(v.dtype) for name, v in x.items()}
    sizes = {name: domain.combine_max(domain.max(v.abs())) for name, v in x.items()}
    # A variable that vanishes, as TGV's field does, has the rounding of those that it meets.
    met = dict(sizes)
    for blocks in (summand.blocks for summand in problem.summands):
        for block, other in itertools.permutations(blocks, 2):
            met[block.name] = met[block.name].maximum(sizes[other.name])
    blurs = {name: per_sample(met[name], v) * noise(v) for name, v in x.items()}
    excess = violation = zeros
    for summand in problem.summands:
        z, term = summand.argument(x), summand.term
        reach = total(block.forward(blurs[block.name]).abs() for block in summand.blocks)
        reach = reach if summand.target is None else reach + summand.target.abs()
        shift = eps * domain.combine_max(domain.max(reach + z.abs(), summand))
        if summand.target is not None:
            data = eps * domain.combine_max(
                domain.max(summand.target.abs().expand(z.shape), summand)
            )
            shift = torch.where(data > 0, shift.minimum(_CANCELLATION * data), shift)
        if summand.function.can("violation"):
            violation = torch.maximum(violation, domain.max(term.violation(z), summand) - 4 * shift)
        value, shift = term.value(z), per_sample(shift, z)
        change = torch.maximum(*((term.value(z + s) - value).abs() for s in (shift, -shift)))
        excess = torch.maximum(excess, domain.max(value.abs() - change, summand))
    found = domain.combine_max(torch.maximum(excess, violation)) <= 0
    if problem.is_nonnegative:
        at_zero, outside = energy_and_infeasibility(problem, {k: 0 * v for k, v in x.items()})
        start = domain.combine_max(total(domain.max(v.abs()) for v in problem.x0.values()))
        has_vanished = energy_and_infeasibility(problem, x)[0] <= _FINEST * largest
        has_vanished = has_vanished | (total(sizes.values()) <= eps * start)
        found = found | ((at_zero == 0) & (outside == 0) & has_vanished)
    return found


def rounding_loss(problem: Problem, x: Tensors, dtype: torch.dtype) -> Tensor:
    """The relative change of the energy when `x` is rounded to this precision."""
    rounded = {name: with_precision(v, dtype).to(v.dtype) for name, v in x.items()}
    exact, found = (energy_and_infeasibility(problem, v)[0] for v in (x, rounded))
    return torch.where(found == exact, 0, safe_divide(found - exact, exact, torch.inf).abs())


def with_precision(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype.to_complex() if x.is_complex() else dtype)
