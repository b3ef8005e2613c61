"""FISTA of Beck and Teboulle (2009), with the restarts of O'Donoghue and Candès (2015)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import inner, per_sample
from torchpd.expressions import Values
from torchpd.solvers.methods.base import Method, Subgradient, Tensors
from torchpd.solvers.problem.shapes import Problem, Summand, total
from torchpd.solvers.problem.splitting import split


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
            if not summand.is_smooth:
                raise ValueError(
                    f"ForwardBackwardSolver cannot take {summand.describe()}: it has no gradient, "
                    "and no exact prox jointly with the other terms. PrimalDualSolver can."
                )

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        """With `k` iterations since the momentum last pointed uphill:

        x⁺ = prox_TG(v - T Kᵀ∇F(K v))
        v⁺ = x⁺ + k / (k + 3) (x⁺ - x)
        """
        v = {name: point[f"v/{name}"] for name in self.groups}
        x = self.descend(v, self.ascend([], v, steps), steps)
        moves = {name: x[name] - point[f"x/{name}"] for name in x}
        if "momentum" in steps:
            age, momentum = point["age"], steps["momentum"]
        else:
            uphill = total(
                self.problem.domain.weighted_sum(
                    inner(v[name] - x[name], move), 1 / steps[f"tau/{name}"]
                )
                for name, move in moves.items()
            )
            age = torch.where(uphill > 0, 0, point["age"] + 1)
            momentum = age / (age + 3)
            momentum = momentum * steps["theta"] if "theta" in steps else momentum
        following = {f"x/{name}": x[name] for name in x}
        for name, move in moves.items():
            following[f"v/{name}"] = x[name] + per_sample(momentum, move) * move
        return {**following, "age": age}

    def point(self, x: Values) -> Tensors:
        """Without momentum."""
        point = {f"{kind}/{name}": value for kind in "xv" for name, value in x.items()}
        return {**point, "age": self.problem.zeros}

    def pair(self, point: Tensors) -> tuple[Tensors, list[Tensor]]:
        v = {name: point[f"v/{name}"] for name in self.groups}
        return v, self.ascend([], v, {})

    def ascend(self, y: list[Tensor], x: Values, steps: Tensors) -> list[Tensor]:
        return [_gradient(summand, summand.argument(x), steps) for summand in self.duals]

    def subgradient(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Subgradient:
        return Subgradient(_gradient(summand, z, {}), self.problem.zeros)


def _gradient(summand: Summand, z: Tensor, steps: Tensors) -> Tensor:
    return summand.weight(steps) * summand.term.gradient(z)
