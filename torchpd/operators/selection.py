"""The operators behind `e[...]` and `torchpd.cat`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpd._tensors import Scalar, Shape, as_data, cast, hold
from torchpd.fusion import Opaque
from torchpd.operators.base import Bounds, Operator, Plan, PlannedOperator, Reach
from torchpd.operators.padding import zero_pad

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Select(PlannedOperator):
    """`x[key]`, for a key that leaves the batch axis alone."""

    def __init__(self, key: Any) -> None:
        super().__init__()
        key = key if isinstance(key, tuple) else (key,)
        if not (key[0] is Ellipsis or (isinstance(key[0], slice) and key[0] == slice(None))):
            raise ValueError("samples are independent, so an index must start with ':' or '...'")
        # Index tensors become buffers, and their names stand in the key.
        self.key: list[Any] = []
        for position, item in enumerate(key):
            if not (item is None or item is Ellipsis or isinstance(item, (int, slice))):
                hold(self, f"index{position}", as_data(item, "an index"))
                item = f"index{position}"
            self.key.append(item)

    def plan(self, x: Tensor) -> Plan:
        shape, key = x.shape, self._key()
        if not any(isinstance(item, Tensor) for item in key):
            if x[key].shape[:1] != shape[:1]:
                raise ValueError("an index must leave the batch axis alone")
            if all(item is ... or (isinstance(item, slice) and not item.step) for item in key):
                return _window_plan(key, shape)

            def place(y: Tensor) -> Tensor:
                whole = y.new_zeros(shape)
                whole[key] = y
                return whole

            return Plan(lambda x: x[key], Opaque(place, "adjoint of an index"))

        count = math.prod(shape[1:])
        picked = torch.arange(count, device=x.device).reshape(1, *shape[1:])[key]
        if len(picked) != 1:
            raise ValueError("index tensors must be adjacent, or the batch axis would move")
        positions, picked_shape = picked.flatten(), picked.shape[1:]
        return Plan(
            lambda x: x.flatten(1).index_select(1, positions).reshape(x.shape[0], *picked_shape),
            lambda y: (
                y.new_zeros(y.shape[0], count)
                .index_add(1, positions, y.reshape(y.shape[0], -1))
                .reshape(shape)
            ),
        )

    def input_shape(self, shape: Shape) -> Shape | None:
        return None

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        if shape is None:
            raise ValueError("the adjoint of a selection needs shape=x.shape")
        return super().adjoint(y, shape)

    def absolute(self, power: float = 1) -> Operator:
        return self

    def reach(self) -> Reach | None:
        only_channels = len(self.key) <= 2 and self.key[0] is not Ellipsis
        return Reach() if only_channels else None

    def sparse_matrix(self, x: Tensor) -> csr_array:
        from torchpd.operators.probing import from_entries

        positions = torch.arange(x.numel(), dtype=torch.float64, device=x.device)
        columns = self(positions.reshape(x.shape)).long()
        rows = torch.arange(columns.numel(), device=x.device)
        return from_entries(torch.ones_like(rows), rows, columns, (len(rows), x.numel()))

    def _key(self) -> tuple[Any, ...]:
        return tuple(getattr(self, item) if isinstance(item, str) else item for item in self.key)


def _window_plan(key: tuple[Any, ...], shape: Shape) -> Plan:
    """Slices without a step, whose adjoint is padding."""
    margins, skipped = [], 0
    for position, item in enumerate(key):
        if item is ...:
            skipped = len(shape) - len(key)
            continue
        if item == slice(None):
            continue
        size = shape[axis := position + skipped]
        start, stop, _ = item.indices(size)
        margins.append((axis, start, size - max(start, stop)))

    def place(y: Tensor) -> Tensor:
        for margin in margins:
            y = zero_pad(y, *margin)
        return y

    return Plan(lambda x: x[key], place)


class Block(PlannedOperator):
    """`inner`, with `before` and `after` zeros along `dim`: one row of a block operator."""

    def __init__(self, inner: Operator, dim: int, before: int, after: int) -> None:
        super().__init__()
        self.inner, self.dim, self.before, self.after = inner, dim, before, after

    def plan(self, x: Tensor) -> Plan:
        inner, dim, before, after = self.inner.plan(x), self.dim, self.before, self.after
        return Plan(
            lambda x: zero_pad(inner.forward(x), dim, before, after),
            lambda y: inner.adjoint(y.narrow(dim, before, y.shape[dim] - before - after)),
        )

    def input_shape(self, shape: Shape) -> Shape | None:
        sizes = list(shape)
        sizes[self.dim] -= self.before + self.after
        return self.inner.input_shape(tuple(sizes))

    def norm_bound(self, x: Tensor) -> Scalar:
        return self.inner.norm_bound(x)

    def circulant_bound(self, x: Tensor, shape: Shape) -> tuple[Tensor, int] | None:
        return self.inner.circulant_bound(x, shape)

    def absolute(self, power: float = 1) -> Operator | None:
        inner = self.inner.absolute(power)
        return None if inner is None else Block(inner, self.dim, self.before, self.after)

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        rows, columns = self.inner.step_bounds(x, alpha)
        output = self.inner(x)
        line = [size if axis == self.dim else 1 for axis, size in enumerate(output.shape)]
        rows = cast(rows, x, "rows") * output.real.new_ones(line)
        return zero_pad(rows, self.dim, self.before, self.after), columns

    def reach(self) -> Reach | None:
        return self.inner.reach() if self.dim == 1 else None

    def sparse_matrix(self, x: Tensor) -> csr_array:
        from torchpd.operators.probing import from_entries

        output = self.inner(x)
        inside = zero_pad(
            torch.ones(output.shape, device=x.device), self.dim, self.before, self.after
        ).flatten()
        rows, count = inside.nonzero(), output.numel()
        columns = torch.arange(count, device=x.device)
        placing = from_entries(torch.ones_like(columns), rows, columns, (len(inside), count))
        return placing @ self.inner.sparse_matrix(x)

    def leaves(self, x: Tensor) -> Iterator[tuple[Operator, Tensor]]:
        return self.inner.leaves(x)

    def describe(self) -> str:
        return f"Block({self.inner.describe()})"
