"""Which metric suits a variable, and when it saves time."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd._tensors import per_sample, safe_divide, sample_max, squared_norm, with_rank
from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.methods.preconditioned import Preconditioned
from torchpd.solvers.methods.primal_dual import PrimalDual
from torchpd.solvers.problem.shapes import OperatorBlock
from torchpd.solvers.problem.splitting import Spectral
from torchpd.solvers.routes.base import Level, Routes
from torchpd.solvers.steps.balance import Edge
from torchpd.solvers.steps.metrics import Circulant, Dense, Metric

# Beyond this many unknowns, a circulant metric is cheaper than a dense one is better.
_DENSE_OR_CIRCULANT = 1024
# A dense metric costs about one iteration, for each of this many entries of its matrices.
_ENTRIES_PER_ITERATION = 20_000
# By how much a metric must promise to save iterations: among stencils, and beside other transforms.
_GAIN, _GAIN_BESIDE_TRANSFORMS = 8, 4
# The clocks at which that is asked.
_ASKED = (97, 211, 462, 980)
# At this clock, a `1 / (τ μ)` beyond this foretells well over 500 iterations.
_EARLY, _STIFF = 16, 45
# From these clocks on, samples that are far from `tol`, and then all, are safeguarded.
_SLOW, _LATE, _FAR = 462, 1180, 30


class PrimalDualRoutes(Routes):
    first: PrimalDual

    @property
    def has_levels(self) -> bool:
        return self.first.rule == "auto" and self.first.adapts and bool(self.first.duals)

    @functools.cached_property
    def _metrics(self) -> dict[str, type[Metric]]:
        kinds = {name: _metric(self.first, name) for name in self.first.groups}
        return {name: kind for name, kind in kinds.items() if kind}

    def _at_level(self, plain: Method, level: Level) -> Method | None:
        assert isinstance(plain, PrimalDual)
        if level is Level.SAFEGUARDED:
            return Preconditioned(plain, {})
        return Preconditioned(plain, self._metrics) if self._metrics else None

    def _prefers_double(self, level: Level) -> bool:
        """The conditioning that calls for a dense metric is beyond float32."""
        return level is Level.METRIC and Dense in self._metrics.values()

    def _wishes(self, leg: int, run: Run, may_wait: bool) -> dict[Level, Tensor]:
        level, clock, error = leg // 2, run.state.clock, run.state.memory["error"]
        if level == Level.METRIC:
            return {}
        if run.method.may_hide_slow_modes and 0 < self._entries() <= _ENTRIES_PER_ITERATION * clock:
            return {Level.METRIC: run.running}
        if clock == _EARLY:
            return {Level.METRIC: _is_stiff(run)}
        if run.tol is None or clock < _SLOW:
            return {Level.METRIC: self._gains(leg, run, 1, may_wait)} if clock in _ASKED else {}
        is_slow = error > (run.tol if clock >= _LATE else _FAR * run.tol)
        if level == Level.SAFEGUARDED and clock >= _LATE:
            return {Level.METRIC: is_slow}
        wishes = {Level.METRIC: self._gains(leg, run, torch.where(is_slow, 0.5, 1), may_wait)}
        return wishes | {Level.SAFEGUARDED: is_slow} if level == Level.PLAIN else wishes

    def _entries(self) -> int:
        dense = (self.first.problem.x0[k] for k, kind in self._metrics.items() if kind is Dense)
        return sum(x.numel() * x[0].numel() for x in dense)

    def _gains(self, leg: int, run: Run, share: Tensor | float, may_wait: bool) -> Tensor:
        """The samples for which a metric promises this share of the gain that pays for it.

        Along the last way, it is as much softer as the blocks are softer than their diagonal
        bounds. The count of iterations goes with the root of that.
        """
        method, state, memory = run.method, run.state, run.state.memory
        assert isinstance(method, PrimalDual)
        is_open = run.running & (memory["error"] > 10 * (run.tol or 0))
        may_look = may_wait or is_open.is_cpu
        if may_look and not is_open.any():
            return is_open
        # Only some solves get this far, so as a kernel it would make a new weight compile.
        way = {name: state.point[f"x/{name}"] - state.anchor[f"x/{name}"] for name in method.groups}
        curved, soft = _curved_length(method, way), torch.zeros_like(memory["x_way"])
        needed = share * (_GAIN_BESIDE_TRANSFORMS if _has_transforms(self.first) else _GAIN)
        now = (memory["omega"] * memory["x_way"]).sum(0) + curved

        def pays(ways: Tensor, gain_if_free: float = 0.0) -> Tensor:
            then = (memory["omega"] * ways).sum(0) + curved
            return is_open & (safe_divide(now, then, gain_if_free).sqrt() > needed)

        for k, edge in enumerate(method.balance.edges):
            soft[k] = _soft_length(method, edge, way)
            # Further blocks can only lower the gain.
            if may_look and not (found := pays(soft, torch.inf)).any():
                return found
        # A metric may be stiffer than its blocks. Building it takes longer, so that comes last.
        found = pays(soft)
        if not (may_wait and found.any()):
            return found
        if not isinstance(other := self._method(2 * Level.METRIC + leg % 2), Preconditioned):
            return torch.zeros_like(found)
        lengths = other.lengths(state.point, state.anchor)
        return pays(torch.stack([lengths.get(k, x) for k, x in enumerate(memory["x_way"])]))


def _is_stiff(run: Run) -> Tensor:
    """A quadratic of curvature μ contracts by `τ μ` per iteration, which tells the count early."""
    method, steps, stiffness = run.method, run.steps(), run.method.problem.zeros
    # Where other terms hold the variable too, a slight quadratic says nothing.
    has_others = any(summand.term.polynomial for summand in method.duals)
    for name, group in method.groups.items():
        if group.curvature is not None and not (group.others or has_others):
            tau, curvature = steps[f"tau/{name}"], group.curvature
            if tau[0].numel() == 1:
                # The product would be an image on new pages.
                curvature = per_sample(sample_max(with_rank(curvature, tau.ndim)), tau)
            stiffness = stiffness.maximum(1 / sample_max(tau * curvature))
    return stiffness > _STIFF


def _curved_length(method: PrimalDual, way: Tensors) -> Tensor:
    """Under the quadratics of the primal step."""
    domain, curved = method.problem.domain, method.problem.zeros
    for name, group in method.groups.items():
        if group.curvature is not None:
            curved = curved + domain.weighted_sum(squared_norm(way[name]), group.curvature)
        for summand in (m.summand for m in group.others if isinstance(m, Spectral)):
            curved = curved + 2 * summand.value(summand.blocks[0].forward(way[name]), domain)
    return domain.combine_sum(curved)


def _soft_length(method: PrimalDual, edge: Edge, way: Tensors) -> Tensor:
    """Under one block."""
    domain, squares = method.problem.domain, squared_norm(edge.block.forward(way[edge.name]))
    return domain.combine_sum(domain.weighted_sum(squares, 1 / edge.rows, edge.summand))


def _has_transforms(method: Method) -> bool:
    blocks = [block for summand in method.problem.summands for block in summand.blocks]
    return any((reach := block.operator.reach()) is None or reach.radius > 2 for block in blocks)


def _metric(method: Method, name: str) -> type[Metric] | None:
    problem, x = method.problem, method.problem.x0[name].detach()
    if problem.domain.is_split or not any(k.name == name for s in method.duals for k in s.blocks):
        return None
    own = [(s, block) for s in problem.summands for block in s.blocks if block.name == name]
    axes = {block: _axes(block, problem.x0) for _, block in own}
    unknown = [block for block in axes if not axes[block] and not block.operator.identity_factor()]
    is_small = x[0].numel() <= _DENSE_OR_CIRCULANT or not any(axes.values())
    if unknown and is_small and Dense.suits(x, [summand for summand, _ in own]):
        return Dense
    return Circulant if any(axes.values()) and all(k.is_structured for k in unknown) else None


def _axes(block: OperatorBlock, x0: Tensors) -> int:
    """The number of axes of its circulant bound."""
    x = x0[block.name].detach()
    bound = block.operator.circulant_bound(x, tuple(x.shape))
    return bound[1] if bound else 0
