"""The duality gap: an answer's energy, minus the value of a dual point."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchpd._tensors import has_values, inner, noise, per_sample, sample_max, sample_sum
from torchpd.solvers.methods.base import Method, Tensors, adjoint
from torchpd.solvers.problem.shapes import Evaluation, Summand, total
from torchpd.solvers.steps.stepper import Position, Stepper
from torchpd.solvers.termination.feasible_dual import Duals, corrections


def duality_gap(
    at: Position,
    x: Tensors,
    found: Evaluation,
    is_thorough: bool,
    fuses: bool,
    may_wait: bool = True,
) -> Tensor:
    """Of the answer `x`. If it `is_thorough`, it also tries to construct a feasible dual point."""
    given = x, at.point, at.steps, found
    call = partial(at.engine.call, _by_scaling) if fuses else partial(_by_scaling, at.stepper)
    gap = call(*given)["gap"]
    may_wait = has_values(gap) and (may_wait or gap.is_cpu)
    corrected = _by_correcting(at.stepper, *given, may_wait) if is_thorough else None
    return gap if corrected is None else gap.fmin(corrected)


def _by_scaling(
    stepper: Stepper, x: Tensors, point: Tensors, steps: Tensors, found: Evaluation
) -> Tensors:
    """Shrinking the duals brings them into the conjugates' domains, where those are bounded."""
    method = stepper.method.original
    if not _has_conjugates(method, method.duals):
        return {"gap": method.problem.zeros + torch.inf}
    duals, share = _duals(method, x, point, steps), method.problem.zeros + 1
    for name, p in (kty := adjoint(duals)).items():
        share = share.minimum(method.groups[name].feasible_share(-p))
    return {"gap": _gap(method, x, duals, kty, share, found, ())}


def _by_correcting(
    stepper: Stepper, x: Tensors, point: Tensors, steps: Tensors, found: Evaluation, may_wait: bool
) -> Tensor | None:
    """The gap to a feasible dual point, where one is needed and cheap. It is not worth fusing."""
    method, problem = stepper.method.original, stepper.problem
    if not (_has_conjugates(method, problem.summands) and (todo := corrections(method, may_wait))):
        return None
    duals, share = _duals(method, x, point, steps), problem.zeros + 1
    for name, kty in adjoint(duals).items():
        if name in todo:
            duals |= method.groups[name].subgradients(x[name], kty, steps[f"tau/{name}"])
    if any(m.summand not in duals for name in todo for m in method.groups[name].members):
        return None
    for name, correct in todo.items():
        duals |= correct(duals, adjoint(duals)[name])
    for summand, y in duals.items():
        if not summand.function.is_constraint:
            share = share.minimum(summand.term.feasible_share(y))

    gap = _gap(method, x, duals, left := adjoint(duals), share, found, tuple(todo))
    sizes = [adjoint({summand: y * noise(y.real)}) for summand, y in duals.items()]
    for name in todo:
        # What is left of `Kᵀy` must be rounding, and counts as such.
        size = total(sample_max(own[name].abs()) for own in sizes if name in own)
        is_rounding = sample_max(left[name].abs()) <= 64 * torch.finfo(size.dtype).eps * size
        gap = gap + torch.where(
            is_rounding, 2 * sample_sum((left[name] * x[name]).abs()), torch.inf
        )
    return gap


def _has_conjugates(method: Method, summands: list[Summand]) -> bool:
    problem = method.problem
    is_whole = (
        problem.has_value and problem.is_convex and not (problem.domain.is_split or method.smooth)
    )
    return is_whole and all(summand.function.can("conjugate") for summand in summands)


def _duals(method: Method, x: Tensors, point: Tensors, steps: Tensors) -> Duals:
    return dict(zip(method.duals, method.ascend(method.pair(point)[1], x, steps), strict=True))


def _gap(
    method: Method,
    x: Tensors,
    duals: Duals,
    kty: Tensors,
    share: Tensor,
    found: Evaluation,
    corrected: tuple[str, ...],
) -> Tensor:
    """For `share` times the duals, plus rounding. The `corrected` variables have `Kᵀy = 0`."""
    pieces, eps, rounding = [found.energy], torch.finfo(share.dtype).eps, method.problem.zeros
    for summand, y in duals.items():
        y = per_sample(share, y) * y
        pieces.append(sample_sum(summand.term.conjugate(y)))
        if summand.target is not None:
            pieces.append(sample_sum(inner(y, summand.target)))
    for name in (name for name in method.groups if name not in corrected):
        p = -per_sample(share, x[name]) * kty.get(name, torch.zeros_like(x[name]))
        pieces.append(method.groups[name].conjugate(p))
        rounding = rounding + sample_sum(p.abs() * x[name].abs())
    rounding = 8 * eps * (rounding + total(piece.abs() for piece in pieces))
    gap = (total(pieces).clamp(min=0) + rounding).nan_to_num(torch.inf, torch.inf)

    # An infeasible point may lie below the optimum, by an amount that the gap does not see.
    size = total(sample_max(variable.abs()) for variable in x.values())
    return torch.where(found.infeasibility <= 8 * eps * size, gap, torch.inf)
