"""Any differentiable function as a term."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._precision import Autocast, autocast_as, callers_autocast
from torchpd._tensors import Scalar, is_in_torch_func, per_sample, sample_sum
from torchpd.expressions import Expression
from torchpd.operators.adjoints import ordinary_autograd
from torchpd.terms.base import Term


class Smooth(Term):
    """`weight * function(e)`, summed over the sample, for a differentiable torch function.

    The solvers take it by its gradient, which comes from autograd. The function need not be
    convex, and may be a network, whose parameters get gradients as the energy's other tensors do.

    Args:
        expression: The argument `e`, an expression of the variables.
        function: It maps a batch to real values whose first axis is the batch, such as one for
            each pixel or each sample. It must not mix samples.
        weight: A number, or one for each sample. It is not negative.
        lipschitz: A Lipschitz constant of the function's gradient. None finds the step by
            backtracking.
        convex: Whether you know the function to be convex. If not, a solve that converges has the
            status `STATIONARY`.

    Examples:
        >>> u, f = Variable("u"), torch.tensor([[0.2, 0.5]])
        >>> sensor = Smooth(u, lambda z: (z.tanh() - f) ** 2)
        >>> PrimalDualSolver()(sensor, torch.zeros(1, 2)).round(decimals=3)
        tensor([[0.2030, 0.5490]])
    """

    is_global = accepts_complex = True
    autocast: Autocast = ()
    constant: Tensor | None
    pointwise_data = ("constant",)

    def __init__(
        self,
        expression: Expression,
        function: Callable[[Tensor], Tensor],
        weight: Scalar = 1.0,
        lipschitz: Scalar | None = None,
        convex: bool = False,
    ) -> None:
        super().__init__(expression, weight, constant=lipschitz)
        if not callable(function):
            raise TypeError(f"function of Smooth must be callable, not {type(function).__name__}")
        if not (lipschitz is None or isinstance(lipschitz, Tensor) or 0 <= lipschitz < math.inf):
            raise ValueError(f"lipschitz must be finite and not negative, not {lipschitz}")
        self.function, self.is_convex = function, convex

    def can(self, ability: str) -> bool:
        return self.constant is not None if ability == "lipschitz" else super().can(ability)

    def prepare(self, z: Tensor, wait: bool) -> None:
        self.autocast = callers_autocast()

    def value(self, z: Tensor) -> Tensor:
        with autocast_as(self.autocast):
            values = self.function(z)
        is_one = isinstance(values, Tensor) and values.ndim == 0 and z.shape[0] == 1
        values = values[None] if is_one else values
        if not isinstance(values, Tensor) or values.is_complex() or values.shape[:1] != z.shape[:1]:
            raise ValueError(
                f"function of Smooth must give real values with the batch axis of {tuple(z.shape)} "
                f"first, not {getattr(values, 'shape', values)}; do not sum over the samples"
            )
        return per_sample(sample_sum(values.to(z.real.dtype)), z)

    def gradient(self, z: Tensor) -> Tensor:
        by_func = torch.func.grad(lambda x: self.value(x).sum())
        if torch.compiler.is_exporting():
            from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, make_fx

            # An export sees no backward pass, so that is first written out as plain calls.
            with disable_proxy_modes_tracing(), torch._C.DisableTorchFunction():
                written_out = make_fx(by_func)(z)
            return written_out(z)
        if is_in_torch_func():
            return by_func(z)
        records = torch.is_grad_enabled()
        with ordinary_autograd():
            x = z if records and z.requires_grad else z.detach().clone().requires_grad_()
            total = self.value(x).sum()
        if not total.requires_grad:
            raise ValueError("autograd cannot see through the function of Smooth")
        records = records and (z.requires_grad or _has_other_leaves(total, x))
        with ordinary_autograd():
            return torch.autograd.grad(total, x, create_graph=records, materialize_grads=True)[0]

    def lipschitz(self) -> Scalar:
        assert self.constant is not None
        return self.constant


def _has_other_leaves(result: Tensor, x: Tensor) -> bool:
    """Whether its graph reaches anything else than `x` that wants a gradient."""
    seen, pending = set(), [result.grad_fn]
    while pending:
        if (node := pending.pop()) is None or node in seen:
            continue
        if getattr(node, "variable", x) is not x:
            return True
        seen.add(node)
        pending += [following for following, _ in node.next_functions]
    return False
