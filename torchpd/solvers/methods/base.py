"""What the loop needs of a first-order method, and what the two methods share."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchpd._tensors import squared_norm
from torchpd.expressions import Values
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.splitting import PrimalGroup

# Points, steps and memories are flat dicts with keys such as "x/u", "y/1" and "tau/u". That one
# form can be saved, traced and differentiated.
Tensors = dict[str, Tensor]


class Response(NamedTuple):
    """A dual that suits the term's argument, and the Fenchel-Young gap that is left."""

    dual: Tensor
    slack: Tensor


class Distances(NamedTuple):
    """Per sample. The first two are squared lengths of the variables, in the metric of 1/τ."""

    way: Tensor
    extent: Tensor
    #: The size of the variables times that of the duals, where the method keeps any.
    coupling: Tensor


class Method:
    """A split problem with its iteration. Its functions of tensors are pure, so they fuse."""

    name: str
    #: What `explain` says of the terms outside the primal step.
    dual_role: str

    #: Whether a check may go on from the mean of the points since the last one.
    averages = False
    #: Whether each variable that has a block takes its steps in a metric that is not diagonal.
    has_metrics = False

    def __init__(
        self, problem: Problem, groups: dict[str, PrimalGroup], duals: list[Summand]
    ) -> None:
        self.problem, self.groups, self.duals = problem, groups, duals

    @property
    def original(self) -> Method:
        """The method whose primal step gives the answer. It reads the same points and steps."""
        return self

    @property
    def may_hide_slow_modes(self) -> bool:
        """Whether there may be directions that are far slower than all the others."""
        return not all(block.is_structured for summand in self.duals for block in summand.blocks)

    def adopt(self, point: Tensors, memory: Tensors) -> tuple[Tensors, Tensors]:
        """Like `start`, but from where this method or its original has got to."""
        return point, memory

    def start(self) -> tuple[Tensors, Tensors]:
        """The first point, and the first memory of the step rule."""
        raise NotImplementedError

    def steps(self, memory: Tensors) -> Tensors:
        raise NotImplementedError

    def metrics(self, memory: Tensors) -> Tensors:
        """Further steps, which are not worth fusing."""
        return {}

    def scheduled(self, steps: Tensors, iteration: int) -> Tensors:
        """The steps of one iteration."""
        return steps

    @property
    def varies_steps(self) -> bool:
        """Whether `scheduled` depends on the iteration."""
        return False

    @property
    def adapts(self) -> bool:
        return False

    def adapt(self, memory: Tensors) -> Tensors:
        """The entries of the memory that change."""
        return {}

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        """One iteration."""
        raise NotImplementedError

    def stationary(self, steps: Tensors) -> Tensors:
        """Steps under which `step` is one smooth map that has the solution as a fixed point."""
        return steps

    def pair(self, point: Tensors, steps: Tensors) -> tuple[Tensors, list[Tensor]]:
        """The variables and the duals from which the next primal step starts."""
        raise NotImplementedError

    def ascend(self, y: list[Tensor], x: Values, steps: Tensors) -> list[Tensor]:
        """The next duals, given the variables `x`."""
        raise NotImplementedError

    def respond(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Response:
        raise NotImplementedError

    def travel(self, point: Tensors, anchor: Tensors) -> Tensors:
        """Sums that say how far the point has come since the anchor. They join the memory."""
        raise NotImplementedError

    def distances(self, memory: Tensors) -> Distances:
        raise NotImplementedError

    def unrest(self, memory: Tensors) -> Tensor:
        """The squared way of the whole point, in the metric in which `step` contracts."""
        return self.distances(memory).way

    def describe_steps(self) -> str:
        raise NotImplementedError

    def metric(self, key: str, steps: Tensors) -> Tensor:
        """The step that belongs to an entry of the point."""
        kind, _, name = key.partition("/")
        return steps.get(f"{'sigma' if kind == 'y' else 'tau'}/{name}", self.problem.zeros + 1)

    def needs_gradient(self) -> bool:
        """Whether anything that the iteration reads may require a gradient."""
        if self.problem.requires_grad() or any(x.requires_grad for x in self.learned()):
            return True
        return self.problem.has_foreign_code and self._probe_gradient()

    def learned(self) -> list[Tensor]:
        return []

    def _probe_gradient(self) -> bool:
        """A user's code can reach tensors in ways that only running it reveals."""
        point, memory = self.start()
        return any(
            x.requires_grad
            for x in self.step(point, self.scheduled(self.steps(memory), 0)).values()
        )

    def layout(self, point: Tensors) -> list[tuple[Tensor, Summand | None]]:
        """The point's tensors, each with the summand on whose grid it lies."""
        return [(x, None) for x in point.values()]

    def readout(self, point: Tensors, steps: Tensors) -> Tensors:
        """The answer at this point: one more primal step, so the primal constraints hold."""
        return self.original.descend(*self.original.pair(point, steps), steps)

    def descend(self, x: Values, y: list[Tensor], steps: Tensors) -> Tensors:
        """The primal step `prox(x - τ Kᵀy)`."""
        pulls, result = self.pulls(y), {}
        for name, group in self.groups.items():
            v = x[name] - self.move(name, pulls[name], steps) if name in pulls else x[name].clone()
            result[name] = group.prox(v, steps[f"tau/{name}"], steps)
        return result

    def move(self, name: str, pull: Tensor, steps: Tensors) -> Tensor:
        return steps[f"tau/{name}"] * pull

    def push(self, name: str, pull: Tensor, steps: Tensors) -> Tensor:
        """Per sample, the product of a pull with the move that it causes."""
        return self.problem.domain.weighted_sum(squared_norm(pull), steps[f"tau/{name}"])

    def pulls(self, y: list[Tensor]) -> Tensors:
        """`Kᵀy` for each variable that a dual term acts on."""
        pulls: Tensors = {}
        for summand, dual in zip(self.duals, y, strict=True):
            for block in summand.blocks:
                back = block.adjoint(dual)
                pulls[block.name] = pulls[block.name] + back if block.name in pulls else back
        return pulls
