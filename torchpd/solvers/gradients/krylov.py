"""Restarted GMRES, for each sample of a batch on its own."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

# The basis holds at least this many vectors, and more while they are short.
_FEWEST, _MOST, _ENTRIES = 10, 60, 2**19
_FURTHER = 100


def gmres(
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    tol: float,
    enough: float,
    most: int,
    is_costly: bool,
) -> tuple[Tensor, Tensor]:
    """`x` with `apply(x) = b` after at most `most` products, and each relative residual.

    A sample stops at `tol`, or below `enough` once a cycle gains little. Unless a product
    `is_costly`, it goes further while each one gains much.
    Vectors are real, of shape `(B, n)`.
    """
    length = min(max(_ENTRIES // b.shape[1], _FEWEST), _MOST, b.shape[1])
    x, residual, size = torch.zeros_like(b), b, _norm(b)
    left, is_open = size, size > 0
    while most > 0 and is_open.any():
        start = torch.where(is_open[:, None], residual, 0)
        change, count = _cycle(
            apply, start, tol * size, min(length, most), 1 if is_costly else _FURTHER
        )
        x, most, before = x + change, most - count - 1, left
        left = _norm(residual := b - apply(x))
        is_open = is_open & (left > size * torch.where(2 * left > before, enough, tol))
    x = torch.where(left.isfinite()[:, None], x, torch.nan)
    return x, torch.where(size > 0, left / size, left)


def _cycle(
    apply: Callable[[Tensor], Tensor], residual: Tensor, goal: Tensor, length: int, further: float
) -> tuple[Tensor, int]:
    """Arnoldi's process. A sample that has reached its goal gets only zero vectors from then on."""
    batch, left = len(residual), (start := _norm(residual))
    basis = residual.new_empty(batch, length + 1, residual.shape[1])
    hessenberg = residual.new_zeros(batch, length + 1, length)
    # It spans the left null space of the Hessenberg matrix, and so tells the residual.
    null = torch.zeros_like(hessenberg[:, :, 0])
    null[:, 0], is_open, tiny = 1, start > 0, torch.finfo(start.dtype).tiny
    basis[:, 0] = residual / start.clamp(min=tiny)[:, None]
    for count in range(1, length + 1):
        v, known = apply(basis[:, count - 1])[:, None], basis[:, :count]
        column = v @ known.mT
        # Twice is enough to make it orthogonal.
        again = v.baddbmm_(column, known, alpha=-1) @ known.mT
        v, column = v.baddbmm_(again, known, alpha=-1)[:, 0], (column + again)[:, 0]
        rest = _norm(v).clamp(min=tiny**0.25)
        hessenberg[:, :count, count - 1], hessenberg[:, count, count - 1] = column, rest * is_open
        null[:, count] = -(null[:, :count] * column).sum(1) / rest
        # A small derivative needs more digits than the whole, so those that come cheaply are taken.
        left, before = start / _norm(null), left
        is_open = is_open & (left > torch.where(2 * left < before, goal / further, goal))
        if not is_open.any():
            break
        torch.mul(v, (is_open / rest)[:, None], out=basis[:, count])
    matrix = hessenberg[:, : count + 1, :count].nan_to_num(0.0, 0.0, 0.0)
    weights = torch.linalg.pinv(matrix)[:, :, 0] * start[:, None]
    return (weights[:, None] @ basis[:, :count])[:, 0], count


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1)
