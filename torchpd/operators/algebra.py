"""Diagonal operators, and sums and products of operators."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    Shape,
    cast,
    fits,
    hold,
    magnitude,
    per_sample,
    sample_max,
    with_rank,
)
from torchpd.operators.base import (
    Bounds,
    Operator,
    Plan,
    PlannedOperator,
    Reach,
    absolute_power,
    blank_output,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Multiply(PlannedOperator):
    """`factor * x`, entry by entry.

    Args:
        factor: A number, or a tensor that broadcasts as in torch.
    """

    factor: Scalar

    def __init__(self, factor: Scalar) -> None:
        super().__init__()
        hold(self, "factor", factor)

    def plan(self, x: Tensor) -> Plan:
        factor, shape = self._factor(x), x.shape
        conjugate = factor.conj().resolve_conj()
        return Plan(lambda x: factor * x, lambda y: (conjugate * y).sum_to_size(shape))

    def absolute(self, power: float = 1) -> Operator:
        if isinstance(self.factor, Tensor):
            return Multiply(absolute_power(self.factor * 1.0, power))
        return Multiply(abs(self.factor) ** power)

    def absolute_sums(self, x: Tensor) -> Bounds | None:
        if isinstance(self.factor, (int, float)):
            return abs(self.factor), abs(self.factor)
        size = self._factor(x).abs()
        return (size, size) if fits(size.shape, x.shape) else super().absolute_sums(x)

    def norm_bound(self, x: Tensor) -> Scalar:
        if fits((factor := self._factor(x)).shape, x.shape):
            return super().norm_bound(x)
        # An entry goes to several places, as to the coils of an MRI scanner. Those add in squares.
        factor = with_rank(factor, x.ndim)
        grown = tuple(axis for axis, size in enumerate(x.shape) if factor.shape[axis] > size)
        return sample_max(magnitude(factor, grown))

    def identity_factor(self) -> float | None:
        return float(self.factor) if isinstance(self.factor, (int, float)) and self.factor else None

    def spectrum(self, x: Tensor) -> tuple[Tensor, int] | None:
        factor = self._factor(x)
        return (factor, 0) if factor.ndim == 0 and not factor.is_complex() else None

    def reach(self) -> Reach:
        return Reach()

    def sparse_matrix(self, x: Tensor) -> csr_array:
        from torchpd.operators.probing import from_entries

        columns = torch.arange(x.numel(), device=x.device).reshape(x.shape)
        values, columns = torch.broadcast_tensors(self._factor(x), columns)
        rows = torch.arange(values.numel(), device=x.device)
        return from_entries(values, rows, columns, (len(rows), x.numel()))

    def _factor(self, x: Tensor) -> Tensor:
        factor = cast(self.factor, x, "the factor of Multiply")
        shape = with_rank(factor, max(x.ndim, factor.ndim)).shape
        if (
            len(shape) > x.ndim
            or shape[0] not in (1, x.shape[0])
            or any(1 not in (a, b) and a != b for a, b in zip(shape, x.shape, strict=True))
        ):
            raise ValueError(
                f"a factor of shape {tuple(factor.shape)} does not broadcast against "
                f"shape {tuple(x.shape)}"
            )
        return factor


class Identity(Multiply):
    """`x` itself."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def plan(self, x: Tensor) -> Plan:
        return Plan(lambda x: x, lambda y: y)


