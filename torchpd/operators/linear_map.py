"""Any linear callable as an operator."""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import Tensor

from torchpd._tensors import Scalar, Shape
from torchpd.operators.adjoints import autograd_adjoint
from torchpd.operators.base import Operator, Plan


class LinearMap(Operator):
    """A linear function of your own, as an operator.

    Args:
        forward: It maps batches to batches.
        adjoint: Its adjoint. By default autograd supplies that.
        norm: An upper bound on the operator norm. With it, a fixed count takes the map on trust.
    """

    _given_norm: float | None = None

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        norm: float | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("forward and adjoint must be callables")
        self.function, self.adjoint_function = forward, adjoint
        if norm is not None:
            if not 0 < norm < math.inf:
                raise ValueError(f"norm must be positive, not {norm}")
            self._given_norm = float(norm)

    def norm_bound(self, x: Tensor) -> Scalar:
        return super().norm_bound(x) if self._given_norm is None else self._given_norm

    def forward(self, x: Tensor) -> Tensor:
        self._remember_input(x)
        return self.function(x)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        if self.adjoint_function is None:
            return super().adjoint(y, shape)
        return self.adjoint_function(y)

    def plan(self, x: Tensor) -> Plan:
        # Either may have been assigned since, under its argument's name.
        function = vars(self).get("forward", self.function)
        adjoint = vars(self).get("adjoint", self.adjoint_function)
        shape, dtype = tuple(x.shape), x.dtype
        return Plan(function, adjoint or (lambda y: autograd_adjoint(function, y, shape, dtype)))

    def describe(self) -> str:
        return f"LinearMap({getattr(self.function, '__name__', type(self.function).__name__)})"
