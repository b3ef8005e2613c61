"""The operators behind an expression's `reshape`, `unsqueeze`, `expand` and `sum`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpd._tensors import Shape
from torchpd.operators.base import Bounds, Operator, Plan, PlannedOperator, Reach

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_INDEPENDENT = "samples are independent, so {} must leave the batch axis alone"


class _Reshaping(PlannedOperator):
    """Its matrix holds a single one for each entry of its larger side."""

    def _output_shape(self, x: Tensor) -> Shape:
        raise NotImplementedError

    def input_shape(self, shape: Shape) -> Shape | None:
        return None

    def absolute(self, power: float = 1) -> Operator:
        return self

    def absolute_sums(self, x: Tensor) -> Bounds:
        growth = math.prod(self._output_shape(x)[1:]) / math.prod(x.shape[1:])
        return max(1 / growth, 1.0), max(growth, 1.0)

    def sparse_matrix(self, x: Tensor) -> csr_array:
        from torchpd.operators.probing import from_entries

        plan = self.plan(x)
        rows, columns = (
            torch.arange(math.prod(shape), dtype=torch.float64, device=x.device).reshape(shape)
            for shape in (self._output_shape(x), x.shape)
        )
        shape = rows.numel(), columns.numel()
        if shape[0] < shape[1]:
            rows = plan.adjoint(rows)
        else:
            columns = plan.forward(columns)
        return from_entries(torch.ones_like(rows), rows.long(), columns.long(), shape)


class _View(_Reshaping):
    def plan(self, x: Tensor) -> Plan:
        before, after = x.shape, self._output_shape(x)
        return Plan(lambda x: x.reshape(after), lambda y: y.reshape(before))

    def orthogonal_factor(self) -> float:
        return 1.0


class Reshape(_View):
    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.sizes = _sizes("reshape", sizes)

    def _output_shape(self, x: Tensor) -> Shape:
        batch, *sizes = self.sizes
        count = math.prod(x.shape[1:])
        if sizes.count(-1) == 1:
            sizes[sizes.index(-1)] = count // -math.prod(sizes)
        if batch not in (-1, x.shape[0]) or math.prod(sizes) != count or -1 in sizes:
            raise ValueError(
                f"cannot reshape {tuple(x.shape)} to {self.sizes}: the first size is the batch's, "
                f"or -1, and the others must hold a sample's {count} entries"
            )
        return (x.shape[0], *sizes)


class Unsqueeze(_View):
    def __init__(self, dim: int) -> None:
        super().__init__()
        (self.dim,) = _dims("unsqueeze", dim)

    def _output_shape(self, x: Tensor) -> Shape:
        axis = _axis("unsqueeze", self.dim, x.ndim + 1)
        return (*x.shape[:axis], 1, *x.shape[axis:])

    def input_shape(self, shape: Shape) -> Shape:
        axis = _axis("unsqueeze", self.dim, len(shape))
        return (*shape[:axis], *shape[axis + 1 :])

    def reach(self) -> Reach | None:
        return Reach() if self.dim in (1, 2) else None


class Expand(_Reshaping):
    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.sizes = _sizes("expand", sizes)

    def plan(self, x: Tensor) -> Plan:
        before, after = x.shape, self._output_shape(x)
        return Plan(lambda x: x.expand(after), lambda y: y.sum_to_size(before))

    def _output_shape(self, x: Tensor) -> Shape:
        if self.sizes[0] not in (-1, x.shape[0]):
            raise ValueError(_INDEPENDENT.format("expand"))
        pairs = list(zip(x.shape, self.sizes, strict=False))
        if len(self.sizes) != x.ndim or any(
            old != 1 and new not in (-1, old) for old, new in pairs
        ):
            raise ValueError(
                f"cannot expand {tuple(x.shape)} to {self.sizes}: give a size or -1 for each "
                "axis. Only axes of size one grow, and unsqueeze adds one"
            )
        return tuple(old if new == -1 else new for old, new in pairs)


class SumOver(_Reshaping):
    def __init__(self, dim: int | Sequence[int] | None, keepdim: bool) -> None:
        super().__init__()
        self.dims, self.keepdim = None if dim is None else _dims("sum", dim), keepdim

    def plan(self, x: Tensor) -> Plan:
        shape, axes, keepdim = x.shape, self._axes(x), self.keepdim
        kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
        return Plan(lambda x: x.sum(axes, keepdim), lambda y: y.reshape(kept).expand(shape))

    def _output_shape(self, x: Tensor) -> Shape:
        axes = self._axes(x)
        sizes = (1 if axis in axes else size for axis, size in enumerate(x.shape))
        return tuple(size for axis, size in enumerate(sizes) if self.keepdim or axis not in axes)

    def reach(self) -> Reach | None:
        return Reach() if self.dims == (1,) else None

    def _axes(self, x: Tensor) -> Shape:
        dims = self.dims or (1, *range(2, x.ndim))
        return tuple(sorted({_axis("sum", dim, x.ndim) for dim in dims}))


def _sizes(name: str, sizes: Sequence[int]) -> Shape:
    if not sizes or not all(isinstance(n, int) and (n > 0 or n == -1) for n in sizes):
        raise ValueError(f"{name} needs sizes that are positive or -1, not {tuple(sizes)}")
    return tuple(sizes)


def _dims(name: str, dim: int | Sequence[int]) -> Shape:
    dims = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    if not dims or not all(isinstance(axis, int) for axis in dims):
        raise TypeError(f"{name} needs an axis, not {dim!r}")
    if 0 in dims:
        raise ValueError(_INDEPENDENT.format(name))
    return dims


def _axis(name: str, dim: int, ndim: int) -> int:
    if not -ndim <= dim < ndim:
        raise ValueError(f"{name} got dim={dim}, but there are only {ndim} axes")
    if dim == -ndim:
        raise ValueError(_INDEPENDENT.format(name))
    return dim % ndim
