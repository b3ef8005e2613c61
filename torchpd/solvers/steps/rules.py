"""The step rules that `PrimalDualSolver(steps=...)` takes besides the named ones."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchpd._tensors import cast
from torchpd.solvers.problem.shapes import Summand


@dataclass(frozen=True)
class FixedSteps:
    """Algorithm 1 of Chambolle and Pock (2011). It converges if `tau * sigma * ‖K‖² < 1`.

    Args:
        tau: The primal step size.
        sigma: The dual step size.
        theta: The extrapolation, from 0 to 1.
    """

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
