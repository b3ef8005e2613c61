"""What a term is, and how terms add up to an energy."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from torchpd._settings import Configured
from torchpd._tensors import Scalar, Shape, can_read, hold, refuse
from torchpd.expressions import Expression, Values

if TYPE_CHECKING:
    from torchpd.terms.cone import Cone

Dim = int | Sequence[int] | None


@dataclass(frozen=True)
class Part:
    """An elementary term inside an energy, with all the weights that multiply it."""

    term: Term
    weights: tuple[Scalar, ...]
    label: str
    # An axis of the term's argument that per-pixel weights may leave out.
    component_axis: int | None = None
    hidden: tuple[str, ...] = ()

    def argument(self, values: Values, blank: bool = False) -> Tensor:
        """With `blank`, only its shape and dtype are right."""
        try:
            return (self.term.expression.blank if blank else self.term.expression)(values)
        except ValueError as error:
            raise ValueError(f"in {self.label}: {error}") from None


class Objective(Configured):
    """Anything that a solver can minimise: a term, or a sum of terms."""

    __array_ufunc__ = None

    def parts(self, position: str = "") -> Iterator[Part]:
        """The elementary terms. `position` tells the hidden variables of equal terms apart."""
        raise NotImplementedError

    def summands(self) -> list[Objective]:
        """The terms as they were written, each with the factors on it."""
        return [self]

    def forward(self, x: Tensor | Values) -> Tensor:
        """One value per sample; infinite where a constraint is clearly violated."""
        from torchpd.terms.evaluation import evaluate

        return evaluate(self, x)

    def __add__(self, other: Objective) -> Energy:
        return Energy(self, other) if isinstance(other, Objective) else NotImplemented

    def __radd__(self, other: int) -> Objective:
        """Lets `sum(terms)` start from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: Scalar) -> Objective:
        return Weighted(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> Objective:
        return Weighted(self, 1 / divisor)


class Energy(Objective):
    """A sum of terms.

    Args:
        *terms: The terms, or other energies. `a + b` makes one too.
    """

    def __init__(self, *terms: Objective) -> None:
        super().__init__()
        if not terms or not all(isinstance(term, Objective) for term in terms):
            raise TypeError("an Energy is a sum of one or more terms")
        self.terms: list[Objective] = []
        for term in terms:
            self.terms += term.terms if isinstance(term, Energy) else [term]
        for index, term in enumerate(self.terms):
            self.add_module(str(index), term)

    def parts(self, position: str = "") -> Iterator[Part]:
        for index, term in enumerate(self.terms):
            yield from term.parts(f"{position}.{index}")

    def summands(self) -> list[Objective]:
        return [summand for term in self.terms for summand in term.summands()]


class Weighted(Objective):
    """`weight * term`."""

    weight: Scalar

    def __init__(self, term: Objective, weight: Scalar) -> None:
        super().__init__()
        self.term = term
        hold_weight(self, "weight", weight)

    def parts(self, position: str = "") -> Iterator[Part]:
        for part in self.term.parts(position):
            yield replace(part, weights=(*part.weights, self.weight))

    def summands(self) -> list[Objective]:
        # A factor does nothing to a constraint.
        return [
            term if getattr(term, "is_constraint", False) else Weighted(term, self.weight)
            for term in self.term.summands()
        ]


class Term(Objective):
    """`weight * h(expression)`, summed over the sample, for a convex function `h`.

    A subclass defines `value` and one of `prox`, `conjugate_prox` and `gradient`. All other methods
    are abilities that solvers ask for. They describe `h` alone: the weight is applied outside.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map. It is not negative.
        dim: The axes along which `h` couples entries. None couples none.
        **data: They become attributes that broadcast against the argument. In the methods they are
            tensors of its precision.

    Examples:
        >>> class Hinge(Term):
        ...     def value(self, z):
        ...         return z.relu()
        ...
        ...     def prox(self, z, step):
        ...         return z - z.relu().minimum(step)
        >>> u, f = Variable("u"), torch.tensor([[-1.0, 3.0]])
        >>> PrimalDualSolver()(SquaredL2(u - f) + Hinge(u), f).round(decimals=1)
        tensor([[-1.,  2.]])
    """

    weight: Scalar
    dim: Shape
    is_constraint = False
    #: Whether `h` is the indicator of an interval for each entry.
    is_interval = False
    #: Whether `h` couples all entries of a sample.
    is_global = False
    #: Whether `value` is finite and at least zero everywhere.
    is_nonnegative = False
    #: Whether its methods take a complex argument.
    accepts_complex = False
    #: Whether a term that has only a gradient is known to be convex. One with a prox always is.
    is_convex = False
    #: Names of data that are given as weights are: per sample, or per pointwise value.
    pointwise_data: tuple[str, ...] = ()

    def __init__(
        self, expression: Expression, weight: Scalar = 1.0, dim: Dim = None, **data: Any
    ) -> None:
        super().__init__()
        if not isinstance(expression, Expression):
            raise TypeError(
                f"{type(self).__name__} needs an expression of a Variable, such as u - f, "
                f"not {type(expression).__name__}"
            )
        self.expression = expression
        self.dim = dim  # type: ignore[assignment]
        hold_weight(self, "weight", weight)
        self.data_names = tuple(data)
        for name, value in data.items():
            hold(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dim":
            value = () if value is None else (value,) if isinstance(value, int) else tuple(value)
        super().__setattr__(name, value)

    def value(self, z: Tensor) -> Tensor:
        """`h` at each entry, or at each group of coupled entries (with `keepdim=True`)."""
        raise NotImplementedError

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        """The `x` that minimises `step * h(x) + |x - z|² / 2`. The step may be zero."""
        return z - self.conjugate_prox(z.clone(), step.new_ones(()), step)

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        """The prox of `step` times the conjugate of `weight * h`. It may overwrite `y`."""
        scaled = y / step
        return step * (scaled - self.prox(scaled, weight / step))

    def conjugate(self, y: Tensor) -> Tensor:
        """The convex conjugate of `h`, shaped like `value`."""
        raise NotImplementedError

    def gradient(self, z: Tensor) -> Tensor:
        """The gradient of a smooth `h`."""
        raise NotImplementedError

    def lipschitz(self) -> Scalar:
        """A Lipschitz constant of the gradient. Without it, the step is found by backtracking."""
        raise NotImplementedError

    def polynomial(self) -> tuple[float, Tensor | None] | None:
        """`(c, s)`, if `h(z) = c |z|² / 2 + s z`; `c` is then its strong convexity."""
        return None

    def violation(self, z: Tensor) -> Tensor:
        """How far each entry lies outside the domain of `h`, where `value` ignores that."""
        raise NotImplementedError

    def conic(self, cone: Cone) -> Any:
        """The weighted sum of `h` as a cvxpy expression; constraints go to `cone.require`."""
        raise NotImplementedError

    def prepare(self, z: Tensor, wait: bool) -> None:
        """Check the data against `z` and derive tables. It runs once per solve, on a copy."""

    def _takes_eigenvalues(self, z: Tensor) -> bool:
        return False

    def can(self, ability: str) -> bool:
        """Whether this term defines the method of that name."""
        return getattr(type(self), ability) is not getattr(Term, ability)

    def axes(self, z: Tensor) -> Shape:
        """The axes of `z` along which entries are coupled."""
        if self.is_global:
            return tuple(range(1, z.ndim))
        if any(not -z.ndim < axis < z.ndim or axis == 0 for axis in self.dim):
            raise ValueError(
                f"dim={self.dim} of {type(self).__name__} must name axes after the batch axis "
                f"of shape {tuple(z.shape)}"
            )
        return tuple(sorted({axis % z.ndim for axis in self.dim}))

    def parts(self, position: str = "") -> Iterator[Part]:
        yield Part(self, (self.weight,), type_before_parametrizations(self).__name__)


def hold_weight(module: nn.Module, name: str, weight: Scalar) -> None:
    hold(module, name, weight)
    check_weight(getattr(module, name), f"the {name} of {type(module).__name__}")


def check_weight(weight: Scalar, name: str, wait: bool = False) -> None:
    if weight is None or isinstance(weight, complex):
        raise TypeError(f"{name} must be a real number or tensor, not {weight!r}")
    if not isinstance(weight, Tensor) and not math.isfinite(weight):
        raise ValueError(f"{name} must be finite, not {weight}")
    if not isinstance(weight, Tensor) or can_read(weight, wait):
        refuse(weight < 0, f"{name} must not be negative", wait=wait)
