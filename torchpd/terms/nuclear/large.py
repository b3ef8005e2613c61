"""Matrices of any size on the last two axes, by LAPACK or cuSOLVER."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import eigh, safe_divide, safe_sqrt

# cuSOLVER is known to fail above some 32,000 matrices.
_BATCH = 2**14


def singular_values(matrices: Tensor) -> Tensor:
    # LAPACK raises on NaN, which would fail the other samples too.
    usable = matrices.isfinite().all(-1).all(-1, keepdim=True)
    matrices = torch.where(usable[..., None], matrices, 0)
    if not matrices.requires_grad:
        return torch.where(usable, _values(matrices), torch.nan)
    # At equal or zero singular values, the singular vectors are held fixed.
    left, values, right = _in_batches(lambda x: torch.linalg.svd(x, False), matrices.detach())
    gaps = torch.cat([-values.diff(), values[..., -1:]], -1).amin(-1, keepdim=True)
    repeated = gaps <= torch.finfo(values.dtype).eps ** 0.5 * values[..., :1]
    linear = (left.mH @ matrices @ right.mH).diagonal(0, -2, -1).real * (values > 0)
    matrices = torch.where(repeated[..., None], _distinct(matrices), matrices)
    return torch.where(usable, torch.where(repeated, linear, _values(matrices)), torch.nan)


def clipping(gram: Tensor, radius: Tensor) -> Tensor:
    """`min(1, radius / sqrt(gram))` as a matrix function."""
    gram = torch.where(gram.isfinite(), gram, 0)
    values, basis = _in_batches(eigh, gram.detach())
    if not gram.requires_grad:
        return (basis * _clip(values, radius)[..., None, :]) @ basis.mH

    # eigh has no derivative at equal eigenvalues, but the matrix function has. There it is
    # linearised with divided differences (Daleckii and Krein); elsewhere autograd is exact.
    gaps = values[..., :, None] - values[..., None, :]
    close = gaps.abs() <= torch.finfo(values.dtype).eps ** 0.5 * values[..., -1:, None]
    repeated = (close.sum((-2, -1), keepdim=True) > gram.shape[-1]) | (gram.shape[-1] == 1)
    clipped = _clip(values, radius)
    slopes = torch.where(clipped < 1, safe_divide(-clipped, 2 * values), 0)
    differences = safe_divide(clipped[..., :, None] - clipped[..., None, :], gaps * ~close)
    change = basis.mH @ (gram - gram.detach()) @ basis
    change = change * torch.where(close, slopes[..., None], differences)
    linearised = basis @ (torch.diag_embed(clipped) + change) @ basis.mH
    values, basis = _in_batches(eigh, torch.where(repeated, _distinct(gram), gram))
    exact = (basis * _clip(values, radius)[..., None, :]) @ basis.mH
    return torch.where(repeated, linearised, exact)


def _clip(squares: Tensor, radius: Tensor) -> Tensor:
    norm = safe_sqrt(squares.clamp(min=0))
    return safe_divide(radius, torch.where(norm > radius, norm, radius))


def _distinct(like: Tensor) -> Tensor:
    """A stand-in matrix whose singular values all differ."""
    height, width = like.shape[-2:]
    eye = torch.eye(height, width, dtype=like.dtype, device=like.device)
    return eye * torch.arange(1, width + 1, device=like.device)


def _values(matrices: Tensor) -> Tensor:
    return _in_batches(lambda x: [torch.linalg.svdvals(x)], matrices)[0]


def _in_batches(factorise: Callable[[Tensor], Any], matrices: Tensor) -> list[Tensor]:
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    found = [factorise(flat[first : first + _BATCH]) for first in range(0, len(flat), _BATCH)]
    return [
        torch.cat(parts).reshape(*matrices.shape[:-2], *parts[0].shape[1:])
        for parts in zip(*found, strict=True)
    ]
