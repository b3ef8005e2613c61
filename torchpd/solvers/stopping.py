"""When to look at the iteration, and how far from the optimum it then is."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import safe_divide
from torchpd.solvers.method import Method, Tensors

# The way still to go is taken as this many times the way since the last check.
_REMAINING = 4.0
# An energy whose optimum is zero is measured against this share of its largest value.
_ZERO = 1e-8
# The estimate has to be this far below `tol`, as it is no bound.
_MARGIN = 0.8
_SHORTEST, _GROWTH, _LONGEST = 5, 0.3, 200


def next_check(clock: int) -> int:
    """Checks grow apart with the count, so their share of the work falls.

    The schedule depends on nothing else. No sample's fate depends on its neighbours, and a
    solve of fixed length never has to ask the device.
    """
    check = 1
    while check <= clock:
        gap = min(max(_SHORTEST, int(_GROWTH * check)), _LONGEST)
        check += gap * max(1, (clock - check) // gap if gap == _LONGEST else 1)
    return check


def checks_to_skip(error: Tensor, tol: float) -> Tensor:
    """Measuring costs two or three iterations, so a sample that is far off is left alone."""
    return (error / tol).log10().floor().clamp(0, 2).nan_to_num(0.0)


def combined(method: Method, sums: Tensors) -> Tensors:
    """The sums of `measure` over all processes."""
    domain = method.problem.domain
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
