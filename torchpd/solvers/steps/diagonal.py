"""The steps of PDHG in its first phase: diagonal, by the automatic rule or the user's."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import per_sample, safe_sqrt, squared_norm
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.pdhg import PDHG
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.problem.splitting import split
from torchpd.solvers.steps import adaptation
from torchpd.solvers.steps.primal_weights import (
    LONG_STEP,
    BoundedBlock,
    Lengths,
    PrimalWeights,
    bounded_blocks,
)
from torchpd.solvers.steps.rules import DiagonalSteps, FixedSteps, LearnedSteps, StepRule
from torchpd.solvers.steps.stepper import Displacement, Stepper, StepState

# Any relaxation below 2 converges (Condat, 2013). Near 2 it saves half the iterations.
RELAXATION = 1.85
# The linearised iteration of an implicit gradient oscillates for long at that one.
_STATIONARY_RELAXATION = 1.5


def first_stepper(problem: Problem, rule: StepRule) -> PDHGStepper:
    groups, duals = split(problem, spectral=not problem.domain.is_split)
    method = PDHG(problem, groups, duals, relaxes=bool(duals) and _adapts(problem, rule))
    alpha = rule.alpha if isinstance(rule, DiagonalSteps) else 1
    return PDHGStepper(method, bounded_blocks(duals, problem.x0, alpha), rule, RELAXATION)


def _adapts(problem: Problem, rule: StepRule) -> bool:
    """Other steps would change what the denoiser of a `Prior` stands for."""
    return problem.has_value and not isinstance(rule, (FixedSteps, DiagonalSteps))


class PDHGStepper(Stepper):
    method: PDHG

    def __init__(
        self, method: PDHG, blocks: list[BoundedBlock], rule: StepRule, relaxation: float
    ) -> None:
        super().__init__(method)
        self.rule, self.weights = rule, PrimalWeights(method, blocks)
        self.adapts, self.varies_steps = _adapts(self.problem, rule), isinstance(rule, LearnedSteps)
        self.one = self.problem.zeros.new_ones(())
        self.lookahead = (1 + rule.theta if isinstance(rule, FixedSteps) else 2) * self.one
        self.rho = relaxation * self.one if method.relaxes else self.one

    def start(self) -> tuple[Tensors, StepState, Tensors]:
        method, x0 = self.method, self.problem.x0
        if self.adapts:
            state = self.weights.first()
        else:
            state = StepState(torch.ones_like(self.weights.columns), self.problem.zeros + 1)
        steps, zeros = self.steps(state), [torch.zeros_like(s.like) for s in method.duals]
        return method.point(x0, method.ascend(zeros, x0, self.scheduled(steps, -1))), state, steps

    def at(self, x: Tensors) -> tuple[Tensors, StepState]:
        """A point and steps to go on from these variables, if all dual terms are smooth."""
        duals = [s.term.weight * s.term.gradient(s.argument(x)) for s in self.method.duals]
        return self.method.point(x, duals), self.weights.first()

    def steps(self, state: StepState) -> Tensors:
        steps = self.weights.steps(state)
        if isinstance(self.rule, FixedSteps):
            for key, step in steps.items():
                uniform = self.rule.tau if key.startswith("tau/") else self.rule.sigma
                steps[key] = per_sample(self.problem.zeros + uniform, step)
        return {**steps, "lookahead": self.lookahead, "rho": self.rho}

    def adapt(
        self, point: Tensors, anchor: Tensors, state: StepState, last: Displacement
    ) -> tuple[Displacement, StepState]:
        lengths, omega = self._lengths(point, anchor), state.primal_weights
        following = self._adapted(omega, lengths) if self.adapts else omega
        # Variables without a block have the step that `PrimalWeights` gives them.
        domain, move = self.problem.domain, self.problem.zeros
        size, weight = move, state.curvature / LONG_STEP
        for key in (f"x/{name}" for name in self.problem.x0 if not self.weights.on(name)):
            squares = (squared_norm(x) for x in (point[key] - anchor[key], point[key]))
            more = [weight * domain.combine_sum(domain.sum(x)) for x in squares]
            move, size = move + more[0], size + more[1]
        moved = last._replace(
            primal=(omega * lengths.x_move).sum(0) + move,
            dual=(lengths.y_move / omega).sum(0),
            size=(omega * lengths.x_size).sum(0) + size,
            coupling=(safe_sqrt(lengths.x_size) * safe_sqrt(lengths.y_size)).sum(0),
            rescaled=(following * lengths.x_move).sum(0) + move,
        )
        return moved, state._replace(primal_weights=following)

    def stationary(self, steps: Tensors) -> Tensors:
        return {**steps, "rho": steps["rho"].clamp(max=_STATIONARY_RELAXATION)}

    def scheduled(self, steps: Tensors, iteration: int) -> Tensors:
        rule, steps, duals = self.rule, dict(steps), self.method.duals
        if not isinstance(rule, LearnedSteps):
            return steps

        def at(values: Tensor, index: int, default: float = 0.0) -> Tensor:
            return rule._at(index, self.one, values, default)

        tau, sigma = at(rule.log_tau, iteration).exp(), at(rule.log_sigma, iteration + 1).exp()
        steps["lookahead"] = 1 + at(rule.theta, iteration, 1.0)
        for name in self.method.groups:
            steps[f"tau/{name}"] = tau * steps[f"tau/{name}"]
        for summand in duals:
            steps[f"sigma/{summand.index}"] = sigma * steps[f"sigma/{summand.index}"]
        for summand, logarithms in rule._weighted(self.problem.summands):
            steps[f"gain/{summand.index}"] = at(logarithms, iteration + (summand in duals)).exp()
        return steps

    def learned(self) -> list[Tensor]:
        return list(self.rule.parameters()) if isinstance(self.rule, LearnedSteps) else []

    def describe(self) -> str:
        if isinstance(self.rule, (FixedSteps, DiagonalSteps)):
            return repr(self.rule)
        if not self.adapts:
            return "diagonal and fixed, as a Prior needs"
        learned = ", times learned factors" if self.varies_steps else ""
        return f"diagonal, with adaptive primal weights and relaxation {RELAXATION}{learned}"

    def _lengths(self, point: Tensors, anchor: Tensors) -> Lengths:
        return self.weights.lengths(point, anchor)

    def _adapted(self, omega: Tensor, lengths: Lengths) -> Tensor:
        return adaptation.adapted(self.weights, omega, lengths)
