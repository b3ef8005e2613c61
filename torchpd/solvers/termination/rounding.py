"""Where the relative error means nothing, or cannot be had: zero optima and rounded answers."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchpd._tensors import noise, noise_level, per_sample, safe_divide, with_precision
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import Problem, total
from torchpd.solvers.termination import parameters as P
from torchpd.solvers.termination.feasibility import violation


def resolution(dtype: torch.dtype) -> float:
    return max(torch.finfo(dtype).eps, P.FINEST)


def is_zero(problem: Problem, x: Tensors, largest: Tensor, dtype: torch.dtype) -> Tensor:
    """Per sample, whether no term is anywhere more than its rounding.

    Every term has to vanish, so an offset in the data does not pass for a small energy.
    Where zero itself is a minimiser, only the start and the `largest` energy so far set a scale.
    """
    domain, excess, eps, x = problem.domain, problem.zeros, resolution(dtype), _rounded(x, dtype)
    sizes = {name: domain.largest(v.abs()) for name, v in x.items()}
    # A variable that vanishes, as TGV's field does, has the rounding of those that it meets.
    met = dict(sizes)
    for summand in problem.summands:
        for block, other in itertools.permutations(summand.blocks, 2):
            met[block.name] = met[block.name].maximum(sizes[other.name])
    blurs = {name: per_sample(met[name], v) * noise(v) for name, v in x.items()}
    for summand in problem.summands:
        z, term = summand.argument(x), summand.term
        reach = total(block.forward(blurs[block.name]).abs() for block in summand.blocks)
        shift = eps * domain.largest(reach + z.abs(), summand)
        if summand.target is not None:
            # Variables may be huge where no term sees them, so the data limit the excuse.
            data = eps * domain.largest(summand.target.abs().expand(z.shape), summand)
            shift = torch.where(data > 0, (shift + data).minimum(P.ALLOWANCE * data), shift)
        value, shift = term.value(z), per_sample(shift, z)
        change = torch.maximum(*((term.value(z + s) - value).abs() for s in (shift, -shift)))
        excess = excess.maximum(domain.largest(value.abs() - change, summand))
    if not problem.is_nonnegative:
        return excess <= 0
    origin = problem.evaluate({name: 0 * v for name, v in x.items()})
    start = total(domain.largest(v.abs()) for v in problem.x0.values())
    has_vanished = problem.evaluate(x).energy <= P.FINEST * largest
    has_vanished = has_vanished | (total(sizes.values()) <= eps * start)
    return (excess <= 0) | ((origin.energy == 0) & (origin.infeasibility == 0) & has_vanished)


def after_rounding(problem: Problem, x: Tensors, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The relative change of the energy when `x` is rounded, and the violation then."""
    rounded = _rounded(x, dtype)
    exact, found = problem.evaluate(x).energy, problem.evaluate(rounded).energy
    loss = torch.where(found == exact, 0, safe_divide(found - exact, exact, torch.inf).abs())
    arguments = {s: s.argument(rounded) for s in problem.summands if s.function.can("violation")}
    return loss, violation(problem, rounded, arguments, noise_level(dtype)).relative


def _rounded(x: Tensors, dtype: torch.dtype) -> Tensors:
    return {name: with_precision(v, dtype).to(v.dtype) for name, v in x.items()}
