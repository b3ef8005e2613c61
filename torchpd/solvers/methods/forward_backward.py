"""The proximal gradient method, with Nesterov's acceleration and adaptive restarts."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    cast,
    inner,
    per_sample,
    safe_divide,
    sample_max,
    squared_norm,
    with_rank,
)
from torchpd.expressions import Values
from torchpd.operators.algebra import tight_norm_bound
from torchpd.solvers.methods.base import Distances, Method, Response, Tensors
from torchpd.solvers.problem.shapes import OperatorBlock, Problem, Summand, total
from torchpd.solvers.problem.splitting import split
from torchpd.solvers.steps.balance import group_load
from torchpd.solvers.steps.equilibration import equilibrated

# Implicit gradients need one map for all iterations, so they run at a constant momentum.
_STATIONARY_MOMENTUM = 0.9


class ForwardBackward(Method):
    """The point holds the variables `x/name`, their extrapolation `v/name`, and the `age` of the
    momentum."""

    name = "forward-backward"
    dual_role = "gradient step"

    def __init__(self, problem: Problem, equilibrates: bool = False) -> None:
        if problem.domain.is_split:
            raise ValueError("ForwardBackwardSolver cannot run on slabs; PrimalDualSolver can")
        super().__init__(problem, *split(problem, rotated=True))
        self.equilibrates = equilibrates
        loads = {name: per_sample(problem.zeros, x) for name, x in problem.x0.items()}
        for summand in self.duals:
            if not summand.is_smooth:
                raise ValueError(
                    f"ForwardBackwardSolver cannot take {summand.describe()}: it has no gradient, "
                    "and no exact prox jointly with the other terms. PrimalDualSolver can."
                )
            lipschitz = cast(summand.function.lipschitz(), summand.like, "lipschitz")
            lipschitz = sample_max(summand.term.weight * with_rank(lipschitz, summand.like.ndim))
            bounds = {block.name: self._bounds(summand, block) for block in summand.blocks}
            stiffness = lipschitz * sum(rows for rows, _ in bounds.values())
            for name, (_, columns) in bounds.items():
                loads[name] = loads[name] + per_sample(stiffness, loads[name]) * columns
        # Without curvature any step converges; a long one gets there at once.
        self.taus = {
            f"tau/{name}": safe_divide(1.0, group_load(load, self.groups[name].axes), 1e3)
            for name, load in loads.items()
        }

    def _bounds(self, summand: Summand, block: OperatorBlock) -> tuple[Scalar, Scalar]:
        """As of `step_bounds`, with one number for all rows of a sample."""
        x = self.problem.x0[block.name].detach()
        if self.equilibrates and not block.is_structured:
            rows, columns = equilibrated(summand, block, x)
            return rows.flatten(), columns
        norm = tight_norm_bound(block.operator, x)
        return norm, per_sample(norm, x) if isinstance(norm, Tensor) else norm

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        v, y = self.pair(point, steps)
        x = self.descend(v, y, steps)
        moves = {name: x[name] - point[f"x/{name}"] for name in x}
        if "momentum" in steps:
            age, momentum = point["age"], steps["momentum"]
        else:
            # O'Donoghue and Candès: restart when the momentum points uphill.
            uphill = total(
                self.problem.domain.weighted_sum(
                    inner(v[name] - x[name], move), 1 / steps[f"tau/{name}"]
                )
                for name, move in moves.items()
            )
            age = torch.where(uphill > 0, 0, point["age"] + 1)
            momentum = age / (age + 3)
        following = {f"x/{name}": x[name] for name in x}
        for name, move in moves.items():
            following[f"v/{name}"] = x[name] + per_sample(momentum, move) * move
        return {**following, "age": age}

    def pair(self, point: Tensors, steps: Tensors) -> tuple[Tensors, list[Tensor]]:
        v = {name: point[f"v/{name}"] for name in self.groups}
        return v, self.ascend([], v, steps)

    def ascend(self, y: list[Tensor], x: Values, steps: Tensors) -> list[Tensor]:
        return [_gradient(summand, summand.argument(x)) for summand in self.duals]

    def respond(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Response:
        return Response(_gradient(summand, z), self.problem.zeros)

    def start(self) -> tuple[Tensors, Tensors]:
        point = {f"{kind}/{name}": x for kind in "xv" for name, x in self.problem.x0.items()}
        return {**point, "age": self.problem.zeros}, {}

    def adopt(self, point: Tensors, memory: Tensors) -> tuple[Tensors, Tensors]:
        rested = {f"{kind}/{name}": point[f"x/{name}"] for kind in "xv" for name in self.groups}
        return {**rested, "age": self.problem.zeros}, memory

    def steps(self, memory: Tensors) -> Tensors:
        return self.taus

    def stationary(self, steps: Tensors) -> Tensors:
        return {**steps, "momentum": self.problem.zeros + _STATIONARY_MOMENTUM}

    def travel(self, point: Tensors, anchor: Tensors) -> Tensors:
        def length(tensors: Tensors) -> Tensor:
            return total(
                self.problem.domain.weighted_sum(squared_norm(x), 1 / self.taus[f"tau/{name}"])
                for name, x in tensors.items()
            )

        x = {name: point[f"x/{name}"] for name in self.groups}
        way = length({name: x[name] - anchor[f"x/{name}"] for name in x})
        return {"way": way, "extent": length(x)}

    def distances(self, memory: Tensors) -> Distances:
        return Distances(memory["way"], memory["extent"], self.problem.zeros)

    def describe_steps(self) -> str:
        steps = "one per column of the matrix" if self.equilibrates else "1 / Lipschitz constant"
        return f"{steps}, with Nesterov's momentum and restarts"


def _gradient(summand: Summand, z: Tensor) -> Tensor:
    return summand.term.weight * summand.term.gradient(z)
