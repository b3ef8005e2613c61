"""Total variation, of first and second order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torchpd._tensors import Scalar, hold, refuse
from torchpd.expressions import Expression, Variable
from torchpd.operators import Gradient, SymmetricGradient
from torchpd.terms.base import Part, Term, hold_weight
from torchpd.terms.norms import L21, Huber


class TV(Term):
    """`weight * ‖∇e‖`, with the norm over directions and, if coupled, channels.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: A number, one for each sample, or a map of the shape `(B, 1, *spatial)`.
        isotropic: If false, it sums the absolute differences instead of their norm.
        couple_channels: Whether the norm also spans the channels, so that their edges coincide.
        delta: With it, the norm is quadratic up to this slope, as in `Huber`.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
        boundary: `"neumann"`, `"circular"` or `"zero"`, as in `Gradient`.

    Examples:
        >>> TV(Variable("u"), 0.5)(torch.tensor([[[[0.0, 4.0], [0.0, 4.0]]]]))
        tensor([4.])
    """

    delta: Scalar | None

    def __init__(
        self,
        expression: Expression,
        weight: Scalar = 1.0,
        isotropic: bool = True,
        couple_channels: bool = True,
        delta: Scalar | None = None,
        ndim: int = 2,
        spacing: float | Sequence[float] = 1.0,
        boundary: str = "neumann",
    ) -> None:
        super().__init__(expression, weight)
        self.differences = Gradient(ndim, spacing, boundary)
        self.dim = _norm_axes(ndim, couple_channels) if isotropic else ()
        self._freeze(isotropic=isotropic, couple_channels=couple_channels)
        self._freeze(ndim=ndim, spacing=spacing, boundary=boundary)
        hold(self, "delta", delta)
        refuse(self.delta is not None and self.delta <= 0, "delta of TV must be positive")

    def parts(self, position: str = "") -> Iterator[Part]:
        gradient = self.differences @ self.expression
        norm: Term
        if self.delta is None:
            norm = L21(gradient, dim=self.dim)
        else:
            norm = Huber(gradient, delta=self.delta, dim=self.dim)
        yield Part(norm, (self.weight,), "TV", -self.differences.ndim - 1)


class TGV(Term):
    """The minimum over a hidden field `z` of `weight ‖∇e - z‖ + second_weight ‖sym ∇z‖`.

    Solvers find `z` along with the other variables. Evaluating the term on its own runs a solver.

    Args:
        expression: The argument `e`, an expression of the variables.
        weight: The weight of the first order: a number, one for each sample, or a map.
        second_weight: That of the second order. By default it is twice the first.
        couple_channels: Whether the norm also spans the channels, so that their edges coincide.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
    """

    second_weight: Scalar | None

    def __init__(
        self,
        expression: Expression,
        weight: Scalar = 1.0,
        second_weight: Scalar | None = None,
        couple_channels: bool = True,
        ndim: int = 2,
        spacing: float | Sequence[float] = 1.0,
    ) -> None:
        super().__init__(expression, weight)
        if second_weight is None:
            self.second_weight = None
        else:
            hold_weight(self, "second_weight", second_weight)
        self.first_order = Gradient(ndim, spacing)
        self.second_order = SymmetricGradient(ndim, spacing)
        self.dim = _norm_axes(ndim, couple_channels)
        self._freeze(couple_channels=couple_channels, ndim=ndim, spacing=spacing)

    def parts(self, position: str = "") -> Iterator[Part]:
        field = Variable(f"TGV{position}")
        second = (self.weight, 2.0) if self.second_weight is None else (self.second_weight,)
        for expression, weights in (
            (self.first_order @ self.expression - field, (self.weight,)),
            (self.second_order @ field, second),
        ):
            yield Part(L21(expression, dim=self.dim), weights, "TGV", hidden=(field.name,))


def _norm_axes(ndim: int, couple_channels: bool) -> tuple[int, ...]:
    return (1, -ndim - 1) if couple_channels else (-ndim - 1,)
