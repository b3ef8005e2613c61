"""The proximal gradient method, with Nesterov's acceleration and adaptive restarts."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import (
    cast,
    inner,
    per_sample,
    safe_divide,
    sample_max,
    sample_sum,
    squared_norm,
    with_rank,
)
from torchpd.expressions import Values
from torchpd.solvers.iteration.first_order import FirstOrderSolver
from torchpd.solvers.iteration.method import Distances, Method, Response, Tensors
from torchpd.solvers.problem.shapes import Problem, Summand, total

# Implicit gradients need one map for all iterations, so they run at a constant momentum.
_STATIONARY_MOMENTUM = 0.9


class ForwardBackwardSolver(FirstOrderSolver):
    """Minimises smooth terms plus one joint prox per variable. It finds the split and the step.

    The arguments are those of `PrimalDualSolver`.
    """

    def _method(self, problem: Problem) -> Method:
        return ForwardBackward(problem)


class ForwardBackward(Method):
    """The point holds the variables `x/name`, their extrapolation `v/name`, and the `age` of the
    momentum."""

    name = "forward-backward"
    dual_role = "gradient step"

    def __init__(self, problem: Problem) -> None:
        if problem.domain.is_split:
            raise ValueError("ForwardBackwardSolver cannot run on slabs; PrimalDualSolver can")
        super().__init__(problem, spectral=False)
        loads = dict.fromkeys(self.groups, problem.zeros)
        for summand in self.duals:
            if not (summand.function.can("gradient") and summand.function.can("lipschitz")):
                raise ValueError(
                    f"ForwardBackwardSolver cannot take {summand.describe()}: it has no gradient, "
                    "and no exact prox jointly with the other terms. PrimalDualSolver can."
                )
            lipschitz = cast(summand.function.lipschitz(), summand.like, "lipschitz")
            lipschitz = sample_max(summand.term.weight * with_rank(lipschitz, summand.like.ndim))
            norms = {
                link.name: link.operator.norm_bound(problem.x0[link.name].detach())
                for link in summand.links
            }
            for name, norm in norms.items():
                loads[name] = loads[name] + lipschitz * norm * sum(norms.values())
        # Without curvature any step converges; a long one gets there at once.
        self.taus = {
            f"tau/{name}": per_sample(safe_divide(1.0, load, 1e3), problem.x0[name])
            for name, load in loads.items()
        }

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        v, y = self.pair(point, steps)
        x = self.descend(v, y, steps)
        moves = {name: x[name] - point[f"x/{name}"] for name in x}
        if "momentum" in steps:
            age, momentum = point["age"], steps["momentum"]
        else:
            # O'Donoghue and Candès: restart when the momentum points uphill.
            uphill = total(sample_sum(inner(v[name] - x[name], moves[name])) for name in x)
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
        return Response(_gradient(summand, z) - y, self.problem.zeros)

    def start(self) -> tuple[Tensors, Tensors]:
        point = {f"{kind}/{name}": x for kind in "xv" for name, x in self.problem.x0.items()}
        return {**point, "age": self.problem.zeros}, {}

    def steps(self, memory: Tensors) -> Tensors:
        return self.taus

    def stationary(self, steps: Tensors) -> Tensors:
        return {**steps, "momentum": self.problem.zeros + _STATIONARY_MOMENTUM}

    def travel(self, point: Tensors, anchor: Tensors) -> Tensors:
        def length(tensors: Tensors) -> Tensor:
            return total(
                sample_sum(squared_norm(x)) / self.taus[f"tau/{name}"].flatten()
                for name, x in tensors.items()
            )

        x = {name: point[f"x/{name}"] for name in self.groups}
        way = length({name: x[name] - anchor[f"x/{name}"] for name in x})
        return {"way": way, "extent": length(x)}

    def distances(self, memory: Tensors) -> Distances:
        extent = memory["extent"]
        return Distances(memory["way"], extent, 16 * torch.finfo(extent.dtype).eps * extent)

    def describe_steps(self) -> str:
        return "1 / Lipschitz constant, with Nesterov's momentum and restarts"


def _gradient(summand: Summand, z: Tensor) -> Tensor:
    return summand.term.weight * summand.term.gradient(z)
