"""What an operator is, and what it can do when only `forward` is written."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchpd._settings import Configured
from torchpd._tensors import (
    Scalar,
    Shape,
    blank,
    cast,
    is_users,
    per_sample,
    safe_sqrt,
    sample_max,
    squared_norm,
    with_rank,
)
from torchpd.fusion import Opaque
from torchpd.operators.adjoints import autograd_adjoint
from torchpd.operators.norms import estimate_norm

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Bounds = tuple[Scalar, Scalar]


@dataclass(frozen=True)
class Plan:
    """An operator fixed to one input shape and dtype, with its tables computed once."""

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]

    def opaque(self, label: str, *sizes: int) -> Plan:
        """The same maps, each left to torch as one call. `sizes` are those of `Opaque`."""
        forward = Opaque(self.forward, label, sizes=sizes)
        return Plan(forward, Opaque(self.adjoint, f"adjoint of {label}", sizes=sizes))


@dataclass(frozen=True)
class Reach:
    """Output index `i` reads inputs within `radius` of `i * stride`, on `ndim` last axes."""

    radius: int = 0
    stride: int = 1
    ndim: int = 0
    wraps: bool = False


class Operator(Configured):
    """A linear map that acts on each sample of a batch alone. Subclasses need only `forward`.

    Where a method takes `x`, only its shape, dtype and device matter.

    Examples:
        >>> class Cumulative(Operator):
        ...     def forward(self, x):
        ...         return x.cumsum(-1)
        >>> Cumulative().adjoint(torch.ones(1, 3))
        tensor([[3., 2., 1.]])
    """

    # Makes NumPy hand `array * operator` over to `__rmul__`.
    __array_ufunc__ = None
    _last_input: tuple[Shape, bool] | None = None
    # That of the operator for which this one stands in.
    _name = ""

    def __call__(self, x: Tensor) -> Tensor:
        if type(self).adjoint is Operator.adjoint:
            self._remember_input(x)
        return super().__call__(x)

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        """Apply the adjoint. `shape` is the input's, where it does not follow from `y`."""
        is_complex = y.is_complex()
        if shape is None and self._last_input and self.input_shape(tuple(y.shape)) is None:
            shape, is_complex = (y.shape[0], *self._last_input[0][1:]), self._last_input[1]
        x = self._input_like(y, shape)
        return self.plan(x if is_complex or not x.is_complex() else x.real).adjoint(y)

    def input_shape(self, shape: Shape) -> Shape | None:
        """The input's shape for an output of this shape, if it follows."""
        return None

    def plan(self, x: Tensor) -> Plan:
        """Forward and adjoint for many inputs like `x`."""
        shape, dtype = tuple(x.shape), x.dtype
        if type(self).adjoint is Operator.adjoint:
            return Plan(self, lambda y: autograd_adjoint(self, y, shape, dtype))
        if "shape" in inspect.signature(self.adjoint).parameters:
            return Plan(self, lambda y: self.adjoint(y, shape=shape))
        return Plan(self, self.adjoint)

    def norm_bound(self, x: Tensor) -> Scalar:
        """An upper bound on the operator norm: a number, or one per sample."""
        sums = self.absolute_sums(x)
        if sums is None:
            return estimate_norm(self.plan(x), x)
        rows, columns = (cast(total, x, "absolute_sums") for total in sums)
        if rows.ndim:
            rows = sample_max(with_rank(rows, blank_output(self, x).ndim))
        return safe_sqrt(rows * sample_max(with_rank(columns, x.ndim)))

    def absolute(self, power: float = 1) -> Operator | None:
        """An operator whose entries are at least `abs(entry) ** power`, if one is known."""
        return None

    def absolute_sums(self, x: Tensor) -> Bounds | None:
        """Upper bounds on the absolute row and column sums, if known.

        They broadcast against the output and the input.
        """
        return _sums(self.absolute(), x)

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        """`rows` and `columns` with `2 <y, A x> <= sum(rows y²) + sum(columns x²)`.

        `alpha` is Pock and Chambolle's exponent. It applies where the entries are known.
        """
        if alpha != 1:
            rows, columns = _sums(self.absolute(alpha), x), _sums(self.absolute(2 - alpha), x)
            if rows and columns:
                return rows[0], columns[1]
        return self.absolute_sums(x) or self._norm_as_bounds(x)

    def spectrum(self, x: Tensor) -> tuple[Tensor, int] | None:
        """For a circular convolution: its full Fourier multiplier and number of axes."""
        return None

    def circulant_bound(self, x: Tensor, shape: Shape) -> tuple[Tensor, int] | None:
        """A `symbol` with `‖A x‖² <= sum(symbol |F e|²)`, and the number of its axes, if known.

        `e` is `x`, continued in any way to this `shape`, and `F` is the unitary FFT on those axes.
        """
        found = self.spectrum(x) if tuple(shape) == x.shape else None
        return found and (squared_norm(found[0]), found[1])

    def identity_factor(self) -> float | None:
        """`c`, if this is `c` times the identity for a real `c` other than zero."""
        return None

    def orthogonal_factor(self) -> float | None:
        """`c`, if this is `c` times an orthogonal or unitary map: `AᵀA = AAᵀ = c²`."""
        return self.identity_factor()

    def reach(self) -> Reach | None:
        """How far the operator reads, or None if it is not local."""
        return None

    def sparse_matrix(self, x: Tensor) -> csr_array:
        """The block-diagonal SciPy matrix that maps `x.flatten()` to `A(x).flatten()`."""
        from torchpd.operators.probing import probe_matrix

        return probe_matrix(self, x)

    def leaves(self, x: Tensor) -> Iterator[tuple[Operator, Tensor]]:
        """The elementary operators inside this one, each with an input."""
        yield self, x

    def describe(self) -> str:
        """A short name for messages."""
        return self._name or type(self).__name__

    def __matmul__(self, other: Any) -> Any:
        from torchpd.operators.algebra import compose

        if isinstance(other, Operator):
            return compose(self, other)
        return self(other) if isinstance(other, Tensor) else NotImplemented

    def __add__(self, other: Operator) -> Operator:
        from torchpd.operators.algebra import Sum

        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: Scalar) -> Operator:
        from torchpd.operators.algebra import Multiply, compose

        if isinstance(factor, nn.Module):
            raise TypeError("apply or compose an operator with @, not *")
        return compose(Multiply(factor), self)

    __rmul__ = __mul__

    def __neg__(self) -> Operator:
        return -1.0 * self

    def __sub__(self, other: Operator) -> Operator:
        return self + -other

    def _remember_input(self, x: Tensor) -> None:
        """Lets `adjoint(y)` follow `A(x)` without a shape. Solvers never rely on it."""
        self.__dict__["_last_input"] = (tuple(x.shape), x.is_complex())

    def _norm_as_bounds(self, x: Tensor) -> Bounds:
        norm = self.norm_bound(x)
        if isinstance(norm, Tensor) and norm.numel() > 1:
            return per_sample(norm, self(x)), per_sample(norm, x)
        norm = norm.reshape(()) if isinstance(norm, Tensor) else norm
        return norm, norm

    def _input_like(self, y: Tensor, shape: Shape | None) -> Tensor:
        shape = shape or self.input_shape(tuple(y.shape))
        if shape is None:
            shape = tuple(y.shape)
            if self.forward(torch.zeros_like(y)).shape != y.shape:
                raise ValueError(
                    f"the input shape of {self.describe()} does not follow from its output; "
                    "write adjoint(y, shape=x.shape)"
                )
        return blank(y, shape)


