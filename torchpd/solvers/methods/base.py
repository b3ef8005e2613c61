"""What the two first-order methods share: a split problem and its primal step."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchpd._tensors import inner, sample_sum, squared_norm
from torchpd.expressions import Values
from torchpd.fusion import Opaque
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.splitting import PrimalGroup

if TYPE_CHECKING:
    from torchpd.solvers.methods.smooth import Backtracking

# Points and steps are flat dicts with keys such as "x/u", "y/1" and "tau/u", as their entries
# depend on the energy. That one form can be saved, traced and differentiated.
Tensors = dict[str, Tensor]
#: It starts the keys of what an iteration carries along to save work. No state holds those.
CARRIED = "carried/"


class Subgradient(NamedTuple):
    """A dual for a term's argument `z`, and its Fenchel-Young gap `F(z) + F*(y) - <y, z>`."""

    dual: Tensor
    gap: Tensor


class Method:
    """`min G(x) + Σ F(K x)`, with the `groups` in G and the `duals` as F.

    Its functions of tensors are pure, so they fuse.
    """

    name: str
    #: What `explain` says of the terms outside the primal step.
    dual_role: str

    def __init__(
        self, problem: Problem, groups: dict[str, PrimalGroup], duals: list[Summand]
    ) -> None:
        self.problem, self.groups, self.duals = problem, groups, duals
        #: By variable, what applies a preconditioner `T` that is not diagonal.
        self.solves: dict[str, Opaque] = {}
        #: The terms beside the duals, which are taken by their gradient.
        self.smooth: list[Summand] = []
        self.backtracking: Backtracking | None = None

    @property
    def original(self) -> Method:
        """The method whose primal step gives the answer. It reads the same points and steps."""
        return self

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        """One iteration."""
        return self.step_and_readout(point, steps)[0]

    def step_and_readout(self, point: Tensors, steps: Tensors) -> tuple[Tensors, Tensors]:
        """One iteration, and the `readout` at its start, which it computes on the way."""
        raise NotImplementedError

    def steps_at(self, point: Tensors, steps: Tensors) -> Tensors:
        """The steps as backtracking has shortened them."""
        search = self.backtracking
        return steps if search is None else search.shortened(steps, point[search.KEY])

    def passes(self, point: Tensors, steps: Tensors) -> Tensor:
        """Per sample, whether backtracking would let the next step stand."""
        raise NotImplementedError

    def slopes(self, x: Values, steps: Tensors) -> Tensors:
        """The gradient of the `smooth` terms, for each variable that they act on."""
        return {}

    def carried(self, point: Tensors, steps: Tensors) -> Tensors:
        """What to carry along from this point, computed anew."""
        return {}

    def pair(self, point: Tensors) -> tuple[Tensors, list[Tensor]]:
        """The variables and the duals from which the next primal step starts."""
        raise NotImplementedError

    def ascend(self, y: list[Tensor], x: Values, steps: Tensors) -> list[Tensor]:
        """The next duals, given the variables `x`."""
        raise NotImplementedError

    def subgradient(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Subgradient:
        """For a dual term with this `value` at `z`, and the present dual `y`."""
        raise NotImplementedError

    def layout(self, point: Tensors) -> list[tuple[Tensor, Summand | None]]:
        """The point's tensors, each with the summand on whose grid it lies."""
        return [(x, None) for x in point.values()]

    def readout(self, point: Tensors, steps: Tensors) -> Tensors:
        """The answer at this point: one more primal step, so the primal constraints hold."""
        return self.bounded(self.original.descend(*self.original.pair(point), steps))

    def bounded(self, x: Tensors) -> Tensors:
        return {name: group.bounded(x[name]) for name, group in self.original.groups.items()}

    def descend(self, x: Values, y: list[Tensor], steps: Tensors) -> Tensors:
        """The primal step `prox(x - T Kᵀy)`."""
        kty = self.adjoint(y)
        return {name: self.descended(name, x, kty.get(name), steps) for name in self.groups}

    def descended(self, name: str, x: Values, kty: Tensor | None, steps: Tensors) -> Tensor:
        v = x[name].clone() if kty is None else x[name] - self.times_t(name, kty, steps)
        return self.groups[name].prox(v, steps[f"tau/{name}"], steps)

    def times_t(self, name: str, p: Tensor, steps: Tensors) -> Tensor:
        if name in self.solves:
            return self.solves[name](p, steps[f"inverse/{name}"], like=p)
        return steps[f"tau/{name}"] * p

    def squared_t_norm(self, name: str, p: Tensor, steps: Tensors) -> Tensor:
        """`<p, T p>` per sample."""
        if name in self.solves:
            return sample_sum(inner(p, self.times_t(name, p, steps))).abs()
        return self.problem.domain.weighted_sum(squared_norm(p), steps[f"tau/{name}"])

    def adjoint(self, y: list[Tensor]) -> Tensors:
        """`Kᵀy` for each variable that a dual term acts on."""
        return adjoint(dict(zip(self.duals, y, strict=True)))


def slope_of(summand: Summand, z: Tensor, steps: Tensors) -> Tensor:
    """The gradient of a term with its weight."""
    return summand.weight(steps) * summand.term.gradient(z)


def added(first: Tensors, second: Tensors) -> Tensors:
    """The sum of two dicts, in which a missing entry is zero."""
    return first | {key: first[key] + x if key in first else x for key, x in second.items()}


def adjoint(duals: dict[Summand, Tensor]) -> Tensors:
    """`Σ Kᵀy` for each variable of these terms."""
    sums: Tensors = {}
    for summand, y in duals.items():
        for block in summand.blocks:
            back = block.adjoint(y)
            sums[block.name] = sums[block.name] + back if block.name in sums else back
    return sums
