"""The duality gap: an answer's energy, minus the value of a dual point."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpd._tensors import has_values, inner, noise, per_sample, sample_max, sample_sum
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.problem.shapes import Summand, total
from torchpd.solvers.stopping import repair
from torchpd.solvers.stopping.repair import Duals

if TYPE_CHECKING:
    from torchpd.solvers.iteration.loop import Run


def of_run(
    run: Run, x: Tensors, found: Tensors, repairs: bool = True, fuses: bool = True
) -> Tensor:
    """The gap of the answer `x`, whose `report.value` is `found`."""
    given = x, run.state.point, run.steps(), found
    call = partial(run.engine.call, _certificate) if fuses else partial(_certificate, run.method)
    gap = call(*given)["gap"]
    may_wait = has_values(gap) and (run.tol is not None or gap.is_cpu)
    mended = _repaired(run.method, *given, may_wait) if repairs else None
    return gap if mended is None else gap.fmin(mended)


def _certificate(
    method: Method, x: Tensors, point: Tensors, steps: Tensors, found: Tensors
) -> Tensors:
    method = method.original
    if not _has_conjugates(method, method.duals):
        return {"gap": method.problem.zeros + torch.inf}
    duals = _duals(method, x, point, steps)
    # Shrinking the duals brings them into the conjugates' domains, where those are bounded.
    share = method.problem.zeros + 1
    for name, pull in (pulls := method.pulls(list(duals.values()))).items():
        share = torch.minimum(share, method.groups[name].feasible_share(-pull))
    return {"gap": _gap(method, x, duals, pulls, share, found, ())}


def _repaired(
    method: Method, x: Tensors, point: Tensors, steps: Tensors, found: Tensors, may_wait: bool
) -> Tensor | None:
    """The gap to a mended dual point, where one is needed and cheap. It is not worth fusing."""
    method, problem = method.original, method.problem
    if not _has_conjugates(method, problem.summands):
        return None
    if not (mends := repair.mends(method, may_wait)):
        return None
    duals = _duals(method, x, point, steps)
    for name, pull in method.pulls(list(duals.values())).items():
        if name in mends:
            duals |= method.groups[name].subgradients(x[name], pull, steps[f"tau/{name}"])
    if any(m.summand not in duals for name in mends for m in method.groups[name].members):
        return None
    for name, mend in mends.items():
        duals |= mend(duals, repair.pull(duals, name))
    share = problem.zeros + 1
    for summand, y in duals.items():
        if not summand.function.is_constraint:
            share = torch.minimum(share, summand.term.feasible_share(y))

    names = dict.fromkeys(block.name for summand in duals for block in summand.blocks)
    pulls = {name: repair.pull(duals, name) for name in names}
    gap, eps = (
        _gap(method, x, duals, pulls, share, found, tuple(mends)),
        torch.finfo(share.dtype).eps,
    )
    for name in mends:
        # What is left of the pull must be rounding, and counts as such.
        size = total(
            sample_max(block.adjoint(y * noise(y.real)).abs())
            for summand, y in duals.items()
            for block in summand.blocks
            if block.name == name
        )
        rounding = 2 * sample_sum(pulls[name].abs() * x[name].abs())
        gap = torch.where(
            sample_max(pulls[name].abs()) <= 64 * eps * size, gap + rounding, torch.inf
        )
    return gap


def _has_conjugates(method: Method, summands: list[Summand]) -> bool:
    is_whole = method.problem.has_value and not method.problem.domain.is_split
    return is_whole and all(summand.function.can("conjugate") for summand in summands)


def _duals(method: Method, x: Tensors, point: Tensors, steps: Tensors) -> Duals:
    following = method.ascend(method.pair(point, steps)[1], x, steps)
    return dict(zip(method.duals, following, strict=True))


def _gap(
    method: Method,
    x: Tensors,
    duals: Duals,
    pulls: Tensors,
    share: Tensor,
    found: Tensors,
    balanced: tuple[str, ...],
) -> Tensor:
    """For `share` times the duals, plus rounding. `balanced` variables have no pull left."""
    pieces, eps, rounding = [found["energy"]], torch.finfo(share.dtype).eps, method.problem.zeros
    for summand, y in duals.items():
        y = per_sample(share, y) * y
        pieces.append(sample_sum(summand.term.conjugate(y)))
        if summand.target is not None:
            pieces.append(sample_sum(inner(y, summand.target)))
    for name in (name for name in method.groups if name not in balanced):
        p = -per_sample(share, x[name]) * pulls.get(name, torch.zeros_like(x[name]))
        pieces.append(method.groups[name].conjugate(p))
        rounding = rounding + sample_sum(p.abs() * x[name].abs())
    rounding = 8 * eps * (rounding + total(piece.abs() for piece in pieces))
    gap = (total(pieces).clamp(min=0) + rounding).nan_to_num(torch.inf, torch.inf)

    # An infeasible point may lie below the optimum, by an amount that the gap does not see.
    size = total(sample_max(variable.abs()) for variable in x.values())
    return torch.where(found["infeasibility"] <= 8 * eps * size, gap, torch.inf)
