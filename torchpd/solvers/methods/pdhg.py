"""The primal-dual hybrid gradient method of Chambolle and Pock (2011)."""

from __future__ import annotations

from torch import Tensor

from torchpd._tensors import blend, inner, per_sample
from torchpd.expressions import Values
from torchpd.fusion import Opaque
from torchpd.solvers.methods.base import Method, Subgradient, Tensors
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.splitting import PrimalGroup


class PDHG(Method):
    """The point holds the variables `x/name` and the duals `y/index`.

    The duals are half an iteration ahead: the first point holds the first dual step, and `readout`
    takes the last primal one.
    """

    name = "primal-dual"
    dual_role = "dualised"

    def __init__(
        self, problem: Problem, groups: dict[str, PrimalGroup], duals: list[Summand], relaxes: bool
    ) -> None:
        super().__init__(problem, groups, duals)
        self.relaxes = relaxes
        self.diagonal: PDHG | None = None

    def preconditioned(self, solves: dict[str, Opaque]) -> PDHG:
        """The same method, with another `T` for these variables.

        No prox is exact under such a `T`, so their terms are dualised too. The answer is still
        read out by this method, so constraints on a bare variable hold exactly.
        """
        groups = self.groups | dict.fromkeys(solves, PrimalGroup([], None, []))
        freed = [member.summand for name in solves for member in self.groups[name].members]
        method = PDHG(self.problem, groups, self.duals + freed, self.relaxes)
        method.solves, method.diagonal = solves, self
        return method

    @property
    def original(self) -> PDHG:
        return self.diagonal or self

    def step_and_readout(self, point: Tensors, steps: Tensors) -> tuple[Tensors, Tensors]:
        following, new_x = self._stepped(point, steps)
        return following, self.readout(point, steps) if self.diagonal else self.bounded(new_x)

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        return self._stepped(point, steps)[0]

    def _stepped(self, point: Tensors, steps: Tensors) -> tuple[Tensors, Tensors]:
        """Chambolle and Pock's three lines, and then, with steps of our own, a relaxation.

        x⁺ = prox_TG(x - T Kᵀy)
        x̄  = x⁺ + θ (x⁺ - x)
        y⁺ = prox_ΣF*(y + Σ K x̄)
        """
        x, y = self.pair(point)
        new_x = self.descend(x, y, steps)
        ahead = {name: blend(x[name], new_x[name], lookahead(steps, x[name])) for name in x}
        proposal = self.point(new_x, self.ascend(y, ahead, steps))
        if not self.relaxes:
            return proposal, new_x
        return {key: blend(point[key], proposal[key], steps["rho"]) for key in proposal}, new_x

    def ascend(self, y: list[Tensor], x: Values, steps: Tensors) -> list[Tensor]:
        """The dual step `prox(y + σ (K x - target))`."""
        following = []
        for summand, dual in zip(self.duals, y, strict=True):
            sigma = steps[f"sigma/{summand.index}"]
            v = dual + sigma * self.argument(summand, x)
            following.append(summand.term_at(steps).conjugate_prox(v, sigma, summand.weight(steps)))
        return following

    def argument(self, summand: Summand, x: Values) -> Tensor:
        return summand.argument(x)

    def point(self, x: Values, y: list[Tensor]) -> Tensors:
        duals = {f"y/{summand.index}": dual for summand, dual in zip(self.duals, y, strict=True)}
        return {f"x/{name}": value for name, value in x.items()} | duals

    def pair(self, point: Tensors) -> tuple[Tensors, list[Tensor]]:
        x = {name: point[f"x/{name}"] for name in self.groups}
        return x, [point[f"y/{summand.index}"] for summand in self.duals]

    def subgradient(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Subgradient:
        sigma, function = steps[f"sigma/{summand.index}"], summand.function
        domain, reach = self.problem.domain, sigma.reciprocal()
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
        return Subgradient(new, (value - nearby_value - tangent).abs())

    def layout(self, point: Tensors) -> list[tuple[Tensor, Summand | None]]:
        x, y = self.pair(point)
        return [*((tensor, None) for tensor in x.values()), *zip(y, self.duals, strict=True)]


def lookahead(steps: Tensors, x: Tensor) -> Tensor:
    """Return `1 + θ`, which may differ between samples."""
    return per_sample(steps["lookahead"], x) if steps["lookahead"].ndim else steps["lookahead"]
