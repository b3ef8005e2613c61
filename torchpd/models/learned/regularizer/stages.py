"""A few convex solves, each weighted by the answer of the last."""

from __future__ import annotations

import functools
from importlib import resources
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._precision import full_precision
from torchpd._progress import counted
from torchpd._tensors import Scalar, refuse
from torchpd.expressions import Expression, Variable
from torchpd.models.estimation.levels import levels, positive
from torchpd.models.learned.conditions import passed_noise
from torchpd.models.learned.regularizer.network import SCHEDULES, Reweighting
from torchpd.models.learned.regularizer.situations import (
    SHAKE,
    Situation,
    blurred_and_solved_longer,
)
from torchpd.solvers import ForwardBackwardSolver
from torchpd.terms import Term


class LearnedRegularizer(nn.Module):
    """Huber norms of learned filters, with weights that follow the image. Made for photographs.

    A call minimises `data + term(u, guide)` four times, each with the last answer as the guide.

    Args:
        learnable: Whether its weights require gradients, for fine-tuning.

    Examples:
        >>> u, f = Variable("u"), 0.5 + 0.1 * torch.randn(1, 1, 16, 16)
        >>> bool(LearnedRegularizer()(SquaredL2(u - f), x0=f, noise=0.1).std() < 0.05)
        True
    """

    def __init__(self, learnable: bool = False) -> None:
        super().__init__()
        self.network = Reweighting()
        self.network.load_state_dict(_trained())
        self.requires_grad_(learnable)

    def forward(
        self, data: Any, x0: Tensor, noise: Scalar, solver: nn.Module | None = None
    ) -> Tensor:
        """Return the answer of the last solve.

        Args:
            data: An energy of `Variable("u")`, such as `SquaredL2(A @ u - f)`. The norm of `A`
                should be about one.
            x0: The start, `(B, C, H, W)`. It should look like the answer.
            noise: The standard deviation of the noise in `f`: a number, or one for each sample.
            solver: Without one, the terms have to suit `ForwardBackwardSolver`.
        """
        return self.solve(data, {"u": x0}, _general(x0, noise, data), solver)["u"]

    def term(self, u: Expression, guide: Tensor, noise: Scalar, data: Any = None) -> Term:
        """Return the convex term of the last solve, for a `guide` that is a good answer already.

        Without the `data` terms, its strength is that for a usual blur.
        """
        with full_precision():
            situation = _general(guide, noise, data)
            return self.network(guide, situation, len(SCHEDULES["blur"]) - 1).term(u)

    def solve(
        self,
        data: Any,
        start: dict[str, Tensor],
        situation: Situation,
        solver: nn.Module | None = None,
        first: int = 0,
        effort: float | None = None,
    ) -> dict[str, Tensor]:
        """Run the stages from `first` on. `effort` is a factor on their iterations."""
        u, x = Variable("u"), start
        # Training cannot afford the iterations that a blur needs.
        effort = effort or (2 if situation.task == "blur" else 1)
        situation = situation._replace(noise=positive(situation.noise))
        for stage, count in counted(list(enumerate(SCHEDULES[situation.task]))[first:], "stage"):
            with full_precision():
                ridges = self.network(x["u"], situation, stage)
            if solver is None:
                own = ForwardBackwardSolver(round(effort * count), None, compile=False)
                x = own(data + ridges.smooth_term(u), x)
            else:
                x = solver(data + ridges.term(u), x)
            del ridges
        return x


def _general(image: Tensor, noise: Scalar, data: Any) -> Situation:
    if not isinstance(image, Tensor) or image.ndim != 4 or not image.is_floating_point():
        raise ValueError("the learned regulariser needs real floats of shape (B, C, H, W)")
    refuse(noise < 0, "noise must not be negative", wait=False)
    contrast = levels(image).contrast
    passed = passed_noise(data, image.detach())
    noise = noise * torch.ones_like(contrast)
    return blurred_and_solved_longer(noise, contrast, SHAKE if passed is None else passed)


@functools.cache
def _trained() -> dict[str, Tensor]:
    with resources.files(__package__).joinpath("weights.pt").open("rb") as file:
        return torch.load(file, "cpu", weights_only=True)
