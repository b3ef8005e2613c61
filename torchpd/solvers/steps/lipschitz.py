"""The steps of FISTA: one over a Lipschitz constant of the smooth terms' gradient."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    cast,
    chosen,
    per_sample,
    safe_divide,
    sample_max,
    squared_norm,
    with_rank,
)
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.fista import FISTA
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total
from torchpd.solvers.steps.equilibration import equilibrated
from torchpd.solvers.steps.primal_weights import LONG_STEP, largest_per_group
from torchpd.solvers.steps.rules import LearnedSteps
from torchpd.solvers.steps.stepper import Displacement, Stepper, StepState

# Implicit gradients need one map for all iterations, so they run at a constant momentum.
_STATIONARY_MOMENTUM = 0.9


class LipschitzStepper(Stepper):
    """If it `equilibrates`, each column of a matrix has a step of its own."""

    method: FISTA
    has_momentum = True

    def __init__(
        self, method: FISTA, equilibrates: bool = False, rule: LearnedSteps | None = None
    ) -> None:
        super().__init__(method)
        self._rule, self.varies_steps = rule, rule is not None
        self.equilibrates, problem = equilibrates, method.problem
        sums = {name: per_sample(problem.zeros, x) for name, x in problem.x0.items()}
        for summand in method.duals:
            lipschitz = cast(summand.function.lipschitz(), summand.like, "lipschitz")
            lipschitz = sample_max(summand.term.weight * with_rank(lipschitz, summand.like.ndim))
            bounds = {block.name: self._bounds(summand, block) for block in summand.blocks}
            curvature = lipschitz * sum(rows for rows, _ in bounds.values())
            for name, (_, columns) in bounds.items():
                sums[name] = sums[name] + per_sample(curvature, sums[name]) * columns
        self.taus = {
            f"tau/{name}": safe_divide(1.0, largest_per_group(sums[name], group.axes), LONG_STEP)
            for name, group in method.groups.items()
        }

    def _bounds(self, summand: Summand, block: OperatorBlock) -> tuple[Scalar, Scalar]:
        """As of `step_bounds`, with one number for all rows of a sample."""
        x = self.problem.x0[block.name].detach()
        if self.equilibrates and not block.is_structured:
            rows, columns = equilibrated(summand, block, x)
            return rows.flatten(), columns
        norm = block.operator.norm_bound(x)
        return norm, per_sample(norm, x) if isinstance(norm, Tensor) else norm

    def start(self) -> tuple[Tensors, StepState, Tensors]:
        zeros = self.problem.zeros
        return self.method.point(self.problem.x0), StepState(zeros[None], zeros), self.taus

    def steps(self, state: StepState) -> Tensors:
        return self.taus

    def adapt(
        self, point: Tensors, anchor: Tensors, state: StepState, last: Displacement
    ) -> tuple[Displacement, StepState]:
        def length(tensors: Tensors) -> Tensor:
            return total(
                self.problem.domain.weighted_sum(squared_norm(x), 1 / self.taus[f"tau/{name}"])
                for name, x in tensors.items()
            )

        x = self._variables(point)
        moved = length({name: x[name] - anchor[f"x/{name}"] for name in x})
        return last._replace(primal=moved, size=length(x), rescaled=moved), state

    def is_above_origin(self, point: Tensors) -> Tensor:
        """Such a sample has come from far off, and steps of a fixed size take long to return."""
        here, origin = map(self.problem.evaluate, (self._variables(point), self._origin()))
        return (origin.energy < here.energy) & (origin.infeasibility <= here.infeasibility)

    def adopt(self, point: Tensors, state: StepState) -> tuple[Tensors, StepState]:
        x, origin, is_far = self._variables(point), self._origin(), self.is_above_origin(point)
        x = {name: chosen(is_far, origin[name], v) for name, v in x.items()}
        return self.method.point(x), state

    def scheduled(self, steps: Tensors, iteration: int) -> Tensors:
        if (rule := self._rule) is None:
            return steps
        at = functools.partial(rule._at, iteration, self.problem.zeros)
        steps = {key: at(rule.log_tau).exp() * tau for key, tau in steps.items()}
        for summand, logarithms in rule._weighted(self.problem.summands):
            steps[f"gain/{summand.index}"] = at(logarithms).exp()
        for key in (f"gain/{summand.index}" for summand in self.method.duals):
            steps[key] = at(rule.log_sigma).exp() * steps.get(key, 1)
        return steps | {"theta": at(rule.theta, 1.0)}

    def learned(self) -> list[Tensor]:
        return list(self._rule.parameters()) if self._rule else []

    def stationary(self, steps: Tensors) -> Tensors:
        return {**steps, "momentum": self.problem.zeros + _STATIONARY_MOMENTUM}

    def describe(self) -> str:
        steps = "one per column of a matrix" if self.equilibrates else "1 / Lipschitz constant"
        return f"{steps}, with Nesterov's momentum and restarts"

    def _variables(self, point: Tensors) -> Tensors:
        return {name: point[f"x/{name}"] for name in self.method.groups}

    def _origin(self) -> Tensors:
        """The prox of zero."""
        return {
            name: group.prox(torch.zeros_like(self.problem.x0[name]), self.taus[f"tau/{name}"], {})
            for name, group in self.method.groups.items()
        }
