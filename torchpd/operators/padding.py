"""Boundary rules, as linear maps with adjoints."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion import fused_as
from torchpd.operators.base import Plan, in_turn

BOUNDARIES = ("reflect", "circular", "zero", "replicate", "valid", "mirror")

# Each entry of a fused margin costs a shift, and widens the margins between threads.
_WIDEST_FUSED = 4


def zero_pad(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    if not (before or after):
        return x
    return F.pad(x, (0, 0) * (x.ndim - 1 - axis % x.ndim) + (before, after))


def extension(x: Tensor, widths: Sequence[tuple[int, int]], boundary: str) -> Plan:
    """Extends the last axes by `(before, after)` entries each; any width is allowed."""
    margins = [
        (axis, before, after)
        for axis, (before, after) in enumerate(widths, -len(widths))
        if boundary != "valid" and (before or after)
    ]
    plan = in_turn([_extend_axis(x, *margin, boundary) for margin in margins])
    if boundary == "zero" or not margins:
        return plan
    is_short = (max(ends) <= min(_WIDEST_FUSED, x.shape[axis] - 1) for axis, *ends in margins)
    if boundary == "circular" or x.is_complex() or not all(is_short):
        return plan.opaque(f"{boundary} boundary", *map(sum, widths))
    stencil = in_turn([_by_shifts(x, *margin, boundary) for margin in margins])
    return Plan(fused_as(stencil.forward, plan.forward), fused_as(stencil.adjoint, plan.adjoint))


def _extend_axis(x: Tensor, axis: int, before: int, after: int, boundary: str) -> Plan:
    size = x.shape[axis]
    if boundary == "zero":
        return Plan(
            lambda x: zero_pad(x, axis, before, after), lambda y: y.narrow(axis, before, size)
        )
    source = torch.arange(-before, size + after, device=x.device)
    if boundary == "reflect":
        source = source % (2 * size)
        source = torch.minimum(source, 2 * size - 1 - source)
    elif boundary == "mirror":
        source = source % (period := max(2 * size - 2, 1))
        source = torch.minimum(source, period - source)
    else:
        source = source % size if boundary == "circular" else source.clamp(0, size - 1)
    left, right = source[:before], source[before + size :]
    margins = torch.cat([left, right])

    def fold(y: Tensor) -> Tensor:
        head, body, tail = y.split([before, size, after], axis)
        return body.index_add(axis % y.ndim, margins, torch.cat([head, tail], axis))

    return Plan(
        lambda x: torch.cat([x.index_select(axis, left), x, x.index_select(axis, right)], axis),
        fold,
    )


def _by_shifts(x: Tensor, axis: int, before: int, after: int, boundary: str) -> Plan:
    """As a stencil, which costs a kernel nothing away from the border."""
    size = x.shape[axis]
    extended = before + size + after
    # Each entry of the margins, with the one of `x` that it repeats.
    inward = [
        k * (boundary != "replicate") + (boundary == "mirror") for k in range(max(before, after))
    ]
    pairs = [(before - 1 - k, inward[k]) for k in range(before)]
    pairs += [(before + size + k, size - 1 - inward[k]) for k in range(after)]

    def extend(x: Tensor) -> Tensor:
        y = zero_pad(x, axis, before, after)
        for outer, inner in pairs:
            repeated = _shifted(x, axis, inner - outer, extended)
            y = torch.where(_is_at(y, axis, outer, outer >= before), repeated, y)
        return y

    def fold(y: Tensor) -> Tensor:
        x = y.narrow(axis, before, size)
        for outer, inner in pairs:
            folded = x + _shifted(y, axis, outer - inner, size)
            x = torch.where(_is_at(x, axis, inner, outer >= before), folded, x)
        return x

    return Plan(extend, fold)


def _shifted(x: Tensor, axis: int, offset: int, size: int) -> Tensor:
    """`x[i + offset]` for `i` up to `size`, and zero past the ends."""
    return zero_pad(x, axis, -offset, size + offset - x.shape[axis])


def _is_at(like: Tensor, axis: int, index: int, is_near_end: bool) -> Tensor:
    """Measured from the nearer end, so that a kernel serves all sizes."""
    everywhere, size = torch.ones_like(like, dtype=torch.bool), like.shape[axis]
    offsets = (size - 1 - index, size - index) if is_near_end else (-index, -index - 1)
    reached, passed = (_shifted(everywhere, axis, offset, size) for offset in offsets)
    return reached & ~passed
