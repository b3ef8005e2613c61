"""The step rules that `PrimalDualSolver(steps=...)` takes besides the named ones."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchpd._tensors import cast


@dataclass(frozen=True)
class FixedSteps:
    """Algorithm 1 of Chambolle and Pock (2011). It converges if `tau * sigma * ‖K‖² < 1`."""

    tau: float
    sigma: float
    theta: float = 1.0

    def __post_init__(self) -> None:
        for name in ("tau", "sigma"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta must lie in [0, 1], not {self.theta}")


@dataclass(frozen=True)
class DiagonalSteps:
    """The steps of Pock and Chambolle (2011) with exponent `alpha`; no adaptation or relaxation."""

    alpha: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.alpha <= 2:
            raise ValueError(f"alpha must lie in [0, 2], not {self.alpha}")


class LearnedSteps(nn.Module):
    """Per-iteration τ, σ and θ, as parameters that start at the automatic, convergent values.

    With `terms`, the number of terms that `explain` lists, each weight also gets a factor per
    iteration. Iterations past `iterations` use the automatic values.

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

    def _check_terms(self, count: int) -> None:
        if self.log_weights is not None and (terms := self.log_weights.shape[1]) != count:
            raise ValueError(f"LearnedSteps has terms={terms}, but the energy has {count}")

    @staticmethod
    def _at(iteration: int, like: Tensor, values: Tensor, default: float = 0.0) -> Tensor:
        return cast(
            values[iteration] if 0 <= iteration < len(values) else default, like, "LearnedSteps"
        )


NAMED_RULES = ("auto", "circulant", "conjugate")
StepRule = str | FixedSteps | DiagonalSteps | LearnedSteps
