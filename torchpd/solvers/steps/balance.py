"""Diagonal steps, with one adaptive primal-dual balance ω per block.

Each block's operator has bounds with `2 <y, K x> <= Σ rows y² + Σ columns x²`. So for any ω > 0,

    1/τ = Σ ω · columns  over a variable's blocks,    1/σ = Σ rows / ω  over a term's blocks

are convergent steps. The error bound of the iteration is smallest where each ω is the ratio of
the dual's remaining way to the variable's, which the way just travelled stands in for. Scaling
a term, an operator or a variable therefore changes nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    Shape,
    cast,
    per_sample,
    safe_divide,
    safe_sqrt,
    sample_max,
    squared_norm,
    with_rank,
)
from torchpd.solvers.methods.base import Distances, Method, Tensors
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total

# One setting for all energies; the iteration counts are flat around these values.
_FIRST = 4.0  # 1/τ per block at the start, in units of the energy's curvature
_TRUST = 0.75  # how far log ω moves towards the measured ratio
_BIAS = 1.3  # duals settle more slowly than variables, so more of their way is still ahead
_LIMIT = 10.0  # the largest factor of one update
_SHARE = 0.01  # the least share of its variable's 1/τ that a block keeps
# A variable with no block takes proximal steps this many times its natural step.
_UNLINKED = 1e3


@dataclass(frozen=True)
class Edge:
    summand: Summand
    block: OperatorBlock
    rows: Tensor
    columns: Tensor

    @property
    def name(self) -> str:
        return self.block.name


def edges_of(summands: list[Summand], x0: Tensors, alpha: float = 1) -> list[Edge]:
    edges = []
    for summand in summands:
        for block in summand.blocks:
            x = x0[block.name]
            rows, columns = block.operator.step_bounds(x.detach(), alpha)
            edges.append(Edge(summand, block, positive(rows, summand.like), positive(columns, x)))
    return edges


class Balance:
    """Turns balances into steps, and travel into new balances. `omega` is `(blocks, B)`."""

    def __init__(self, method: Method, edges: list[Edge]) -> None:
        self.problem, self.groups, self.duals = method.problem, method.original.groups, method.duals
        self.edges = edges
        self.rows = self._largest([edge.rows for edge in self.edges])
        self.columns = self._largest([edge.columns for edge in self.edges])

    def curvature(self) -> Tensor:
        """Energy per squared length at the start: a first guess at 1/τ that has its units."""
        problem, x = self.problem, dict(self.problem.x0)
        for name, group in self.groups.items():
            for member in group.others:
                if member.summand.function.is_constraint:
                    x[name], _ = member.prox(x[name], problem.zeros.new_ones(()), {})
        energy = length = problem.zeros
        for summand in problem.summands:
            if summand.function.is_constraint or not summand.function.can("value"):
                continue
            z = summand.argument(x)
            if summand.function.is_nonnegative:
                energy = energy + summand.value(z, problem.domain)
            else:
                values = summand.term.unweighted_value(z)
                values = torch.where(values.isinf(), 0, values).abs()
                energy = energy + problem.domain.sum(summand.term.weight * values, summand)
            squares = problem.domain.sum(squared_norm(z), summand)
            if own := self._of(summand):
                squares = squares / total(self.rows[k] * self.columns[k] for k in own)
            elif factor := summand.blocks[0].operator.identity_factor():
                squares = squares / factor**2
            length = length + squares
        energy, length = problem.domain.combine_sum(torch.stack([energy, length]))
        return torch.where(energy > 0, safe_divide(_FIRST * energy, length, 1.0), 1.0)

    def steps(self, omega: Tensor, curvature: Tensor) -> Tensors:
        steps = {}
        for name, x in self.problem.x0.items():
            loads = [per_sample(omega[k], x) * self.edges[k].columns for k in self.on(name)]
            load = total(loads) if loads else per_sample(curvature / _UNLINKED, x)
            steps[f"tau/{name}"] = group_load(load, self.groups[name].axes).reciprocal()
        for summand in self.duals:
            own = self._of(summand)
            load = total(self.edges[k].rows / per_sample(omega[k], summand.like) for k in own)
            steps[f"sigma/{summand.index}"] = group_load(load, summand.term.axes).reciprocal()
        return steps

    def travel(self, point: Tensors, anchor: Tensors) -> Tensors:
        """Per block, the squared way and size of its variable and dual, in its bounds' metric."""
        found = {}
        for side in ("x", "y"):
            way, size = ([self.problem.zeros] * len(self.edges) for _ in range(2))
            for key, summand, bounds in self._sides(side):
                for sums, origin in ((way, anchor[key]), (size, None)):
                    squares = _squared_distance(point[key], origin)
                    for k, bound in bounds.items():
                        sums[k] = self.problem.domain.weighted_sum(squares, bound, summand)
            found[f"{side}_way"], found[f"{side}_size"] = self._stack(way), self._stack(size)
        for key in (f"x/{name}" for name in self.problem.x0 if not self.on(name)):
            for kind, origin in (("unlinked_way", anchor[key]), ("unlinked_size", None)):
                length = self.problem.domain.sum(_squared_distance(point[key], origin))
                found[kind] = found[kind] + length if kind in found else length
        return found

    def adapt(self, memory: Tensors) -> Tensor:
        omega, x_way, y_way = memory["omega"], memory["x_way"], memory["y_way"]
        # A way within rounding says nothing. Without this, ω drifts once the problem is solved.
        noise = (4 * torch.finfo(omega.dtype).eps) ** 2
        x_floor, y_floor = noise * memory["x_size"], noise * memory["y_size"]
        moved = (x_way > x_floor) | (y_way > y_floor)
        most = _LIMIT ** (2 / _TRUST)
        ratio = safe_divide((y_way + y_floor) / omega, (x_way + x_floor) * omega, most)
        change = (_BIAS**2 * ratio).clamp(1 / most, most) ** (_TRUST / 2)
        omega = torch.where(moved, self.without_overflow(omega * change, omega), omega)
        if len(self.edges) <= 1:
            return omega
        # A dual at rest, as of a slack constraint, must keep a step that lets it wake up.
        loads, floors = omega * self.columns, []
        for edge in self.edges:
            floors.append(_SHARE * total(loads[k] for k in self.on(edge.name)))
        return torch.maximum(omega, torch.stack(floors) / self.columns)

    def without_overflow(self, wanted: Tensor, omega: Tensor) -> Tensor:
        """A variable that rests at zero would raise ω at every check."""
        ceiling = torch.finfo(omega.dtype).max ** 0.85 / self.columns.clamp(min=1)
        return wanted.minimum(ceiling.maximum(omega))

    def distances(self, memory: Tensors) -> Distances:
        coupling = safe_sqrt(memory["x_size"]) * safe_sqrt(memory["y_size"])
        way, extent = ((memory["omega"] * memory[key]).sum(0) for key in ("x_way", "x_size"))
        if "unlinked_way" in memory:
            way = way + memory["unlinked_way"] * memory["curvature"] / _UNLINKED
            extent = extent + memory["unlinked_size"] * memory["curvature"] / _UNLINKED
        return Distances(way, extent, coupling.sum(0))

    def _sides(self, side: str) -> list[tuple[str, Summand | None, dict[int, Tensor]]]:
        if side == "y":
            return [
                (f"y/{s.index}", s, {k: self.edges[k].rows for k in self._of(s)})
                for s in self.duals
            ]
        return [
            (f"x/{name}", None, {k: self.edges[k].columns for k in self.on(name)})
            for name in self.problem.x0
            if self.on(name)
        ]

    def _of(self, summand: Summand) -> list[int]:
        return [k for k, edge in enumerate(self.edges) if edge.summand is summand]

    def on(self, name: str) -> list[int]:
        return [k for k, edge in enumerate(self.edges) if edge.name == name]

    def _largest(self, bounds: list[Tensor]) -> Tensor:
        largest = [sample_max(bound).expand_as(self.problem.zeros) for bound in bounds]
        return self.problem.domain.combine_max(self._stack(largest))

    def _stack(self, rows: list[Tensor]) -> Tensor:
        return torch.stack(rows) if rows else self.problem.zeros[None][:0]


def _squared_distance(x: Tensor, origin: Tensor | None) -> Tensor:
    return squared_norm(x if origin is None else x - origin)


def positive(bound: Scalar, like: Tensor) -> Tensor:
    """A bound with the rank of `like`. Zero rows and columns get a finite step."""
    if not isinstance(bound, Tensor):
        return with_rank(cast(bound or 1.0, like, "a step bound"), like.ndim)
    bound = with_rank(cast(bound, like, "a step bound"), like.ndim)
    largest = per_sample(sample_max(bound), bound)
    floor = torch.where(largest > 0, torch.finfo(bound.dtype).eps ** 0.5 * largest, 1)
    return torch.maximum(bound, floor)


def group_load(load: Tensor, axes: Shape) -> Tensor:
    """A prox that couples entries needs one step for the whole group."""
    axes = tuple(axis for axis in axes if load.shape[axis] > 1)
    return load.amax(axes, keepdim=True) if axes else load
