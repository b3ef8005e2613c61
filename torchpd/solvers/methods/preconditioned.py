"""The primal-dual method for the samples that diagonal steps solve too slowly.

A variable gets a circulant or dense metric where one suits it. No prox is exact in that metric,
so the terms of its primal step are dualised too. The answer is still read out by the original
primal step, so constraints on a bare variable hold exactly.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchpd._tensors import inner, per_sample, sample_max, sample_sum
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.methods.primal_dual import PrimalDual
from torchpd.solvers.problem.shapes import Summand, total
from torchpd.solvers.problem.splitting import PrimalGroup
from torchpd.solvers.steps.balance import edges_of
from torchpd.solvers.steps.equilibration import equilibrated
from torchpd.solvers.steps.metrics import Metric
from torchpd.solvers.steps.safeguard import SafeBalance

# The share of its variable's 1/τ that a newly dualised term starts with, unless it is smooth.
_FIRST_SHARE = 0.1
# Under a metric all frequencies take whole steps, and more relaxation would make them ring.
_RELAXATION = 1.6


class Preconditioned(PrimalDual):
    averages = True

    def __init__(self, original: PrimalDual, kinds: dict[str, type[Metric]]) -> None:
        vars(self).update(vars(original))
        if kinds:
            self.rho, self.relaxes = _RELAXATION * self.one, True
        self.diagonal, problem = original, original.problem
        self.groups, self.duals = dict(original.groups), list(original.duals)
        self.metric_of: dict[str, Metric] = {}
        edges = {edge.block: edge for edge in original.balance.edges}
        for name, group in original.groups.items():
            x, members = problem.x0[name].detach(), [m.summand for m in group.members]
            own = [edge for edge in edges.values() if edge.name == name]
            if name in kinds:
                metric = kinds[name](x, own + edges_of(members, problem.x0))
                self.groups[name], self.duals = PrimalGroup([], None, []), self.duals + members
                self.metric_of[name] = metric
                edges |= {edge.block: edge for edge in metric.edges}
                continue
            for edge in own:
                if not edge.block.is_structured and not problem.domain.is_split:
                    rows, columns = equilibrated(edge.summand, edge.block, x)
                    edges[edge.block] = replace(edge, rows=rows, columns=columns)
        self.balance = SafeBalance(self, list(edges.values()))
        self.has_metrics = all(edge.name in kinds for edge in edges.values())

    @property
    def original(self) -> Method:
        return self.diagonal

    @property
    def may_hide_slow_modes(self) -> bool:
        # A metric takes a block's conditioning away, but not the flat sides of a kinked term.
        return any(
            not (edge.name in self.metric_of and edge.summand.term.polynomial)
            for edge in self.balance.edges
            if not edge.block.is_structured
        )

    def travel(self, point: Tensors, anchor: Tensors) -> Tensors:
        found = super().travel(point, anchor)
        lengths = self.lengths(point, anchor)
        ways = [lengths.get(k, way) for k, way in enumerate(found["x_way"].unbind())]
        return {**found, "x_way": torch.stack(ways)}

    def lengths(self, point: Tensors, anchor: Tensors) -> dict[int, Tensor]:
        """By the position of each edge that is part of a metric, the squared way in that part."""
        found: dict[int, Tensor] = {}
        for name, metric in self.metric_of.items():
            lengths = metric.lengths(point[f"x/{name}"] - anchor[f"x/{name}"])
            found |= dict(zip(self.balance.on(name), lengths.unbind(), strict=True))
        return found

    def move(self, name: str, pull: Tensor, steps: Tensors) -> Tensor:
        if name not in self.metric_of:
            return super().move(name, pull, steps)
        return self.metric_of[name].solve(pull, steps[f"metric/{name}"], like=pull)

    def push(self, name: str, pull: Tensor, steps: Tensors) -> Tensor:
        if name not in self.metric_of:
            return super().push(name, pull, steps)
        return sample_sum(inner(pull, self.move(name, pull, steps))).abs()

    def metrics(self, memory: Tensors) -> Tensors:
        return {
            f"metric/{name}": metric.inverse(memory["omega"][self.balance.on(name)])
            for name, metric in self.metric_of.items()
        }

    def adopt(self, point: Tensors, memory: Tensors) -> tuple[Tensors, Tensors]:
        balance, omega = self.balance, list(memory["omega"])
        if len(omega) == len(balance.edges):
            return point, memory
        x, y = self.diagonal.pair(point, {})
        point, pulls = dict(point), self.diagonal.pulls(y)
        loads = {
            name: total(omega[k] * balance.columns[k] for k in self.diagonal.balance.on(name))
            for name in self.metric_of
        }
        for k, edge in enumerate(balance.edges[len(omega) :], len(omega)):
            share = _FIRST_SHARE * loads[edge.name] / balance.columns[k]
            curvature = _curvature(edge.summand) * balance.rows[k]
            omega.append(torch.where(curvature > 0, curvature, share))
        for name, load in loads.items():
            tau = per_sample(load, x[name]).reciprocal()
            duals = self.diagonal.groups[name].subgradients(x[name], pulls[name], tau)
            point |= {f"y/{summand.index}": dual for summand, dual in duals.items()}
        return point, {**memory, "omega": torch.stack(omega)}

    def describe_steps(self) -> str:
        kinds = [f"a {metric.name} metric for {name}" for name, metric in self.metric_of.items()]
        return f"{', '.join(kinds) or 'equilibrated diagonal'}, with restarts from the mean"


def _curvature(summand: Summand) -> Tensor:
    """Per sample, the largest one of a quadratic; zero for any other term."""
    curvature, _ = summand.term.polynomial or (0.0, None)
    return curvature * sample_max(summand.term.weight)
