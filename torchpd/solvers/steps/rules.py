"""The step rules that `PrimalDualSolver(steps=...)` takes besides the named ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._tensors import Scalar, as_data, cast, refuse
from torchpd.solvers.problem.shapes import Summand

_FIXED = "tau", "sigma", "theta"


class FixedSteps(nn.Module):
    """Algorithm 1 of Chambolle and Pock (2011). It converges if `tau * sigma * ‖K‖² < 1`.

    Each argument is a number or a tensor: `(B,)` for each sample, or `(iterations, B)` for each
    iteration too, where `B` may be 1. The last row serves all later iterations. Tensors get
    gradients, so they may be parameters or come from a network.

    Args:
        tau: The primal step size. Beside smooth terms, `1 / tau` must exceed `sigma * ‖K‖²` by half
            of their Lipschitz constant.
        sigma: The dual step size.
        theta: The extrapolation, from 0 to 1.

    Examples:
        >>> u, f = Variable("u"), torch.rand(2, 1, 8, 8)
        >>> tau = torch.full((5, 2), 0.3, requires_grad=True)
        >>> layer = PrimalDualSolver(5, tol=None, steps=FixedSteps(tau, sigma=0.3))
        >>> layer(SquaredL2(u - f) + TV(u, 0.1), f).square().sum().backward()
        >>> tau.grad.shape
        torch.Size([5, 2])
    """

    tau: Scalar
    sigma: Scalar
    theta: Scalar

    def __init__(self, tau: Scalar, sigma: Scalar, theta: Scalar = 1.0) -> None:
        super().__init__()
        self.tau, self.sigma, self.theta = tau, sigma, theta

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _FIXED:
            return super().__setattr__(name, value)
        if not isinstance(value := as_data(value, name), Tensor):
            if name == "theta" and not 0 <= value <= 1:
                raise ValueError(f"theta must lie in [0, 1], not {value}")
            if name != "theta" and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive, not {value}")
        elif value.ndim > 2 or not value.numel() or value.is_complex():
            raise ValueError(f"{name} must be real, with shape (B,) or (iterations, B)")
        for store in (vars(self), self._parameters, self._buffers):
            store.pop(name, None)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            return self.register_buffer(name, value, persistent=False)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in _FIXED}
        return ", ".join(
            f"{name}={f'<tensor {tuple(x.shape)}>' if isinstance(x, Tensor) else x}"
            for name, x in values.items()
        )

    def _tables(self, zeros: Tensor, wait: bool) -> dict[str, Tensor]:
        """Return each as `(iterations, B)`."""
        found = {}
        for name in _FIXED:
            table = torch.atleast_2d(cast(given := getattr(self, name), zeros, name))
            if table.shape[1] not in (1, zeros.shape[0]):
                raise ValueError(
                    f"{name} has shape {tuple(given.shape)}, but the batch has {zeros.shape[0]} "
                    f"samples; write {name}[:, None] for one step in each iteration"
                )
            if isinstance(given, Tensor) and name != "theta":
                refuse(table <= 0, f"{name} must be positive; learn its logarithm", wait=wait)
            found[name] = table + zeros
        return found

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *others: Any, **named: Any
    ) -> None:
        """Before version 0.2.0 a parameter was stored only where else the network held it."""
        known = {prefix + name: x for name, x in self._parameters.items()}
        super()._load_from_state_dict(known | dict(state_dict), prefix, *others, **named)


@dataclass(frozen=True)
class DiagonalSteps:
    """The diagonal preconditioning of Pock and Chambolle (2011), without adaptation or relaxation.

    Args:
        alpha: The exponent, from 0 to 2, that shares the operator's entries between the two steps.
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.alpha <= 2:
            raise ValueError(f"alpha must lie in [0, 2], not {self.alpha}")


class LearnedSteps(nn.Module):
    """Per-iteration τ, σ and θ, as learned factors on the steps of `steps="diagonal"`.

    They start at one, where the iteration converges.

    Args:
        iterations: How many iterations have factors. Later ones take the steps as they are.
        terms: If not zero, each term's weight also gets a factor per iteration. It is the number
            of terms that `explain` lists. Constraints at the end, which have no weight, may be
            left out.

    Examples:
        >>> u, f = Variable("u"), torch.rand(2, 1, 8, 8)
        >>> layer = PrimalDualSolver(5, tol=None, steps=LearnedSteps(5))
        >>> layer(SquaredL2(u - f) + TV(u, 0.1), f).square().sum().backward()
        >>> all(step.grad is not None for step in layer.parameters())
        True
    """

    def __init__(self, iterations: int, terms: int = 0) -> None:
        super().__init__()
        if iterations < 1 or terms < 0:
            raise ValueError("iterations must be positive, and terms not negative")
        self.log_tau = nn.Parameter(torch.zeros(iterations))
        self.log_sigma = nn.Parameter(torch.zeros(iterations))
        self.theta = nn.Parameter(torch.ones(iterations))
        self.log_weights = nn.Parameter(torch.zeros(iterations, terms)) if terms else None

    def _weighted(self, summands: list[Summand]) -> list[tuple[Summand, Tensor]]:
        """Return the terms whose weights have factors, each with the logarithms of those."""
        if self.log_weights is None:
            return []
        terms = self.log_weights.shape[1]
        if terms > len(summands) or not all(s.function.is_constraint for s in summands[terms:]):
            raise ValueError(f"LearnedSteps has terms={terms}, but the energy has {len(summands)}")
        return list(zip(summands, self.log_weights.unbind(1), strict=False))

    @staticmethod
    def _at(iteration: int, like: Tensor, values: Tensor, default: float = 0.0) -> Tensor:
        return cast(
            values[iteration] if 0 <= iteration < len(values) else default, like, "LearnedSteps"
        )


#: Under these, a sample may start in another phase than the diagonal one, or go on to one.
SWITCHING_RULES = ("auto", "circulant", "conjugate")
NAMED_RULES = (*SWITCHING_RULES, "diagonal")
StepRule = str | FixedSteps | DiagonalSteps | LearnedSteps
