"""Matrices of up to three columns, entry by entry: that fuses, and never waits for a GPU.

A matrix is given as its columns, which run along `axis`.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import magnitude, real_dtype, safe_divide, safe_sqrt, squared_norm

Columns = list[Tensor]
_SWEEPS = {torch.float32: 4, torch.float64: 5}


def suits(columns: int, needs_gradient: bool) -> bool:
    """The rotations for three columns have no derivative at equal singular values."""
    return columns <= (2 if needs_gradient else 3)


def total_and_largest(columns: Columns, axis: int) -> tuple[Tensor, Tensor]:
    """Of the singular values."""
    units, scale = _normalised(columns, axis)
    if len(columns) == 2:
        pair = _pair(units[0], units[1], axis)
        return scale * pair.total, scale * pair.largest
    values = [scale * magnitude(x, (axis,)) for x in _orthogonalised(units, axis)[0]]
    return functools.reduce(torch.add, values), functools.reduce(torch.maximum, values)


def clipped(columns: Columns, axis: int, radius: Tensor) -> Columns:
    """With no singular value above `radius`."""
    units, scale = _normalised(columns, axis)
    if len(columns) == 2:
        return _clipped_pair(columns, units, axis, scale, radius)
    found, rotations = _orthogonalised(units, axis)
    for k, x in enumerate(found):
        size = scale * magnitude(x, (axis,))
        found[k] = x * (scale * safe_divide(radius, torch.where(size > radius, size, radius)))
    for p, q, cosine, sine in reversed(rotations):
        found[p], found[q] = _rotated(found[p], found[q], cosine, -sine)
    return found


def _normalised(columns: Columns, axis: int) -> tuple[Columns, Tensor]:
    """Fourth powers of the entries then stay in range."""
    squares = functools.reduce(torch.add, (squared_norm(x.detach(), (axis,)) for x in columns))
    scale = torch.where(squares > 0, squares.sqrt(), 1)
    return [x / scale for x in columns], scale


def _product(a: Tensor, b: Tensor, axis: int) -> Tensor:
    return (_conjugate(a) * b).sum(axis, keepdim=True)


def _conjugate(x: Tensor) -> Tensor:
    return x.conj() if x.is_complex() else x


class _Pair(NamedTuple):
    """Of two singular values. The sum and the product are smooth also where they are equal."""

    total: Tensor
    product: Tensor
    largest: Tensor
    #: Between their squares.
    gap: Tensor
    #: The matrix times the adjugate of its Gram matrix.
    cofactors: Columns


def _pair(a: Tensor, b: Tensor, axis: int) -> _Pair:
    aa, bb, ab = squared_norm(a, (axis,)), squared_norm(b, (axis,)), _product(a, b, axis)
    cofactors = [bb * a - _conjugate(ab) * b, aa * b - ab * a]
    # `aa * bb - ab²` would lose half of the smaller value's digits.
    squares = squared_norm(cofactors[0], (axis,)) + squared_norm(cofactors[1], (axis,))
    product = safe_sqrt(safe_divide(squares, aa + bb))
    gap = safe_sqrt((aa - bb) ** 2 + 4 * squared_norm(ab))
    total, largest = safe_sqrt(aa + bb + 2 * product), safe_sqrt((aa + bb + gap) / 2)
    return _Pair(total, product, largest, gap, cofactors)


def _clipped_pair(
    columns: Columns, units: Columns, axis: int, scale: Tensor, radius: Tensor
) -> Columns:
    pair, found = _pair(units[0], units[1], axis), []
    smallest = safe_divide(pair.product, pair.largest)
    clips_one, clips_both = scale * pair.largest > radius, scale * smallest >= radius
    kept = safe_divide(torch.where(clips_one, radius, 0) / scale, pair.largest)
    for column, unit, cofactor in zip(columns, units, pair.cofactors, strict=True):
        polar = (cofactor * safe_divide(1.0, pair.product) + unit) * safe_divide(1.0, pair.total)
        lesser = (cofactor - smallest**2 * unit) * safe_divide(scale, pair.gap)
        one = torch.where(clips_one, kept * column + (1 - kept) * lesser, column)
        found.append(torch.where(clips_both, torch.where(clips_both, radius, 0) * polar, one))
    return found


def _orthogonalised(
    columns: Columns, axis: int
) -> tuple[Columns, list[tuple[int, int, Tensor, Tensor]]]:
    """By Jacobi's rotations of two columns at a time, which are returned too."""
    found, rotations = list(columns), []
    pairs = list(itertools.combinations(range(len(columns)), 2))
    for p, q in pairs * _SWEEPS[real_dtype(columns[0])]:
        a, b = found[p], found[q]
        ab, half = _product(a, b, axis), (squared_norm(b, (axis,)) - squared_norm(a, (axis,))) / 2
        root = (half**2 + squared_norm(ab)).sqrt()
        tangent = ab * safe_divide(1.0, half + torch.where(half < 0, -root, root))
        cosine = (1 + squared_norm(tangent)).rsqrt()
        rotations.append((p, q, cosine, cosine * tangent))
        found[p], found[q] = _rotated(a, b, *rotations[-1][2:])
    return found, rotations


def _rotated(a: Tensor, b: Tensor, cosine: Tensor, sine: Tensor) -> tuple[Tensor, Tensor]:
    return cosine * a - _conjugate(sine) * b, sine * a + cosine * b
