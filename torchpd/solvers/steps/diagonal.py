"""The steps of PDHG in its first phase: diagonal, by the automatic rule or the user's."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchpd._tensors import noise_level, per_sample, safe_sqrt, sample_max, squared_norm
from torchpd.solvers.methods.base import Tensors, added
from torchpd.solvers.methods.condat_vu import CondatVu
from torchpd.solvers.methods.pdhg import PDHG
from torchpd.solvers.methods.smooth import Backtracking
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.problem.splitting import split
from torchpd.solvers.steps import adaptation
from torchpd.solvers.steps.primal_weights import (
    BoundedBlock,
    Lengths,
    PrimalWeights,
    bounded_blocks,
    within_range,
)
from torchpd.solvers.steps.rules import DiagonalSteps, FixedSteps, LearnedSteps, StepRule
from torchpd.solvers.steps.stepper import Displacement, Stepper, StepState

# Any relaxation below 2 converges (Condat, 2013). Near 2 it saves half the iterations.
RELAXATION = 1.85
# The linearised iteration of an implicit gradient oscillates for long at that one.
_STATIONARY_RELAXATION = 1.5
# Proximal steps get so many times longer at each check that finds them contracting more slowly.
_LONGER, _SLOW_RATE = 30.0, 0.25


def first_stepper(problem: Problem, rule: StepRule, wait: bool) -> PDHGStepper:
    groups, others = split(problem, spectral=not problem.domain.is_split)
    duals, smooth = ([s for s in others if s.has_prox == kind] for kind in (True, False))
    method = PDHG(problem, groups, duals, relaxes=bool(duals) and _adapts(problem, rule))
    if smooth:
        searched = [s for s in smooth if not (s.is_smooth or isinstance(rule, FixedSteps))]
        search = Backtracking(problem, searched, problem.has_value) if searched else None
        method = CondatVu(problem, groups, duals, smooth, search)
    alpha = rule.alpha if isinstance(rule, DiagonalSteps) else 1
    return PDHGStepper(method, bounded_blocks(duals, problem.x0, alpha), rule, RELAXATION, wait)


def _adapts(problem: Problem, rule: StepRule) -> bool:
    """Other steps would change what the denoiser of a `Prior` stands for."""
    return problem.has_value and not isinstance(rule, (FixedSteps, DiagonalSteps))


class PDHGStepper(Stepper):
    method: PDHG

    def __init__(
        self,
        method: PDHG,
        blocks: list[BoundedBlock],
        rule: StepRule,
        relaxation: float,
        wait: bool = False,
    ) -> None:
        super().__init__(method)
        problem, self.rule, self.weights = self.problem, rule, PrimalWeights(method, blocks)
        self.adapts, self.carries = _adapts(problem, rule), method.backtracking is not None
        #: The user's `FixedSteps`, with a row for each iteration that has its own.
        self.given = rule._tables(problem.zeros, wait) if isinstance(rule, FixedSteps) else {}
        has_rows = any(table.shape[0] > 1 for table in self.given.values())
        self.varies_steps = self.varies_steps or has_rows or isinstance(rule, LearnedSteps)
        self.one = problem.zeros.new_ones(())
        self.lookahead = 2 * self.one
        self.rho = relaxation * self.one if method.relaxes else self.one

    def start(self) -> tuple[Tensors, StepState, Tensors]:
        method, x0, more = self.method, self.problem.x0, Tensors()
        if method.smooth:
            x0 = {name: group.projected(x0[name]) for name, group in method.groups.items()}
        if search := method.backtracking:
            more = {search.KEY: search.estimate(x0)}
            more |= self.carried(method.point(x0, [s.like for s in method.duals]), {})
        if self.adapts:
            state = self.weights.first(more.get(Backtracking.KEY))
        else:
            state = StepState(torch.ones_like(self.weights.columns), self.problem.zeros + 1)
        y0 = [self.problem.y0.get(s.index, torch.zeros_like(s.like)) for s in method.duals]
        y = method.ascend(y0, x0, self.scheduled(steps := self.steps(state), -1))
        return method.point(x0, y) | more, state, steps

    def at(self, x: Tensors) -> tuple[Tensors, StepState]:
        """A point and steps to go on from these variables, if all dual terms are smooth."""
        duals = [s.term.weight * s.term.gradient(s.argument(x)) for s in self.method.duals]
        return self.method.point(x, duals), self.weights.first()

    def steps(self, state: StepState) -> Tensors:
        steps = self.weights.steps(state) | {"lookahead": self.lookahead, "rho": self.rho}
        return self._as_given(steps, math.inf) if self.given else steps

    def _as_given(self, steps: Tensors, iteration: float) -> Tensors:
        def row(name: str, index: float) -> Tensor:
            table = self.given[name]
            return table[int(min(max(index, 0), table.shape[0] - 1))]

        rows = {"tau": row("tau", iteration), "sigma": row("sigma", iteration + 1)}
        steps = steps | {"lookahead": 1 + row("theta", iteration)}
        for key, step in steps.items():
            if (kind := key.partition("/")[0]) in rows:
                steps[key] = per_sample(rows[kind], step)
        return steps

    def adapt(
        self, point: Tensors, anchor: Tensors, state: StepState, last: Displacement
    ) -> tuple[Displacement, StepState]:
        lengths, omega = self._lengths(point, anchor), state.primal_weights
        usual, *parts = within_range(omega, omega, *lengths)
        following = self._adapted(usual, Lengths(*parts)) if self.adapts else omega
        domain, move, size = self.problem.domain, self.problem.zeros, self.problem.zeros
        rescaled, next_weights = move, self._beside_blocks(point, state)
        for name, weight in self._beside_blocks(anchor, state).items():
            x = point[f"x/{name}"]
            squares = (squared_norm(v) for v in (x - anchor[f"x/{name}"], x))
            own_move, own_size = (domain.combine_sum(domain.sum(v)) for v in squares)
            move, size = move + weight * own_move, size + weight * own_size
            rescaled = rescaled + next_weights[name] * own_move
        # With nothing to dualise, any step converges. So a slow sample takes longer ones.
        is_free = self.adapts and not (self.method.duals or self.method.smooth)
        is_slow = (move > _SLOW_RATE**2 * last.rescaled) & (last.rescaled > 0) & is_free
        is_slow = is_slow & (move > noise_level(move.dtype) ** 2 * size)
        shrink = torch.where(is_slow, self.one / _LONGER, self.one) if is_free else 1
        moved = last._replace(
            primal=(omega * lengths.x_move).sum(0) + move,
            dual=(lengths.y_move / omega).sum(0),
            size=(omega * lengths.x_size).sum(0) + size,
            coupling=(safe_sqrt(lengths.x_size) * safe_sqrt(lengths.y_size)).sum(0),
            rescaled=(following * lengths.x_move).sum(0) + rescaled * shrink,
        )
        return moved, StepState(following, state.curvature * shrink)

    def _beside_blocks(self, point: Tensors, state: StepState) -> Tensors:
        """Return the part of each variable's `1 / τ` that comes from no dual block."""
        found = {name: sample_max(x) for name, x in self.weights.beside_blocks(state).items()}
        if search := self.method.backtracking:
            found = added(found, dict.fromkeys(search.names, point[search.KEY]))
        return found

    def stationary(self, steps: Tensors) -> Tensors:
        return {
            **steps,
            "rho": steps["rho"].clamp(max=_STATIONARY_RELAXATION),
            "stationary": self.one,
        }

    def scheduled(self, steps: Tensors, iteration: int) -> Tensors:
        rule, steps, duals = self.rule, super().scheduled(steps, iteration), self.method.duals
        if not isinstance(rule, LearnedSteps):
            return self._as_given(steps, iteration) if self.given and self.varies_steps else steps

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
        return list(
            self.rule.parameters() if isinstance(self.rule, LearnedSteps) else self.given.values()
        )

    def describe(self) -> str:
        if isinstance(self.rule, (FixedSteps, DiagonalSteps)):
            return repr(self.rule)
        if not self.adapts:
            return "diagonal and fixed, as a Prior needs"
        more = " and backtracking" if self.method.backtracking else ""
        more = more if self.method.smooth else f" and relaxation {RELAXATION}"
        learned = ", times learned factors" * isinstance(self.rule, LearnedSteps)
        return f"diagonal, with adaptive primal weights{more}{learned}"

    def _lengths(self, point: Tensors, anchor: Tensors) -> Lengths:
        return self.weights.lengths(point, anchor)

    def _adapted(self, omega: Tensor, lengths: Lengths) -> Tensor:
        return adaptation.adapted(self.weights, omega, lengths)
