"""Total variation along one axis beside squares of the variable, and perhaps bounds on it."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import is_differentiated, noise_level
from torchpd.fusion import devices
from torchpd.operators import Gradient
from torchpd.solvers.closed_forms.exact import Exact
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.splitting import split
from torchpd.terms import L1, L21


def of_signal(problem: Problem) -> Exact | None:
    """Return the minimiser if the energy has this form, and lies on a CPU. It reads values."""
    (x0,) = problem.x0.values()
    if not (any(map(_is_variation, problem.summands)) and devices.suits_loops(x0.detach())):
        return None
    groups, (variation, *others) = split(problem)
    (group,), spacing = groups.values(), variation.blocks[0].operator
    # Clipping keeps the order of neighbours, and so the optimum, only between even bounds.
    # Two pairs of bounds may contradict each other, which the iteration can tell.
    terms = [member.summand.term for member in group.others]
    is_clipped = all(
        t.function.is_interval and all(x.shape[-1] == 1 for x in t.data()) for t in terms
    )
    if others or len(terms) > 1 or not is_clipped or (curvature := group.curvature) is None:
        return None
    # Where there are no data, the minimiser is not unique.
    if (curvature <= noise_level(x0.dtype) * curvature.amax(-1, True)).any():
        return None
    weight = variation.term.weight.squeeze(-2) / spacing.spacing[0]  # type: ignore[index]
    weight = F.pad(weight.expand(x0.shape)[..., :-1], (0, 1))
    f, curvature = group.centre(torch.zeros_like(x0)), curvature.expand(x0.shape)
    x = _by_kernel(f.detach(), curvature.detach(), weight.detach())
    if is_differentiated(f, curvature, weight):
        again = _from_its_jumps(x, f, curvature, weight)
        x = x + (again - again.detach())

    def duals() -> dict[int, Tensor]:
        y = (curvature.double() * (x.double() - f)).cumsum(-1).to(x).clamp(-weight, weight)
        return {variation.index: spacing.spacing[0] * y.unsqueeze(-2)}  # type: ignore[index]

    return Exact("dynamic programming", group.projected(x), duals)


def _is_variation(summand: Summand) -> bool:
    operator, term = summand.blocks[0].operator, summand.term
    is_along_rows = type(operator) is Gradient and (operator.ndim, operator.boundary) == (
        1,
        "neumann",
    )
    is_absolute = type(term.function) in (L1, L21) and term.shape == summand.like.shape
    return (
        is_along_rows and is_absolute and summand.target is None and not summand.like.is_complex()
    )


def _by_kernel(f: Tensor, curvature: Tensor, weight: Tensor) -> Tensor:
    from torchpd.fusion.cpu import variation

    # No edge bears more than this, and a far larger weight would drown the data's digits.
    most = curvature.sum(-1, True) * (f.amax(-1, True) - f.amin(-1, True))
    rows = (x.reshape(-1, f.shape[-1]) for x in (f, curvature, weight.minimum(most)))
    return variation.minimiser(*rows).view(f.shape)


def _from_its_jumps(x: Tensor, f: Tensor, curvature: Tensor, weight: Tensor) -> Tensor:
    """Return `x` as a function of the data: each plateau is their mean, moved by its two edges."""
    signs = F.pad(x.diff(dim=-1), (0, 1)).sign()
    ends = ((signs != 0) | (weight == 0)).flatten().long()
    plateaus, forces = ends.cumsum(0) - ends, weight * signs
    pulls = curvature * f + forces - forces.roll(1, -1)
    # Long sums of float32 would lose digits, also on the way back.
    sums = (v.flatten().double() for v in (pulls, curvature))
    pull, mass = (v.new_zeros(int(plateaus[-1]) + 1).index_add(0, plateaus, v) for v in sums)
    return (pull / mass).index_select(0, plateaus).view(x.shape).to(x.dtype)
