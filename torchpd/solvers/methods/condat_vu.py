"""The method of Condat (2013) and Vũ (2013): PDHG with a gradient step for the smooth terms."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import blend, chosen
from torchpd.expressions import Values
from torchpd.solvers.methods.base import CARRIED, Tensors, added, adjoint, slope_of
from torchpd.solvers.methods.pdhg import PDHG, lookahead
from torchpd.solvers.methods.smooth import Backtracking, Evaluated, Evaluations, evaluated
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.splitting import PrimalGroup


class CondatVu(PDHG):
    """`min G(x) + Σ H(K x) + Σ F(K x)`, where the terms `H` have a gradient and no prox.

    It is not relaxed, so its points meet the constraints on a bare variable, outside of which a
    smooth term may have no value. Under backtracking it carries the terms' last evaluation.
    """

    def __init__(
        self,
        problem: Problem,
        groups: dict[str, PrimalGroup],
        duals: list[Summand],
        smooth: list[Summand],
        backtracking: Backtracking | None,
    ) -> None:
        if problem.domain.is_split:
            raise ValueError(f"{smooth[0].describe()} has no prox, so it cannot run on slabs")
        super().__init__(problem, groups, duals, relaxes=False)
        self.smooth, self.backtracking = smooth, backtracking

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        return self.step_and_readout(point, steps)[0]

    def step_and_readout(self, point: Tensors, steps: Tensors) -> tuple[Tensors, Tensors]:
        """With the steps shortened by the Lipschitz constant of `∇H`:

        x⁺ = prox_TG(x - T (Kᵀy + Kᵀ∇H(K x)))
        y⁺ = prox_ΣF*(y + Σ K (x⁺ + θ (x⁺ - x)))
        """
        (x, y), search = self.pair(point), self.backtracking
        new_x, before = self._descended(point, steps)
        ahead = {name: blend(x[name], new_x[name], lookahead(steps, x[name])) for name in x}
        following = self.point(new_x, self.ascend(y, ahead, steps))
        if search is None or "stationary" in steps:
            return following | _estimate_in(point), self.bounded(new_x)
        holds, lipschitz, after = self._judged(point, new_x, before)
        following = {key: chosen(holds, new, point[key]) for key, new in following.items()}
        if _has_carried(point) and torch.is_grad_enabled():
            # A step that has failed may have met NaN, which must stay out of the graph.
            following |= self.carried(following, steps)
        elif _has_carried(point):
            following |= {
                key: chosen(holds, new, point[key]) for key, new in _packed(after).items()
            }
        return following | {Backtracking.KEY: lipschitz}, self.bounded(self.pair(following)[0])

    def readout(self, point: Tensors, steps: Tensors) -> Tensors:
        new_x, before = self._descended(point, steps)
        if self.backtracking is not None and "stationary" not in steps:
            holds = self._judged(point, new_x, before)[0]
            new_x = {name: chosen(holds, v, point[f"x/{name}"]) for name, v in new_x.items()}
        return self.bounded(new_x)

    def carried(self, point: Tensors, steps: Tensors) -> Tensors:
        return _packed(evaluated(self.smooth, self.pair(point)[0]))

    def passes(self, point: Tensors, steps: Tensors) -> Tensor:
        return self._judged(point, *self._descended(point, steps))[0]

    def slopes(self, x: Values, steps: Tensors) -> Tensors:
        return adjoint({s: slope_of(s, s.argument(x), steps) for s in self.smooth})

    def _descended(self, point: Tensors, steps: Tensors) -> tuple[Tensors, Evaluations]:
        """Return the primal step, and the evaluation at its start if backtracking needs that."""
        (x, y), before = self.pair(point), Evaluations()
        if self.backtracking is None:
            slopes = self.slopes(x, steps)
        else:
            before = self._unpacked(point) if _has_carried(point) else evaluated(self.smooth, x)
            slopes = adjoint({s: s.with_gain(at.gradient, steps) for s, at in before.items()})
        kty, steps = added(self.adjoint(y), slopes), self.steps_at(point, steps)
        return {name: self.descended(name, x, kty.get(name), steps) for name in x}, before

    def _judged(
        self, point: Tensors, new_x: Tensors, before: Evaluations
    ) -> tuple[Tensor, Tensor, Evaluations]:
        search, after = self.backtracking, evaluated(self.smooth, new_x, is_constant=True)
        assert search is not None
        holds, lipschitz = search.judged(
            point[Backtracking.KEY], self.pair(point)[0], new_x, before, after
        )
        return holds | search.is_broken(before), lipschitz, after

    def _unpacked(self, point: Tensors) -> Evaluations:
        return {
            s: Evaluated(*(point[f"{CARRIED}{field}/{s.index}"] for field in Evaluated._fields))
            for s in self.smooth
        }


def _packed(found: Evaluations) -> Tensors:
    return {
        f"{CARRIED}{field}/{summand.index}": x
        for summand, at in found.items()
        for field, x in at._asdict().items()
    }


def _has_carried(point: Tensors) -> bool:
    return any(key.startswith(CARRIED) for key in point)


def _estimate_in(point: Tensors) -> Tensors:
    return {Backtracking.KEY: point[Backtracking.KEY].detach()} if Backtracking.KEY in point else {}
