"""Preconditioners `T⁻¹ = Σ ω Kᵀ K / rows`, or bounds on that, which are not diagonal.

A diagonal step carries information one pixel far, and is as short as the stiffest direction
demands. These solve a linear system instead, as ADMM does, inside the same iteration.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchpd._tensors import (
    Shape,
    blank,
    blend,
    has_float64,
    per_sample,
    safe_divide,
    sample_max,
    sample_sum,
    squared_norm,
    with_rank,
)
from torchpd.fusion import FourierFilter, Opaque
from torchpd.operators.blur import fast_length
from torchpd.solvers.methods.base import Method
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total
from torchpd.solvers.steps.primal_weights import BoundedBlock

# Entries of all samples' matrices, and of a block's explicit matrix.
_MOST_DENSE, _MOST_EXPLICIT = 2**22, 2**24
# Beyond this many unknowns, a circulant preconditioner is cheaper than a dense one is better.
_DENSE_OR_CIRCULANT = 1024


class Preconditioner(Protocol):
    name: str
    #: The variable's blocks, with the bounds that suit this preconditioner.
    blocks: list[BoundedBlock]
    #: Gives `T p` for `p` and an `inverse`.
    solve: Opaque
    #: Gives a displacement's squared length under each block's part of `T⁻¹`, as `(blocks, B)`.
    lengths: Opaque

    def __init__(self, x: Tensor, blocks: list[BoundedBlock]) -> None: ...

    def inverse(self, omega: Tensor) -> Tensor:
        """For one row of `omega` per block."""


def suitable(method: Method, name: str) -> type[Preconditioner] | None:
    """The kind that suits this variable, if any."""
    problem, x = method.problem, method.problem.x0[name].detach()
    if problem.domain.is_split or not any(b.name == name for s in method.duals for b in s.blocks):
        return None
    own = {block: s for s in problem.summands for block in s.blocks if block.name == name}
    bounds = {block: block.operator.circulant_bound(x, tuple(x.shape)) for block in own}
    circulant = [block for block, bound in bounds.items() if bound and bound[1]]
    others = [b for b in own if b not in circulant and not b.operator.identity_factor()]
    is_small = x[0].numel() <= _DENSE_OR_CIRCULANT or not circulant
    if others and is_small and Dense.suits(x, list(own.values())):
        return Dense
    return Circulant if circulant and all(block.is_structured for block in others) else None


class Circulant:
    """Each block's `circulant_bound`, or else its norm. The inverse is a division of spectra."""

    name = "circulant"

    def __init__(self, x: Tensor, blocks: list[BoundedBlock]) -> None:
        def bounds(shape: Shape) -> list[tuple[Tensor, int] | None]:
            found = (bounded.block.operator.circulant_bound(x, shape) for bounded in blocks)
            return [bound if bound and bound[1] else None for bound in found]

        # A longer grid has faster transforms, and is allowed unless a block wraps around.
        own = bounds(tuple(x.shape))
        sizes = x.shape[-(ndim := max(bound[1] for bound in own if bound)) :]
        grid = tuple(fast_length(n) if n > 1 else 1 for n in sizes)
        found = own if grid == sizes else bounds((*x.shape[:-ndim], *grid))
        if found.count(None) > own.count(None):
            grid, found = tuple(sizes), own
        kept = grid[-1] if x.is_complex() else grid[-1] // 2 + 1
        self.blocks, self._symbols = [], []
        for bounded, bound in zip(blocks, found, strict=True):
            rows, columns = _largest(bounded.rows), _largest(bounded.columns)
            self.blocks.append(replace(bounded, rows=rows, columns=columns))
            symbol = with_rank(bound[0], x.ndim)[..., :kept] if bound else None
            self._symbols.append(columns if symbol is None else symbol / per_sample(rows, x))
        self.solve: Opaque = FourierFilter(
            "circulant preconditioner", grid, tuple(sizes), not x.is_complex()
        )
        self._points = math.prod(grid)
        self.lengths = Opaque(partial(_spectral_lengths, self._symbols, grid), "circulant lengths")

    def inverse(self, omega: Tensor) -> Tensor:
        symbol = total(per_sample(w, s) * s for w, s in zip(omega, self._symbols, strict=True))
        # Where no block sees a frequency, `Kᵀy` is only rounding there.
        floor = torch.finfo(symbol.dtype).eps * _largest(symbol)
        return safe_divide(1 / self._points, symbol + floor)


def _spectral_lengths(symbols: list[Tensor], grid: Shape, move: Tensor) -> Tensor:
    axes = tuple(range(-len(grid), 0))
    for axis, size in zip(axes, grid, strict=True):
        # The preconditioner continues a displacement as smoothly as it can. A ramp comes close.
        if missing := size - move.shape[axis]:
            ramp = torch.arange(1, missing + 1, device=move.device) / (missing + 1)
            ends = move.narrow(axis, -1, 1), move.narrow(axis, 0, 1)
            move = torch.cat([move, blend(*ends, ramp.reshape(-1, *(1,) * (-1 - axis)))], axis)
    if move.is_complex():
        power = squared_norm(torch.fft.fftn(move, dim=axes, norm="ortho"))
    else:
        power = squared_norm(torch.fft.rfftn(move, dim=axes, norm="ortho"))
        column = torch.arange(power.shape[-1], device=move.device)
        power = torch.where((column > 0) & (2 * column < grid[-1]), 2 * power, power)
    return torch.stack([sample_sum(power * symbol) for symbol in symbols])


