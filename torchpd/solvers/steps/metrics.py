"""Primal metrics `1/τ = Σ ω Kᵀ K / rows`, or bounds on that, which are not diagonal.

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
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total
from torchpd.solvers.steps.balance import Edge

# Entries of all samples' matrices, and of a block's explicit matrix.
_MOST_DENSE, _MOST_EXPLICIT = 2**22, 2**24


class Metric(Protocol):
    name: str
    #: The variable's edges, with the bounds that suit this metric.
    edges: list[Edge]
    #: Gives the move for a pull and an `inverse`.
    solve: Opaque
    #: Gives the squared length of a way under each edge's part of the metric, as `(edges, B)`.
    lengths: Opaque

    def __init__(self, x: Tensor, edges: list[Edge]) -> None: ...

    def inverse(self, omega: Tensor) -> Tensor:
        """For one row of `omega` per edge."""


class Circulant:
    """Each block's `circulant_bound`, or else its norm. The inverse is a division of spectra."""

    name = "circulant"

    def __init__(self, x: Tensor, edges: list[Edge]) -> None:
        def bounds(shape: Shape) -> list[tuple[Tensor, int] | None]:
            found = (edge.block.operator.circulant_bound(x, shape) for edge in edges)
            return [bound if bound and bound[1] else None for bound in found]

        # A longer grid has faster transforms, and is allowed unless a block wraps around.
        own = bounds(tuple(x.shape))
        sizes = x.shape[-(ndim := max(bound[1] for bound in own if bound)) :]
        grid = tuple(fast_length(n) if n > 1 else 1 for n in sizes)
        found = own if grid == sizes else bounds((*x.shape[:-ndim], *grid))
        if found.count(None) > own.count(None):
            grid, found = tuple(sizes), own
        kept = grid[-1] if x.is_complex() else grid[-1] // 2 + 1
        self.edges, self._symbols = [], []
        for edge, bound in zip(edges, found, strict=True):
            rows, columns = _largest(edge.rows), _largest(edge.columns)
            self.edges.append(replace(edge, rows=rows, columns=columns))
            symbol = with_rank(bound[0], x.ndim)[..., :kept] if bound else None
            self._symbols.append(columns if symbol is None else symbol / per_sample(rows, x))
        self.solve: Opaque = FourierFilter(
            "circulant metric", grid, tuple(sizes), not x.is_complex()
        )
        self._points = math.prod(grid)
        self.lengths = Opaque(partial(_spectral_lengths, self._symbols, grid), "circulant lengths")

    def inverse(self, omega: Tensor) -> Tensor:
        symbol = total(per_sample(w, s) * s for w, s in zip(omega, self._symbols, strict=True))
        # Where no block sees a frequency, its pull is only rounding.
        floor = torch.finfo(symbol.dtype).eps * _largest(symbol)
        return safe_divide(1 / self._points, symbol + floor)


def _spectral_lengths(symbols: list[Tensor], grid: Shape, way: Tensor) -> Tensor:
    axes = tuple(range(-len(grid), 0))
    for axis, size in zip(axes, grid, strict=True):
        # The metric continues a way as smoothly as it can. A ramp comes close.
        if missing := size - way.shape[axis]:
            ramp = torch.arange(1, missing + 1, device=way.device) / (missing + 1)
            ends = way.narrow(axis, -1, 1), way.narrow(axis, 0, 1)
            way = torch.cat([way, blend(*ends, ramp.reshape(-1, *(1,) * (-1 - axis)))], axis)
    if way.is_complex():
        power = squared_norm(torch.fft.fftn(way, dim=axes, norm="ortho"))
    else:
        power = squared_norm(torch.fft.rfftn(way, dim=axes, norm="ortho"))
        column = torch.arange(power.shape[-1], device=way.device)
        power = torch.where((column > 0) & (2 * column < grid[-1]), 2 * power, power)
    return torch.stack([sample_sum(power * symbol) for symbol in symbols])


class Dense:
    """The blocks' explicit matrices, for few unknowns. It takes their conditioning away."""

    name = "dense"

    def __init__(self, x: Tensor, edges: list[Edge]) -> None:
        self.edges, self._grams = list(edges), {}
        bare = [k for k, edge in enumerate(edges) if edge.block.operator.identity_factor()]
        for k, edge in enumerate(edges):
            if k not in bare:
                rows = _dual_metric(edge, edge.rows)
                self.edges[k] = replace(edge, rows=rows)
                self._grams[k] = _gram(edge.block, x, rows, edge.summand.like)
        # A term on the bare variable takes each entry in the units that the others give it.
        diagonals = (gram.diagonal(0, 1, 2) for gram in self._grams.values())
        units = total(safe_divide(d, _largest(d)) for d in diagonals)
        units = torch.where(units > 0, units, 1).reshape(-1, *x.shape[1:]).to(x.dtype)
        for k in bare:
            factor = abs(edges[k].block.operator.identity_factor() or 1)
            rows = _dual_metric(edges[k], factor / units, least=True)
            self.edges[k] = replace(edges[k], rows=rows, columns=factor**2 / rows)
            columns = self.edges[k].columns.expand(len(rows), *x.shape[1:])
            self._grams[k] = columns.flatten(1).double().diag_embed()
        self._floor = max(
            4 * x[0].numel() * torch.finfo(torch.float64).eps, torch.finfo(x.dtype).eps
        )

        def solve(pull: Tensor, inverse: Tensor) -> Tensor:
            return (pull.flatten(1).double()[:, None] @ inverse).reshape(pull.shape).to(pull.dtype)

        grams = [self._grams[k] for k in range(len(edges))]

        def lengths(way: Tensor) -> Tensor:
            row = way.flatten(1).double()[:, None]
            return torch.stack([sample_sum(row @ gram * row) for gram in grams]).abs().to(way.dtype)

        self.solve, self.lengths = Opaque(solve, "dense metric"), Opaque(lengths, "dense lengths")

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


def _dual_metric(edge: Edge, rows: Tensor, least: bool = False) -> Tensor:
    """Rows that the term can take: even for a smooth one, and within each group of entries."""
    axes = edge.summand.term.axes
    if edge.summand.function.can("gradient"):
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
