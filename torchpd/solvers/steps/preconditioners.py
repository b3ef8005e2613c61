"""Preconditioners `T⁻¹ = Σ ω Kᵀ K / rows`, or bounds on that, which are not diagonal.

A diagonal step carries information one pixel far, and is as short as the stiffest direction
demands. These solve a linear system instead, as ADMM does, inside the same iteration.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from torchpd._tensors import (
    blank,
    has_float64,
    safe_divide,
    sample_sum,
)
from torchpd.fusion import Opaque
from torchpd.operators import Multiply
from torchpd.solvers.methods.base import Method
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total
from torchpd.solvers.steps.circulant import Circulant, circulant_axes, largest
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

    def __init__(self, x: Tensor, blocks: list[BoundedBlock]) -> None: ...

    def inverse(self, omega: Tensor) -> Tensor:
        """For one row of `omega` per block."""

    def lengths(self, move: Tensor) -> Tensor:
        """A displacement's squared length under each block's part of `T⁻¹`, as `(blocks, B)`."""


def suitable(method: Method, name: str, allows_dense: bool) -> type[Preconditioner] | None:
    """The kind that suits this variable, if any."""
    problem, x = method.problem, method.problem.x0[name].detach()
    if problem.domain.is_split or not any(b.name == name for s in method.duals for b in s.blocks):
        return None
    own = {block: s for s in problem.summands for block in s.blocks if block.name == name}
    is_entrywise = all(isinstance(block.operator, Multiply) for block in own)
    if is_entrywise and any(len(summand.blocks) > 1 for summand in own.values()):
        # A slack variable has a diagonal matrix, so diagonal steps suit it at any size.
        return None
    circulant = [block for block in own if circulant_axes(block, x)]
    others = [b for b in own if b not in circulant and not b.operator.identity_factor()]
    is_small = x[0].numel() <= _DENSE_OR_CIRCULANT or not circulant
    if allows_dense and others and is_small and Dense.suits(x, list(own.values())):
        return Dense
    return Circulant if circulant and all(block.is_structured for block in others) else None


class Dense:
    """The blocks' explicit matrices, for few unknowns. It takes their conditioning away."""

    name = "dense"

    def __init__(self, x: Tensor, blocks: list[BoundedBlock]) -> None:
        self.blocks, found = list(blocks), {}
        bare = [k for k, bounded in enumerate(blocks) if bounded.block.operator.identity_factor()]
        for k, bounded in enumerate(blocks):
            if k not in bare:
                rows = _usable_rows(bounded, _invariant_rows(bounded))
                self.blocks[k] = replace(bounded, rows=rows)
                found[k] = _gram(bounded.block, x, rows, bounded.summand.like)
        # A term on the bare variable takes each entry in the units that the others give it.
        diagonals = (gram.diagonal(0, 1, 2) for gram in found.values())
        units = total(safe_divide(d, largest(d)) for d in diagonals)
        units = torch.where(units > 0, units, 1).reshape(-1, *x.shape[1:]).to(x.dtype)
        for k in bare:
            factor = abs(blocks[k].block.operator.identity_factor() or 1)
            rows = _usable_rows(blocks[k], factor / units, least=True)
            self.blocks[k] = replace(blocks[k], rows=rows, columns=factor**2 / rows)
            columns = self.blocks[k].columns.expand(len(rows), *x.shape[1:])
            found[k] = columns.flatten(1).double().diag_embed()
        floor = max(4 * x[0].numel() * torch.finfo(torch.float64).eps, torch.finfo(x.dtype).eps)

        def solve(p: Tensor, inverse: Tensor) -> Tensor:
            return (p.flatten(1).double()[:, None] @ inverse).reshape(p.shape).to(p.dtype)

        grams = [found[k] for k in range(len(blocks))]

        def lengths(move: Tensor) -> Tensor:
            row = move.flatten(1).double()[:, None]
            return (
                torch.stack([sample_sum(row @ gram * row) for gram in grams]).abs().to(move.dtype)
            )

        def inverse(omega: Tensor) -> Tensor:
            matrix = total(omega[k].double()[:, None, None] * gram for k, gram in enumerate(grams))
            diagonal = matrix.diagonal(0, 1, 2)
            matrix = matrix + torch.where(diagonal > 0, floor * diagonal, 1).diag_embed()
            factor, failed = torch.linalg.cholesky_ex(matrix)
            # Only a sample that holds NaN has no factor.
            return torch.cholesky_inverse(torch.where(failed[:, None, None] > 0, torch.nan, factor))

        self.solve = Opaque(solve, "dense preconditioner")
        self.measure = Opaque(lengths, "dense lengths")
        self.invert, self.size = Opaque(inverse, "dense inverse"), x[0].numel()

    def inverse(self, omega: Tensor) -> Tensor:
        return self.invert.giving(((omega.shape[1], self.size, self.size), torch.float64), omega)

    def lengths(self, move: Tensor) -> Tensor:
        return self.measure(move)

    @staticmethod
    def suits(x: Tensor, summands: list[Summand]) -> bool:
        n = x[0].numel()
        rows = max(summand.like.numel() for summand in summands)
        is_small = len(x) * n * n <= _MOST_DENSE and rows * n <= _MOST_EXPLICIT
        return is_small and not x.is_complex() and has_float64(x.device)


def _invariant_rows(bounded: BoundedBlock) -> Tensor:
    """Scaling a row of a constraint changes nothing, so it must not change `Kᵀ K / rows`."""
    if not bounded.summand.function.is_constraint:
        return bounded.rows
    norms = bounded.summand.row_norms
    return largest(bounded.rows) * (norms / largest(norms)).square()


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
