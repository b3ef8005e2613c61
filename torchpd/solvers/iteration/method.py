"""What the loop needs of a first-order method, and what the two methods share."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchpd.expressions import Values
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.splitting import split

# Points, steps and memories are flat dicts with keys such as "x/u", "y/1" and "tau/u". That one
# form can be saved, traced and differentiated.
Tensors = dict[str, Tensor]


class Response(NamedTuple):
    """How a term's dual changes to suit its argument, and the Fenchel-Young gap that is left."""

    change: Tensor
    slack: Tensor


class Distances(NamedTuple):
    """Per sample. The first two are squared lengths of the variables, in the metric of 1/τ."""

    way: Tensor
    extent: Tensor
    #: The energy that rounding the variables moves, in units of the machine epsilon.
    rounding: Tensor


class Method:
    """A split problem with its iteration. Its functions of tensors are pure, so they fuse."""

    name: str
    #: What `explain` says of the terms outside the primal step.
    dual_role: str

    def __init__(self, problem: Problem, spectral: bool) -> None:
        self.problem = problem
        self.groups, self.duals = split(problem, spectral)

    def start(self) -> tuple[Tensors, Tensors]:
        """The first point, and the first memory of the step rule."""
        raise NotImplementedError

    def steps(self, memory: Tensors) -> Tensors:
        raise NotImplementedError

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

    def describe_steps(self) -> str:
        raise NotImplementedError

    def metric(self, key: str, steps: Tensors) -> Tensor:
        """The step that belongs to an entry of the point."""
        kind, _, name = key.partition("/")
        return steps.get(f"{'sigma' if kind == 'y' else 'tau'}/{name}", self.problem.zeros)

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
        return self.descend(*self.pair(point, steps), steps)

    def descend(self, x: Values, y: list[Tensor], steps: Tensors) -> Tensors:
        """The primal step `prox(x - τ Kᵀy)`."""
        pulls, result = self.pulls(y), {}
        for name, group in self.groups.items():
            tau = steps[f"tau/{name}"]
            v = x[name] - tau * pulls[name] if name in pulls else x[name].clone()
            result[name] = group.prox(v, tau, steps)
        return result

    def pulls(self, y: list[Tensor]) -> Tensors:
        """`Kᵀy` for each variable that a dual term acts on."""
        pulls: Tensors = {}
        for summand, dual in zip(self.duals, y, strict=True):
            for link in summand.links:
                back = link.adjoint(dual)
                pulls[link.name] = pulls[link.name] + back if link.name in pulls else back
        return pulls