class Composition(PlannedOperator):
    """`outer @ inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        if shape is None:
            return self.inner.adjoint(self.outer.adjoint(y))
        return super().adjoint(y, shape)

    def plan(self, x: Tensor) -> Plan:
        inner = self.inner.plan(x)
        middle = blank_output(self.inner, x)
        outer, real = self.outer.plan(middle), not middle.is_complex()

        def adjoint(y: Tensor) -> Tensor:
            back = outer.adjoint(y)
            return inner.adjoint(back.real if real and back.is_complex() else back)

        return Plan(lambda x: outer.forward(inner.forward(x)), adjoint)

    def input_shape(self, shape: Shape) -> Shape | None:
        middle = self.outer.input_shape(shape)
        return None if middle is None else self.inner.input_shape(middle)

    def norm_bound(self, x: Tensor) -> Scalar:
        return self.outer.norm_bound(blank_output(self.inner, x)) * self.inner.norm_bound(x)

    def absolute(self, power: float = 1) -> Operator | None:
        outer, inner = self.outer.absolute(), self.inner.absolute()
        if power != 1 or outer is None or inner is None:
            return None
        return Composition(outer, inner)

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        middle = blank_output(self.inner, x)
        outer_rows, outer_columns = self.outer.step_bounds(middle)
        inner_rows, inner_columns = self.inner.step_bounds(x)
        if _is_uniform(inner_rows) and _is_uniform(outer_columns):
            return outer_rows * inner_rows, outer_columns * inner_columns
        if sums := self.absolute_sums(x):
            return sums
        return (
            outer_rows * _largest(inner_rows, middle, blank_output(self.outer, middle)),
            inner_columns * _largest(outer_columns, middle, x),
        )

    def spectrum(self, x: Tensor) -> tuple[Tensor, int] | None:
        inner = self.inner.spectrum(x)
        outer = inner and self.outer.spectrum(x)
        if not inner or not outer or (inner[1] and outer[1] and inner[1] != outer[1]):
            return None
        return outer[0] * inner[0], max(outer[1], inner[1])

    def circulant_bound(self, x: Tensor, shape: Shape) -> tuple[Tensor, int] | None:
        if exact := super().circulant_bound(x, shape):
            return exact
        if factor := self.inner.identity_factor():
            outer = self.outer.circulant_bound(x, shape)
            return outer and (factor**2 * outer[0], outer[1])
        inner = self.inner.circulant_bound(x, shape)
        if not inner or not inner[1]:
            return None
        norm = cast(self.outer.norm_bound(blank_output(self.inner, x)), x, "norm_bound")
        return per_sample(norm**2, x) * inner[0], inner[1]

    def identity_factor(self) -> float | None:
        outer, inner = self.outer.identity_factor(), self.inner.identity_factor()
        return outer * inner if outer and inner else None

    def orthogonal_factor(self) -> float | None:
        outer, inner = self.outer.orthogonal_factor(), self.inner.orthogonal_factor()
        return outer * inner if outer and inner else None

    def reach(self) -> Reach | None:
        outer, inner = self.outer.reach(), self.inner.reach()
        if outer is None or inner is None:
            return None
        return Reach(
            inner.radius + inner.stride * outer.radius,
            inner.stride * outer.stride,
            max(inner.ndim, outer.ndim),
            inner.wraps or outer.wraps,
        )

    def sparse_matrix(self, x: Tensor) -> csr_array:
        return self.outer.sparse_matrix(blank_output(self.inner, x)) @ self.inner.sparse_matrix(x)

    def leaves(self, x: Tensor) -> Iterator[tuple[Operator, Tensor]]:
        yield from self.inner.leaves(x)
        yield from self.outer.leaves(blank_output(self.inner, x))

    def describe(self) -> str:
        return f"{self.outer.describe()} @ {self.inner.describe()}"


class Sum(PlannedOperator):
    """`first + second`."""

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        first, second = self.first(x), self.second(x)
        if first.shape != second.shape:
            raise ValueError(
                f"{self.describe()} adds outputs of shapes {tuple(first.shape)} "
                f"and {tuple(second.shape)}"
            )
        return first + second

    def plan(self, x: Tensor) -> Plan:
        first, second = self.first.plan(x), self.second.plan(x)
        return Plan(
            lambda x: first.forward(x) + second.forward(x),
            lambda y: first.adjoint(y) + second.adjoint(y),
        )

    def input_shape(self, shape: Shape) -> Shape | None:
        return self.first.input_shape(shape) or self.second.input_shape(shape)

    def norm_bound(self, x: Tensor) -> Scalar:
        return self.first.norm_bound(x) + self.second.norm_bound(x)

    def absolute(self, power: float = 1) -> Operator | None:
        first, second = self.first.absolute(), self.second.absolute()
        return None if power != 1 or first is None or second is None else Sum(first, second)

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        first, second = self.first.step_bounds(x, alpha), self.second.step_bounds(x, alpha)
        return first[0] + second[0], first[1] + second[1]

    def reach(self) -> Reach | None:
        first, second = self.first.reach(), self.second.reach()
        if first is None or second is None or first.stride != second.stride:
            return None
        radius, ndim = max(first.radius, second.radius), max(first.ndim, second.ndim)
        return Reach(radius, first.stride, ndim, first.wraps or second.wraps)

    def sparse_matrix(self, x: Tensor) -> csr_array:
        return self.first.sparse_matrix(x) + self.second.sparse_matrix(x)

    def leaves(self, x: Tensor) -> Iterator[tuple[Operator, Tensor]]:
        yield from self.first.leaves(x)
        yield from self.second.leaves(x)

    def describe(self) -> str:
        return f"({self.first.describe()} + {self.second.describe()})"


def compose(outer: Operator, inner: Operator) -> Operator:
    if isinstance(inner, Identity):
        return outer
    return inner if isinstance(outer, Identity) else Composition(outer, inner)


def factors(operator: Operator) -> list[Operator]:
    """Return the operators that this one is the product of, the outermost first."""
    if type(operator) is not Composition:
        return [operator]
    return [*factors(operator.outer), *factors(operator.inner)]


def _is_uniform(bound: Scalar) -> bool:
    return not isinstance(bound, Tensor) or bound.ndim == 0


def _largest(bound: Scalar, of: Tensor, against: Tensor) -> Scalar:
    if _is_uniform(bound):
        return bound
    return per_sample(sample_max(with_rank(cast(bound, of, "a bound"), of.ndim)), against)
