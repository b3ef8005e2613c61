"""The primal-dual hybrid gradient method of Chambolle and Pock."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import blend, cast, inner, per_sample
from torchpd.expressions import Values
from torchpd.solvers.methods.base import Distances, Method, Response, Tensors
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.splitting import split
from torchpd.solvers.steps import DiagonalSteps, FixedSteps, LearnedSteps, StepRule
from torchpd.solvers.steps.balance import Balance, edges_of

_RELAXATION = 1.85


class PrimalDual(Method):
    """The point holds the variables `x/name` and the duals `y/index`.

    The duals are half an iteration ahead: `start` takes the first dual step, and `readout` the
    last primal one.
    """

    name = "primal-dual"
    dual_role = "dualised"

    def __init__(self, problem: Problem, rule: StepRule) -> None:
        super().__init__(problem, *split(problem, spectral=not problem.domain.is_split))
        self.rule = rule
        self.is_plain = isinstance(rule, (FixedSteps, DiagonalSteps)) or not problem.has_value
        alpha = rule.alpha if isinstance(rule, DiagonalSteps) else 1
        self.balance = Balance(self, edges_of(self.duals, problem.x0, alpha))
        self.one = problem.zeros.new_ones(())
        self.lookahead = (1 + rule.theta if isinstance(rule, FixedSteps) else 2) * self.one
        self.relaxes = bool(self.duals) and not self.is_plain
        self.rho = _RELAXATION * self.one if self.relaxes else self.one
        gains, count = getattr(rule, "log_weights", None), len(problem.summands)
        if gains is not None and gains.shape[1] != count:
            raise ValueError(f"LearnedSteps has terms={gains.shape[1]}, but the energy has {count}")

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        """Chambolle and Pock's three lines, and then, with steps of our own, a relaxation.

        x⁺ = prox_τG(x - τ Kᵀy)
        x̄  = x⁺ + θ (x⁺ - x)
        y⁺ = prox_σF*(y + σ K x̄)
        """
        x, y = self.pair(point, steps)
        new_x = self.descend(x, y, steps)
        ahead = {name: blend(x[name], new_x[name], steps["lookahead"]) for name in x}
        new_y = self.ascend(y, ahead, steps)
        proposal = self._point(new_x, new_y)
        if not self.relaxes:
            return proposal
        return {key: blend(point[key], proposal[key], steps["rho"]) for key in proposal}

    def ascend(self, y: list[Tensor], x: Values, steps: Tensors) -> list[Tensor]:
        """The dual step `prox(y + σ (K x - target))`."""
        following = []
        for summand, dual in zip(self.duals, y, strict=True):
            sigma = steps[f"sigma/{summand.index}"]
            v = dual + sigma * summand.argument(x)
            following.append(summand.term.conjugate_prox(v, sigma, summand.weight(steps)))
        return following

    def _point(self, x: Values, y: list[Tensor]) -> Tensors:
        duals = {f"y/{summand.index}": dual for summand, dual in zip(self.duals, y, strict=True)}
        return {f"x/{name}": value for name, value in x.items()} | duals

    def pair(self, point: Tensors, steps: Tensors) -> tuple[Tensors, list[Tensor]]:
        x = {name: point[f"x/{name}"] for name in self.groups}
        return x, [point[f"y/{summand.index}"] for summand in self.duals]

    def respond(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Response:
        sigma, function = steps[f"sigma/{summand.index}"], summand.function
        domain = self.problem.domain
        reach = sigma.reciprocal()
        z = z + reach * y
        nearby = summand.term.prox(z, summand.term.weight * reach)
        nearby_value = summand.value(nearby, domain) if function.can("value") else 0
        # The new dual is a subgradient at `nearby`, which is `(new - y) / σ` short of `z`.
        new = sigma * (z - nearby)
        products = inner(new, new - y)
        if function.is_constraint:
            # Violations lower the energy; they must not cancel what is still missing.
            products = products.abs()
        tangent = domain.weighted_sum(products, reach, summand)
        return Response(new, (value - nearby_value - tangent).abs())

    def start(self) -> tuple[Tensors, Tensors]:
        balance, x0 = self.balance, self.problem.x0
        if self.is_plain:
            curvature, omega = self.problem.zeros + 1, torch.ones_like(balance.columns)
        else:
            curvature = balance.curvature()
            omega = curvature / balance.columns
        memory = {"omega": omega, "curvature": curvature}
        steps = self.scheduled(self.steps(memory), -1)
        zeros = [torch.zeros_like(summand.like) for summand in self.duals]
        return self._point(x0, self.ascend(zeros, x0, steps)), memory

    def steps(self, memory: Tensors) -> Tensors:
        steps = self.balance.steps(memory["omega"], memory["curvature"])
        if isinstance(self.rule, FixedSteps):
            for key, step in steps.items():
                if (kind := key.split("/")[0]) in ("tau", "sigma"):
                    uniform = self.problem.zeros + getattr(self.rule, kind)
                    steps[key] = per_sample(uniform, step)
        return {**steps, "lookahead": self.lookahead, "rho": self.rho}

    def stationary(self, steps: Tensors) -> Tensors:
        # The linearised iteration rings for long at the usual relaxation.
        return {**steps, "rho": steps["rho"].clamp(max=1.5)}

    def scheduled(self, steps: Tensors, iteration: int) -> Tensors:
        rule, steps = self.rule, dict(steps)
        if not isinstance(rule, LearnedSteps):
            return steps

        def at(values: Tensor, index: int, default: float = 0.0) -> Tensor:
            if 0 <= index < len(values):
                return cast(values[index], self.one, "LearnedSteps")
            return default * self.one

        tau, sigma = at(rule.log_tau, iteration).exp(), at(rule.log_sigma, iteration + 1).exp()
        steps["lookahead"] = 1 + at(rule.theta, iteration, 1.0)
        for name in self.groups:
            steps[f"tau/{name}"] = tau * steps[f"tau/{name}"]
        for summand in self.duals:
            steps[f"sigma/{summand.index}"] = sigma * steps[f"sigma/{summand.index}"]
        for summand in self.problem.summands if rule.log_weights is not None else ():
            assert rule.log_weights is not None
            index = iteration + (summand in self.duals)
            steps[f"gain/{summand.index}"] = at(rule.log_weights[:, summand.index], index).exp()
        return steps

    def learned(self) -> list[Tensor]:
        return list(self.rule.parameters()) if isinstance(self.rule, LearnedSteps) else []

    @property
    def varies_steps(self) -> bool:
        return isinstance(self.rule, LearnedSteps)

    @property
    def adapts(self) -> bool:
        return not self.is_plain

    def adapt(self, memory: Tensors) -> Tensors:
        return {"omega": self.balance.adapt(memory)} if self.adapts else {}

    def travel(self, point: Tensors, anchor: Tensors) -> Tensors:
        return self.balance.travel(point, anchor)

    def distances(self, memory: Tensors) -> Distances:
        return self.balance.distances(memory)

    def unrest(self, memory: Tensors) -> Tensor:
        return self.distances(memory).way + (memory["y_way"] / memory["omega"]).sum(0)

    def layout(self, point: Tensors) -> list[tuple[Tensor, Summand | None]]:
        x, y = self.pair(point, {})
        return [*((tensor, None) for tensor in x.values()), *zip(y, self.duals, strict=True)]

    def describe_steps(self) -> str:
        if isinstance(self.rule, (FixedSteps, DiagonalSteps)):
            return repr(self.rule)
        if self.is_plain:
            return "diagonal and fixed, as a Prior needs"
        learned = ", times learned factors" if self.varies_steps else ""
        return f"diagonal, with an adaptive balance and relaxation {_RELAXATION}{learned}"
