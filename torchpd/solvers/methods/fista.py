"""FISTA of Beck and Teboulle (2009), with the restarts of O'Donoghue and Candès (2015)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import chosen, inner, per_sample
from torchpd.expressions import Values
from torchpd.solvers.methods.base import Method, Subgradient, Tensors, slope_of
from torchpd.solvers.methods.smooth import Backtracking, evaluated
from torchpd.solvers.problem.shapes import Problem, Summand, total
from torchpd.solvers.problem.splitting import split


class _Trial(NamedTuple):
    """Per sample, whether a step holds, whether its start has no value, and the next estimate."""

    holds: Tensor
    is_lost: Tensor
    lipschitz: Tensor


class FISTA(Method):
    """The point holds the variables `x/name`, their extrapolation `v/name`, and the `age` of the
    momentum. The duals are the gradients of the smooth terms."""

    name = "forward-backward"
    dual_role = "gradient step"

    def __init__(self, problem: Problem) -> None:
        if problem.domain.is_split:
            raise ValueError("ForwardBackwardSolver cannot run on slabs; PrimalDualSolver can")
        super().__init__(problem, *split(problem, rotated=True))
        for summand in self.duals:
            if not summand.function.can("gradient"):
                raise ValueError(
                    f"ForwardBackwardSolver cannot take {summand.describe()}: it has no gradient, "
                    "and no exact prox jointly with the other terms. PrimalDualSolver can."
                )
        if searched := [summand for summand in self.duals if not summand.is_smooth]:
            self.backtracking = Backtracking(problem, searched, problem.has_value)

    def step_and_readout(self, point: Tensors, steps: Tensors) -> tuple[Tensors, Tensors]:
        """With `k` iterations since the momentum last pointed uphill:

        x⁺ = prox_TG(v - T Kᵀ∇F(K v))
        v⁺ = x⁺ + k / (k + 3) (x⁺ - x)
        """
        (x, trial), steps = self._descended(point, steps), self.steps_at(point, steps)
        moves = {name: x[name] - point[f"x/{name}"] for name in x}
        if "momentum" in steps:
            age, momentum = point["age"], steps["momentum"]
        else:
            uphill = total(
                self.problem.domain.weighted_sum(
                    inner(point[f"v/{name}"] - x[name], move), 1 / steps[f"tau/{name}"]
                )
                for name, move in moves.items()
            )
            age = torch.where(uphill > 0, 0, point["age"] + 1)
            momentum = age / (age + 3)
            momentum = momentum * steps["theta"] if "theta" in steps else momentum
        following = {f"x/{name}": x[name] for name in x} | {"age": age}
        for name, move in moves.items():
            following[f"v/{name}"] = x[name] + per_sample(momentum, move) * move
        if (search := self.backtracking) is None:
            return following, x
        if trial is None:
            return following | {search.KEY: point[search.KEY].detach()}, x
        # The same step is tried again, unless the momentum has led out of the terms' domain.
        kept = {f"v/{k}": chosen(trial.is_lost, point[f"x/{k}"], point[f"v/{k}"]) for k in x}
        kept = point | kept | {"age": point["age"] * ~trial.is_lost}
        following = {key: chosen(trial.holds, new, kept[key]) for key, new in following.items()}
        return following | {search.KEY: trial.lipschitz}, x

    def readout(self, point: Tensors, steps: Tensors) -> Tensors:
        if self.backtracking is None:
            return super().readout(point, steps)
        return self._descended(point, steps)[0]

    def passes(self, point: Tensors, steps: Tensors) -> Tensor:
        trial = self._descended(point, steps)[1]
        assert trial is not None
        return trial.holds

    def _descended(self, point: Tensors, steps: Tensors) -> tuple[Tensors, _Trial | None]:
        """Return the next variables, and what backtracking says of the step to them."""
        v, search = {name: point[f"v/{name}"] for name in self.groups}, self.backtracking
        if search is None or "stationary" in steps:
            return self.descend(v, self.ascend([], v, steps), self.steps_at(point, steps)), None
        before = evaluated(search.summands, v)
        y = [
            s.with_gain(before[s].gradient, steps)
            if s in before
            else slope_of(s, s.argument(v), steps)
            for s in self.duals
        ]
        x = self.descend(v, y, self.steps_at(point, steps))
        after = evaluated(search.summands, x, is_constant=True)
        holds, lipschitz = search.judged(point[search.KEY], v, x, before, after)
        is_broken = search.is_broken(before)
        # Without momentum it is the data that are broken, and the answer shall show that.
        holds = holds | (is_broken & (point["age"] == 0))
        x = {name: chosen(holds, new, point[f"x/{name}"]) for name, new in x.items()}
        return x, _Trial(holds, is_broken, lipschitz.where(~is_broken, point[search.KEY].detach()))

    def point(self, x: Values) -> Tensors:
        """Without momentum."""
        point = {f"{kind}/{name}": value for kind in "xv" for name, value in x.items()}
        point["age"], search = self.problem.zeros, self.backtracking
        return point | {search.KEY: search.estimate(x)} if search else point

    def pair(self, point: Tensors) -> tuple[Tensors, list[Tensor]]:
        v = {name: point[f"v/{name}"] for name in self.groups}
        return v, self.ascend([], v, {})

    def ascend(self, y: list[Tensor], x: Values, steps: Tensors) -> list[Tensor]:
        return [slope_of(summand, summand.argument(x), steps) for summand in self.duals]

    def subgradient(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Subgradient:
        return Subgradient(slope_of(summand, z, {}), self.problem.zeros)
