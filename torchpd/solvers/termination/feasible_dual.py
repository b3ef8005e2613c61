"""Constructs a feasible dual point, which bounds the optimum from below.

Without a quadratic of its own, a variable needs `Σ Kᵀy = 0` over all of its terms, which an
iterate only nears. What is left over is moved into duals whose operators are cheap to invert.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchpd._tensors import has_float64, safe_divide
from torchpd.operators import Gradient
from torchpd.solvers.methods.base import Method
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total
from torchpd.solvers.steps.preconditioners import explicit

Duals = dict[Summand, Tensor]
Correction = Callable[[Duals, Tensor], Duals]
_MOST_DENSE, _MOST_EXPLICIT = 256, 2**22


def corrections(method: Method, may_wait: bool) -> dict[str, Correction]:
    """For each variable without a quadratic, in order. Empty unless all of them have one."""
    free = [name for name, group in method.groups.items() if group.curvature is None]
    found: dict[str, Correction] = {}
    for name in reversed(free):
        # A term may not change once one of its variables is corrected.
        own = [
            (summand, block)
            for summand in method.problem.summands
            if not any(block.name in found for block in summand.blocks)
            for block in summand.blocks
            if block.name == name
        ]
        if not (correct := _correction(own, method.problem.x0[name], may_wait)):
            return {}
        found[name] = correct
    return found


def _correction(
    own: list[tuple[Summand, OperatorBlock]], x: Tensor, may_wait: bool
) -> Correction | None:
    # Their conjugates are finite around zero, so their duals can be shrunk back in.
    roomy = [(summand, block) for summand, block in own if summand.function.is_nonnegative]
    for summand, block in roomy:
        if type(block.operator) is Gradient and block.operator.boundary != "zero":
            return partial(_by_gradient, summand, block, own)
    for summand, block in roomy:
        if (factor := block.operator.identity_factor()) and len(summand.blocks) > 1:
            return lambda duals, r: {summand: duals[summand] - r / factor}
    rows = max((summand.like.numel() for summand, _ in own), default=math.inf)
    is_small = x[0].numel() <= _MOST_DENSE and rows * x.numel() <= _MOST_EXPLICIT
    is_real = not any(s.like.is_complex() for s, _ in own)
    if may_wait and is_small and is_real and has_float64(x.device):
        return partial(_by_matrices, own)
    return None


def _by_gradient(
    summand: Summand,
    block: OperatorBlock,
    own: list[tuple[Summand, OperatorBlock]],
    duals: Duals,
    r: Tensor,
) -> Duals:
    """A divergence can be anything without a mean. The other terms take the mean."""
    gradient = block.operator
    assert isinstance(gradient, Gradient)
    axes, ones, changed = tuple(range(-gradient.ndim, 0)), torch.ones_like(r), {}
    # In proportion to their size, so that signs and zeros stay.
    others = [(s, k, duals[s].abs() * k.forward(ones)) for s, k in own if s is not summand]
    others = [(s, k, d) for s, k, d in others if d.ndim == r.ndim and d.shape[1] == r.shape[1]]
    if others:
        response = total(k.adjoint(direction) for _, k, direction in others)
        amount = safe_divide(r.sum(axes, keepdim=True), response.sum(axes, keepdim=True))
        changed = {s: duals[s] - amount * direction for s, _, direction in others}
        r = r - amount * response
    return changed | {summand: duals[summand] - block.forward(_poisson(gradient, r))}


def _poisson(gradient: Gradient, r: Tensor) -> Tensor:
    """The potential whose gradient has the adjoint `r`. Mirrored, Neumann's rule is periodic."""
    axes, whole = tuple(range(-gradient.ndim, 0)), r
    for axis in axes if gradient.boundary == "neumann" else ():
        whole = torch.cat([whole, whole.flip(axis)], axis)
    bound = gradient.circulant_bound(whole, tuple(whole.shape))
    assert bound is not None
    forth, back = (torch.fft.fftn, torch.fft.ifftn)
    if not r.is_complex():
        forth, back = torch.fft.rfftn, torch.fft.irfftn
    spectrum = forth(whole, dim=axes)
    spectrum = spectrum * safe_divide(1.0, bound[0][..., : spectrum.shape[-1]])
    potential = back(spectrum, whole.shape[axes[0] :], axes)
    return potential[(..., *map(slice, r.shape[axes[0] :]))]


def _by_matrices(own: list[tuple[Summand, OperatorBlock]], duals: Duals, r: Tensor) -> Duals:
    """The least change, with each dual in its own units. A constraint's keeps its zeros."""
    matrices, weights = [explicit(block, r) for _, block in own], []
    for summand, _ in own:
        squares = duals[summand].double().reshape(len(r), 1, -1).square()
        is_signed = summand.function.can("violation")
        weights.append(squares if is_signed else squares.mean(2, keepdim=True))
    gram = total((m * w) @ m.mT for m, w in zip(matrices, weights, strict=True))
    units = safe_divide(1.0, gram.diagonal(0, 1, 2).sqrt())[:, None]
    inverse = torch.linalg.pinv((gram * units * units.mT).nan_to_num(0, 0, 0), hermitian=True)
    potential = (r.flatten(1)[:, None] * units) @ inverse * units
    return {
        summand: duals[summand] - (potential @ m * w).reshape(summand.like.shape).to(r.dtype)
        for (summand, _), m, w in zip(own, matrices, weights, strict=True)
    }