class Dense:
    """The blocks' explicit matrices, for few unknowns. It takes their conditioning away."""

    name = "dense"

    def __init__(self, x: Tensor, blocks: list[BoundedBlock]) -> None:
        self.blocks, self._grams = list(blocks), {}
        bare = [k for k, bounded in enumerate(blocks) if bounded.block.operator.identity_factor()]
        for k, bounded in enumerate(blocks):
            if k not in bare:
                rows = _usable_rows(bounded, _invariant_rows(bounded))
                self.blocks[k] = replace(bounded, rows=rows)
                self._grams[k] = _gram(bounded.block, x, rows, bounded.summand.like)
        # A term on the bare variable takes each entry in the units that the others give it.
        diagonals = (gram.diagonal(0, 1, 2) for gram in self._grams.values())
        units = total(safe_divide(d, _largest(d)) for d in diagonals)
        units = torch.where(units > 0, units, 1).reshape(-1, *x.shape[1:]).to(x.dtype)
        for k in bare:
            factor = abs(blocks[k].block.operator.identity_factor() or 1)
            rows = _usable_rows(blocks[k], factor / units, least=True)
            self.blocks[k] = replace(blocks[k], rows=rows, columns=factor**2 / rows)
            columns = self.blocks[k].columns.expand(len(rows), *x.shape[1:])
            self._grams[k] = columns.flatten(1).double().diag_embed()
        self._floor = max(
            4 * x[0].numel() * torch.finfo(torch.float64).eps, torch.finfo(x.dtype).eps
        )

        def solve(p: Tensor, inverse: Tensor) -> Tensor:
            return (p.flatten(1).double()[:, None] @ inverse).reshape(p.shape).to(p.dtype)

        grams = [self._grams[k] for k in range(len(blocks))]

        def lengths(move: Tensor) -> Tensor:
            row = move.flatten(1).double()[:, None]
            return (
                torch.stack([sample_sum(row @ gram * row) for gram in grams]).abs().to(move.dtype)
            )

        self.solve, self.lengths = (
            Opaque(solve, "dense preconditioner"),
            Opaque(lengths, "dense lengths"),
        )

    @staticmethod
    def suits(x: Tensor, summands: list[Summand]) -> bool:
        n = x[0].numel()
        rows = max(summand.like.numel() for summand in summands)
        is_small = len(x) * n * n <= _MOST_DENSE and rows * n <= _MOST_EXPLICIT
        return is_small and not x.is_complex() and has_float64(x.device)

    def inverse(self, omega: Tensor) -> Tensor:
        matrix = total(omega[k].double()[:, None, None] * gram for k, gram in self._grams.items())
        diagonal = matrix.diagonal(0, 1, 2)
        matrix = matrix + torch.where(diagonal > 0, self._floor * diagonal, 1).diag_embed()
        factor, failed = torch.linalg.cholesky_ex(matrix)
        # Only a sample that holds NaN has no factor.
        return torch.cholesky_inverse(torch.where(failed[:, None, None] > 0, torch.nan, factor))


def _largest(bound: Tensor) -> Tensor:
    return per_sample(sample_max(bound), bound)


def _invariant_rows(bounded: BoundedBlock) -> Tensor:
    """Scaling a row of a constraint changes nothing, so it must not change `Kᵀ K / rows`."""
    if not bounded.summand.function.is_constraint:
        return bounded.rows
    norms = bounded.summand.row_norms
    return _largest(bounded.rows) * (norms / _largest(norms)).square()


def _usable_rows(bounded: BoundedBlock, rows: Tensor, least: bool = False) -> Tensor:
    """Rows that the term can take: even for a smooth one, and within each group of entries."""
    axes = bounded.summand.term.axes
    if bounded.summand.function.can("gradient"):
        axes = tuple(range(1, rows.ndim))
    return (rows.amin if least else rows.amax)(axes, keepdim=True) if axes else rows


def _gram(block: OperatorBlock, x: Tensor, rows: Tensor, like: Tensor) -> Tensor:
    """`Kᵀ K / rows` in float64, for all samples or for each."""
    matrix = explicit(block, x)
    weights = rows.expand(len(rows), *like.shape[1:]).reshape(len(rows), -1).double().reciprocal()
    return ((matrix * weights[:, None]) @ matrix.mH).real


def explicit(block: OperatorBlock, x: Tensor) -> Tensor:
    """The block's transposed matrix in double precision, for all samples or for each."""
    n = x[0].numel()
    # With a batch of another size, an operator that has a part for each sample refuses.
    basis = torch.eye(n + (n == len(x)), n, dtype=x.dtype, device=x.device)
    basis, matrix = basis.reshape(-1, *x.shape[1:]), None
    with contextlib.suppress(ValueError):
        if not block.is_foreign:
            matrix = block.operator.plan(blank(x, basis.shape)).forward(basis)[:n].reshape(1, n, -1)
    if matrix is None:
        images = (block.forward(e.expand(x.shape).contiguous()) for e in basis[:n])
        matrix = torch.stack([image.reshape(len(x), -1).clone() for image in images], 1)
    return matrix.to(torch.promote_types(matrix.dtype, torch.float64))