class PlannedOperator(Operator):
    """An operator that defines `plan`, from which `forward` and `adjoint` follow."""

    def plan(self, x: Tensor) -> Plan:
        raise NotImplementedError

    def input_shape(self, shape: Shape) -> Shape | None:
        return shape

    def _output_shape(self, x: Tensor) -> Shape | None:
        """It checks `x` as `plan` does. None if it is not known, or if the dtype changes."""
        return None

    def forward(self, x: Tensor) -> Tensor:
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"{self.describe()} needs floating-point input, not {x.dtype}")
        return self.plan(x).forward(x)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self.plan(self._input_like(y, shape)).adjoint(y)


def in_turn(plans: list[Plan]) -> Plan:
    """One after the other."""

    def forward(x: Tensor) -> Tensor:
        for plan in plans:
            x = plan.forward(x)
        return x

    def adjoint(y: Tensor) -> Tensor:
        for plan in reversed(plans):
            y = plan.adjoint(y)
        return y

    return Plan(forward, adjoint)


def blank_output(operator: Operator, x: Tensor) -> Tensor:
    """A tensor like `operator(x)`. It is computed only if its shape cannot be told otherwise."""
    is_ours = isinstance(operator, PlannedOperator) and not is_users(operator)
    shape = operator._output_shape(x) if is_ours else None  # type: ignore[operator]
    return operator(x.contiguous()) if shape is None else blank(x, shape)


def require_spatial(operator: Operator, x: Tensor, ndim: int, leading: int = 2) -> None:
    """Refuse input without its batch and channel axes."""
    missing = ndim + leading - x.ndim
    if missing > 0:
        axes = ", ".join("DHW"[-ndim:])
        raise ValueError(
            f"{operator.describe()} with ndim={ndim} needs a batch axis and a channel axis, "
            f"(B, C, {axes}), but got shape {tuple(x.shape)}; "
            f"write x[{', '.join(['None'] * missing)}]"
        )


def _sums(absolute: Operator | None, x: Tensor) -> Bounds | None:
    if absolute is None:
        return None
    ones = torch.ones_like(x.real)
    plan = absolute.plan(ones)
    rows = plan.forward(ones)
    # Sums taken through an FFT can come out just below zero.
    return rows.abs(), plan.adjoint(torch.ones_like(rows)).abs()


def absolute_power(entries: Tensor, power: float) -> Tensor:
    """`abs(entries) ** power`, where zero stays zero."""
    size = entries.abs()
    return size if power == 1 else torch.where(size > 0, size, 1).pow(power) * (size > 0)
