"""Explicit matrices, dense or sparse."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    Shape,
    as_data,
    cast,
    has_values,
    hold,
    outside_transforms,
    safe_divide,
    safe_sqrt,
)
from torchpd.fusion import Product
from torchpd.operators.base import Bounds, Plan, PlannedOperator, absolute_power
from torchpd.operators.norms import estimate_norm

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Matrix(PlannedOperator):
    """An `(m, n)` matrix on the flattened sample: `(B, ...)` to `(B, m)`.

    Args:
        matrix: It is dense, or sparse from torch or SciPy. A sparse one is never made dense, nor is
            its gradient.
    """

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
            values = as_data(entries.data, "matrix")
            matrix = torch.sparse_coo_tensor(
                indices, values, entries.shape, device="cpu", check_invariants=True
            )
        matrix = as_data(matrix, "matrix")
        if not isinstance(matrix, Tensor) or matrix.ndim != 2:
            raise ValueError("matrix must have shape (m, n)")
        hold(self, "matrix", matrix)

    def plan(self, x: Tensor) -> Plan:
        shape, (height, width) = x.shape, self.matrix.shape
        if x.ndim < 2 or math.prod(shape[1:]) != width:
            raise ValueError(
                f"a matrix of shape {(height, width)} needs a batch of samples with {width} "
                f"entries each, such as (B, {width}), but got shape {tuple(shape)}"
            )
        if self.matrix.layout == torch.strided:
            matrix = cast(self.matrix, x, "matrix")
            matrix = matrix.to(torch.promote_types(matrix.dtype, x.dtype))
            transposed, conjugate, dtype = matrix.T, matrix.conj().resolve_conj(), matrix.dtype
            maps: list[Callable[[Tensor], Tensor]] = [
                lambda x: x.to(dtype) @ transposed,
                lambda y: y @ conjugate.to(y.dtype),
            ]
            if Product.suits(matrix):
                maps = [Product(maps[0], matrix, False), Product(maps[1], conjugate, True)]
            times, back = maps
            return Plan(lambda x: times(x.flatten(1)), lambda y: back(y).reshape(shape))
        rows, columns, values = self._entries(x)
        forward = _SparseProduct(rows, columns, values, (height, width))
        adjoint = _SparseProduct(columns, rows, values.conj().resolve_conj(), (width, height))
        plan = Plan(lambda x: forward(x.flatten(1)), lambda y: adjoint(y).reshape(shape))
        return plan.opaque("sparse product", height, *shape)

    def input_shape(self, shape: Shape) -> Shape:
        return (shape[0], self.matrix.shape[1])

    def norm_bound(self, x: Tensor) -> Scalar:
        one = x[:1].to(torch.promote_types(x.dtype, cast(self.matrix, x, "matrix").dtype))
        estimate = estimate_norm(self.plan(one), one)
        return torch.minimum(estimate, cast(super().norm_bound(one), one, "a bound"))

    def absolute_sums(self, x: Tensor) -> Bounds | None:
        return self._sums(x, 1)

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        rows, columns = self._sums(x, alpha)
        if self.matrix.layout != torch.strided:
            return rows, columns
        # Mixed signs cancel in a dense matrix, so its sums are shrunk to its real norm.
        one = x[:1].to(torch.promote_types(x.dtype, cast(self.matrix, x, "matrix").dtype))
        plan = self.plan(one)
        left, right = safe_divide(1.0, safe_sqrt(rows)), safe_divide(1.0, safe_sqrt(columns))
        balanced = Plan(
            lambda x: left * plan.forward(right * x), lambda y: right * plan.adjoint(left * y)
        )
        norm = estimate_norm(balanced, one).clamp(max=1).reshape(())
        return norm * rows, norm * columns

    def sparse_matrix(self, x: Tensor) -> csr_array:
        from scipy import sparse

        from torchpd.operators.probing import from_entries

        rows, columns, values = self._entries(x)
        height, width = self.matrix.shape
        matrix = from_entries(values, rows, columns, (height, width))
        return sparse.csr_array(sparse.block_diag([matrix] * x.shape[0]))

    def _entries(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Under a transform, torch 2.9 takes a sparse tensor for a dense one.
        with outside_transforms(self.matrix):
            entries = self.matrix.to_sparse_coo().coalesce()
            # Views into a sparse tensor cannot be traced.
            rows, columns, values = (
                part.clone() for part in (*entries.indices(), entries.values())
            )
        return rows, columns, cast(values, x, "matrix")

    def _sums(self, x: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
        height, width = self.matrix.shape
        if self.matrix.layout == torch.strided:
            matrix = cast(self.matrix, x, "matrix")
            across, down = absolute_power(matrix, alpha).sum(1), absolute_power(matrix, 2 - alpha)
            return across[None], down.sum(0).reshape(1, *x.shape[1:])
        rows, columns, values = self._entries(x)
        across = x.real.new_zeros(height).index_add(0, rows, absolute_power(values, alpha))
        down = x.real.new_zeros(width).index_add(0, columns, absolute_power(values, 2 - alpha))
        return across[None], down.reshape(1, *x.shape[1:])


class _SparseProduct:
    """Multiplies by gathering and adding, which can be traced and differentiated sparsely.

    Without gradients it uses torch's faster CSR product instead.
    """

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: Shape) -> None:
        self.rows, self.columns, self.values, self.shape = rows, columns, values, shape
        self._compressed: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        # cuSPARSE adds in any order, whatever torch was asked for, and Apple's GPUs have no CSR.
        has_csr = x.is_cpu or (x.is_cuda and not torch.are_deterministic_algorithms_enabled())
        is_plain = not torch.is_grad_enabled() and has_values(x) and x.dtype == self.values.dtype
        if has_csr and is_plain:
            return (self._csr() @ x.T).T if x.shape[0] > 1 else (self._csr() @ x[0])[None]
        products = x.index_select(1, self.columns) * self.values
        return products.new_zeros(x.shape[0], self.shape[0]).index_add(1, self.rows, products)

    def _csr(self) -> Tensor:
        if self._compressed is None:
            indices, values = torch.stack([self.rows, self.columns]), self.values.detach()
            matrix = torch.sparse_coo_tensor(
                indices, values, self.shape, device=values.device, check_invariants=False
            )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                self._compressed = matrix.to_sparse_csr()
        return self._compressed
