"""What the driver needs of a first-order method, and what the two methods share."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._inplace import fresh, reuse
from torchpd._tensors import safe_divide, squared_norm
from torchpd.expressions import Values
from torchpd.solvers.domain import Domain
from torchpd.solvers.problem import Problem, Summand, total
from torchpd.solvers.splitting import split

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
    """A split problem with its iteration. `step`, `readout` and `measure` are pure."""

    name: str
    #: What `explain` says of the terms outside the primal step.
    dual_role: str

    def __init__(self, problem: Problem, spectral: bool) -> None:
        self.problem = problem
        self.groups, self.duals = split(problem, spectral)

    def start(self) -> tuple[Tensors, Tensors]:
        """The first point, and the first memory of the step rule."""
        raise NotImplementedError

    def steps(self, memory: Tensors, iteration: int) -> Tensors:
        raise NotImplementedError

    @property
    def varies_steps(self) -> bool:
        """Whether `steps` depends on the iteration."""
        return False

    @property
    def adapts(self) -> bool:
        return False

    def adapt(self, memory: Tensors) -> Tensors:
        return memory

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        """One iteration. Inside a `Workspace` it updates the point in place."""
        raise NotImplementedError

    def stationary_steps(self, memory: Tensors, iteration: int) -> Tensors:
        """Steps under which `step` is one smooth map that has the solution as a fixed point."""
        return self.steps(memory, iteration)

    def pair(self, point: Tensors, steps: Tensors) -> tuple[Tensors, list[Tensor]]:
        """The variables and the duals from which the next primal step starts."""
        raise NotImplementedError

    def propose(self, summand: Summand, y: Tensor, x: Values, steps: Tensors) -> Tensor:
        """The term's next dual, given the variables `x`."""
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
        return any(x.requires_grad for x in self.step(point, self.steps(memory, 0)).values())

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
            tau, pull = steps[f"tau/{name}"], pulls.pop(name, None)
            if pull is None:
                v = x[name].clone()
            else:
                v = torch.addcmul(x[name], tau, pull, value=-1, out=fresh(x[name]))
            del pull
            result[name] = group.prox(v, tau, steps)
        return result

    def pulls(self, y: list[Tensor]) -> Tensors:
        """`Kᵀy` for each variable that a dual term acts on."""
        pulls: Tensors = {}
        for summand, dual in zip(self.duals, y, strict=True):
            for link in summand.links:
                back = link.adjoint(dual)
                pulls[link.name] = total((pulls[link.name], back)) if link.name in pulls else back
        return pulls

    def measure(self, point: Tensors, steps: Tensors) -> Tensors:
        """Per-sample sums from which `stopping` estimates the error of the readout `x`.

        For any `y`, `E(x) - E* <= slack + <p, x - x*>`. Here `slack` is the Fenchel-Young gap of
        the dual terms, and `p` is the subgradient of the primal terms plus `Kᵀy`.
        """
        domain, zeros = self.problem.domain, self.problem.zeros
        start, duals = self.pair(point, steps)
        x = self.descend(start, duals, steps)
        sums = dict.fromkeys(("energy", "size", "slack", "push", "strong", "violation"), zeros)

        def add(key: str, amount: Tensor) -> None:
            sums[key] = sums[key] + amount

        def visit(summand: Summand, z: Tensor, may_violate: bool) -> Tensor:
            if may_violate and summand.function.can("violation"):
                size = total(domain.max(x[link.name].abs()) for link in summand.links)
                size = size * steps.get(f"reach/{summand.index}", 1) + domain.max(z.abs(), summand)
                violation = safe_divide(domain.max(summand.term.violation(z), summand), size)
                sums["violation"] = torch.maximum(sums["violation"], violation)
            if not summand.function.can("value"):
                return zeros
            value = summand.value(z, domain)
            add("energy", value)
            add("size", value.abs())
            return value

        for group in self.groups.values():
            # Successive clips meet every constraint, unless the constraints conflict.
            conflict = len(group.others) > 1
            for summand in (member.summand for member in group.members):
                if conflict or not summand.function.is_constraint:
                    visit(summand, summand.argument(x), conflict)

        changes = []
        for summand, y in zip(self.duals, duals, strict=True):
            z = summand.argument(x)
            response = self.respond(summand, z, visit(summand, z, True), y, steps)
            add("slack", response.slack)
            changes.append(response.change)
            del z, response

        pulls = self.pulls(changes)
        del changes
        for name, group in self.groups.items():
            tau = steps[f"tau/{name}"]
            p = torch.sub(start[name], x[name], out=reuse(x[name]))
            p = torch.addcdiv(pulls.pop(name), p, tau, out=reuse(p)) if name in pulls else p / tau
            squares = squared_norm(p)
            add("push", weighted_sum(domain, squares, tau))
            if group.curvature is None:
                add("strong", zeros + torch.inf)
            else:
                add("strong", weighted_sum(domain, squares, 0.5 / group.curvature))
        return sums


def weighted_sum(
    domain: Domain, x: Tensor, weight: Tensor, summand: Summand | None = None
) -> Tensor:
    if weight.shape[1:].numel() == 1:
        return domain.sum(x, summand) * weight.flatten()
    return domain.sum(torch.mul(x, weight, out=fresh(x)), summand)
