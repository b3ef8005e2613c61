"""Boundary rules, as linear maps with adjoints."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.operators.base import Plan, in_turn

BOUNDARIES = ("reflect", "circular", "zero", "replicate", "valid")


def zero_pad(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    if not (before or after):
        return x
    return F.pad(x, (0, 0) * (x.ndim - 1 - axis % x.ndim) + (before, after))


def extension(x: Tensor, widths: Sequence[tuple[int, int]], boundary: str) -> Plan:
    """Extends the last axes by `(before, after)` entries each; any width is allowed."""
    axes = [
        _extend_axis(x, axis, before, after, boundary)
        for axis, (before, after) in enumerate(widths, -len(widths))
        if boundary != "valid" and (before or after)
    ]

    plan = in_turn(axes)
    return plan if boundary == "zero" or not axes else plan.opaque(f"{boundary} boundary")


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
