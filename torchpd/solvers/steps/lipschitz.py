"""The steps of FISTA: one over a Lipschitz constant of the smooth terms' gradient."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    chosen,
    safe_divide,
    squared_norm,
)
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.fista import FISTA
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total
from torchpd.solvers.steps.equilibration import equilibrated
from torchpd.solvers.steps.primal_weights import LONG_STEP, largest_per_group
from torchpd.solvers.steps.rules import LearnedSteps
from torchpd.solvers.steps.stepper import Displacement, Stepper, StepState
from torchpd.solvers.steps.stiffness import by_norm, stiffness, unlimited

# Implicit gradients need one map for all iterations, so they run at a constant momentum.
# Around a network, the Krylov method sees each iteration, and does better than any momentum.
_STATIONARY_MOMENTUM = 0.9


class LipschitzStepper(Stepper):
    """If it `equilibrates`, each column of a matrix has a step of its own."""

    method: FISTA
    has_momentum = True

    def __init__(
        self, method: FISTA, equilibrates: bool = False, rule: LearnedSteps | None = None
    ) -> None:
        super().__init__(method)
        self._rule, self.varies_steps = rule, self.varies_steps or rule is not None
        self.equilibrates, problem = equilibrates, method.problem
        sums = stiffness(problem, [s for s in method.duals if s.is_smooth], self._bounds)
        searched = method.backtracking.names if method.backtracking else ()
        self.taus = {
            f"tau/{name}": safe_divide(
                1.0,
                largest_per_group(sums[name], group.axes),
                unlimited(problem.zeros) if name in searched else LONG_STEP,
            )
            for name, group in method.groups.items()
        }

    def _bounds(self, summand: Summand, block: OperatorBlock) -> tuple[Scalar, Scalar]:
        """As of `step_bounds`, with one number for all rows of a sample."""
        x = self.problem.x0[block.name].detach()
        if self.equilibrates and not block.is_structured:
            rows, columns = equilibrated(summand, block, x)
            return rows.flatten(), columns
        return by_norm(self.problem, summand, block)

    def start(self) -> tuple[Tensors, StepState, Tensors]:
        zeros, x = self.problem.zeros, self.problem.x0
        if self.method.backtracking:
            x = {name: group.projected(x[name]) for name, group in self.method.groups.items()}
        return self.method.point(x), StepState(zeros[None], zeros), self.taus

    def steps(self, state: StepState) -> Tensors:
        return self.taus

    def adapt(
        self, point: Tensors, anchor: Tensors, state: StepState, last: Displacement
    ) -> tuple[Displacement, StepState]:
        def length(tensors: Tensors, at: Tensors) -> Tensor:
            taus = self.method.steps_at(at, self.taus)
            return total(
                self.problem.domain.weighted_sum(squared_norm(x), 1 / taus[f"tau/{name}"])
                for name, x in tensors.items()
            )

        x = self._variables(point)
        moves = {name: x[name] - anchor[f"x/{name}"] for name in x}
        # The rate compares two displacements under the same steps, which backtracking changes.
        moved = length(moves, anchor)
        rescaled = length(moves, point) if self.method.backtracking else moved
        return last._replace(primal=moved, size=length(x, anchor), rescaled=rescaled), state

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
            return super().scheduled(steps, iteration)
        at = functools.partial(rule._at, iteration, self.problem.zeros)
        steps = {key: at(rule.log_tau).exp() * tau for key, tau in steps.items()}
        for summand, logarithms in rule._weighted(self.problem.summands):
            steps[f"gain/{summand.index}"] = at(logarithms).exp()
        for key in (f"gain/{summand.index}" for summand in self.method.duals):
            steps[key] = at(rule.log_sigma).exp() * steps.get(key, 1)
        return super().scheduled(steps | {"theta": at(rule.theta, 1.0)}, iteration)

    def learned(self) -> list[Tensor]:
        return list(self._rule.parameters()) if self._rule else []

    def stationary(self, steps: Tensors) -> Tensors:
        zeros, momentum = self.problem.zeros, _STATIONARY_MOMENTUM * (not self.problem.has_network)
        return {**steps, "momentum": zeros + momentum, "stationary": zeros}

    def describe(self) -> str:
        steps = "one per column of a matrix" if self.equilibrates else "1 / Lipschitz constant"
        steps += " by backtracking" * bool(self.method.backtracking)
        return f"{steps}, with Nesterov's momentum and restarts"

    def _variables(self, point: Tensors) -> Tensors:
        return {name: point[f"x/{name}"] for name in self.method.groups}

    def _origin(self) -> Tensors:
        """The prox of zero."""
        return {
            name: group.prox(torch.zeros_like(self.problem.x0[name]), self.taus[f"tau/{name}"], {})
            for name, group in self.method.groups.items()
        }
