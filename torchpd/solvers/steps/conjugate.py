"""The steps of conjugate gradients: a scale for each variable, or a circulant preconditioner."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import cast, per_sample, safe_divide, sample_max
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.conjugate_gradients import ConjugateGradients
from torchpd.solvers.problem.shapes import Summand
from torchpd.solvers.steps.circulant import Circulant
from torchpd.solvers.steps.lipschitz import LipschitzStepper
from torchpd.solvers.steps.primal_weights import bounded_blocks
from torchpd.solvers.steps.stepper import StepState

# Any positive `T` is allowed, but one that spreads further than the root of float32's epsilon
# loses the gradient in its own rounding.
_LEAST_SHARE = torch.finfo(torch.float32).eps ** 0.5


class ConjugateStepper(LipschitzStepper):
    """The variables in `circulant` get that preconditioner."""

    method: ConjugateGradients
    carries = True

    def __init__(self, method: ConjugateGradients, circulant: list[str]) -> None:
        super().__init__(method)
        problem = method.problem
        for name, group in method.groups.items():
            # The search takes the squares of the primal step along, so they count for its scale.
            if group.curvature is not None:
                tau = self.taus[f"tau/{name}"]
                own = per_sample(sample_max(group.curvature), tau)
                self.taus[f"tau/{name}"] = safe_divide(tau, 1 + tau * own)
        for name in circulant:
            blocks = [b for b in bounded_blocks(problem.summands, problem.x0) if b.name == name]
            preconditioner = Circulant(problem.x0[name].detach(), blocks)
            weights = [_largest_curvature(b.summand) * b.usual_rows for b in preconditioner.blocks]
            inverse = preconditioner.inverse(torch.stack(weights), _LEAST_SHARE)
            self.taus[f"inverse/{name}"] = inverse
            method.preconditioners[name] = preconditioner.solve

    def start(self) -> tuple[Tensors, StepState, Tensors]:
        """As in the other methods, the start counts as an iteration."""
        point, state, steps = super().start()
        return self.step(point | self.carried(point, steps), steps), state, steps

    def adopt(self, point: Tensors, state: StepState) -> tuple[Tensors, StepState]:
        return point, state

    def describe(self) -> str:
        names = ", ".join(self.method.preconditioners)
        more = f", with a circulant preconditioner for {names}" if names else ""
        return f"conjugate gradients{more}"


def _largest_curvature(summand: Summand) -> Tensor:
    weight = sample_max(summand.term.weight)
    return weight * cast(summand.function.lipschitz(), weight, "lipschitz")
