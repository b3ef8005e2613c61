"""Diagonal steps for PDHG, with one primal weight ω per operator block.

Each block has bounds with `2 <y, K x> <= Σ rows y² + Σ columns x²`. So for any ω > 0,

    1/τ = Σ ω · columns  over a variable's blocks,    1/σ = Σ rows / ω  over a term's blocks

are convergent steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    Shape,
    cast,
    chosen,
    is_differentiated,
    per_sample,
    safe_divide,
    sample_max,
    squared_norm,
    with_rank,
)
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total
from torchpd.solvers.steps.stepper import StepState
from torchpd.solvers.steps.stiffness import by_norm, stiffness, unlimited

#: 1/τ per block at the start, in units of the energy's curvature.
_FIRST_WEIGHT = 4.0
#: Where no block limits a step, any is convergent. This many natural ones get there at once.
LONG_STEP = 1e3
# Below a half, the squares of this power of the largest number leave room for other factors.
_RANGE = 0.4


@dataclass(frozen=True)
class BoundedBlock:
    summand: Summand
    block: OperatorBlock
    rows: Tensor
    columns: Tensor
    #: Where the rows along a blur's border have larger bounds, those of the others.
    inner_rows: Tensor | None = None
    #: Per sample, whether the block is zero while its term has others, as under an empty mask.
    is_idle: Tensor | None = None

    @property
    def name(self) -> str:
        return self.block.name

    @property
    def usual_rows(self) -> Tensor:
        """Per sample, the largest of the rows that are not set apart."""
        return sample_max(self.rows if self.inner_rows is None else self.inner_rows)

    def unless_idle(self, values: Tensor) -> Tensor:
        """Return the `(B,)` values, with zeros for the samples in which the block is idle."""
        return values if self.is_idle is None else torch.where(self.is_idle, 0, values)


def bounded_blocks(summands: list[Summand], x0: Tensors, alpha: float = 1) -> list[BoundedBlock]:
    return [_bounded(s, block, x0[block.name], alpha) for s in summands for block in s.blocks]


def _bounded(summand: Summand, block: OperatorBlock, x: Tensor, alpha: float) -> BoundedBlock:
    rows, columns = block.operator.step_bounds(x.detach(), alpha)
    bounded = BoundedBlock(summand, block, _positive(rows, summand.like), _positive(columns, x))
    if not (len(summand.blocks) > 1 and block.has_map and isinstance(rows, Tensor)):
        return bounded
    # An idle block must leave the term's step as it would be without it. A batch may have the block
    # for the sake of one sample, and the others' answers must not depend on that.
    is_idle = sample_max(with_rank(rows, summand.like.ndim)) == 0
    rows = chosen(is_idle, bounded.rows * torch.finfo(x.dtype).eps ** 2, bounded.rows)
    return replace(bounded, rows=rows, is_idle=is_idle)


class Lengths(NamedTuple):
    """Squared displacements and sizes, as `(blocks, B)`, weighted by `columns` and `rows`."""

    x_move: Tensor
    x_size: Tensor
    y_move: Tensor
    y_size: Tensor


class PrimalWeights:
    """Turns primal weights into steps, and measures what they adapt to."""

    def __init__(self, method: Method, blocks: list[BoundedBlock]) -> None:
        self.problem, self.groups, self.duals = method.problem, method.original.groups, method.duals
        self.blocks = blocks
        #: The largest bounds, as `(blocks, B)`.
        self.rows = self._largest([block.rows for block in blocks])
        self.columns = self._largest([block.columns for block in blocks])
        known = [summand for summand in method.smooth if summand.is_smooth]
        bounds = stiffness(self.problem, known, partial(by_norm, self.problem)) if known else {}
        #: For each variable under smooth terms, their part of `1 / τ` as far as it is known.
        self.stiffness = {
            b.name: bounds.get(b.name, 0) + per_sample(self.problem.zeros, x) + 1 / unlimited(x)
            for summand in method.smooth
            for b in summand.blocks
            for x in [self.problem.x0[b.name].real]
        }

    def first(self, lipschitz: Tensor | None = None) -> StepState:
        """From the energy per squared length at the start, which has the units of 1/τ.

        Smooth terms set that unit themselves, with the `lipschitz` that backtracking starts from.
        """
        if self.stiffness:
            curvature = total(map(sample_max, self.stiffness.values()))
            curvature = curvature if lipschitz is None else curvature + lipschitz
            return StepState(curvature / self.columns, curvature)
        problem, x = self.problem, self._towards_feasibility()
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
            if own := self.of(summand):
                squares = squares / total(self.rows[k] * self.columns[k] for k in own)
            elif factor := summand.blocks[0].operator.identity_factor():
                squares = squares / factor**2
            length = length + squares
        energy, length = problem.domain.combine_sum(torch.stack([energy, length]))
        curvature = torch.where(energy > 0, safe_divide(_FIRST_WEIGHT * energy, length, 1.0), 1.0)
        return StepState(curvature / self.columns, curvature)

    def steps(self, state: StepState) -> Tensors:
        steps, beside = {}, self.beside_blocks(state)
        (omega,) = within_range(state.primal_weights, state.primal_weights)
        for name, x in self.problem.x0.items():
            parts = [per_sample(omega[k], x) * self.blocks[k].columns for k in self.on(name)]
            whole = total([*parts, beside[name]] if name in beside else parts)
            steps[f"tau/{name}"] = largest_per_group(whole, self.groups[name].axes).reciprocal()
        for s in self.duals:
            whole = total(self.blocks[k].rows / per_sample(omega[k], s.like) for k in self.of(s))
            steps[f"sigma/{s.index}"] = largest_per_group(whole, s.term.axes).reciprocal()
        return steps

    def beside_blocks(self, state: StepState) -> Tensors:
        """The part of `1 / τ` that comes from smooth terms, or stands in if nothing limits it."""
        free = (name for name in self.problem.x0 if not self.on(name))
        weight = state.curvature / LONG_STEP
        return {name: per_sample(weight, self.problem.x0[name]) for name in free} | self.stiffness

    def lengths(self, point: Tensors, anchor: Tensors) -> Lengths:
        domain, squares = self.problem.domain, {}
        for key, x in point.items():
            squares[key] = squared_norm(x - anchor[key]), squared_norm(x)
        columns = [(squares[f"x/{b.name}"], b.columns, None) for b in self.blocks]
        rows = [(squares[f"y/{b.summand.index}"], b.rows, b.summand) for b in self.blocks]
        sums = (
            self._stack([domain.weighted_sum(pair[k], bound, grid) for pair, bound, grid in side])
            for side in (columns, rows)
            for k in (0, 1)
        )
        return Lengths(*map(domain.combine_sum, sums))

    def of(self, summand: Summand) -> list[int]:
        """The positions of a term's blocks."""
        return [k for k, block in enumerate(self.blocks) if block.summand is summand]

    def on(self, name: str) -> list[int]:
        """The positions of a variable's blocks."""
        return [k for k, block in enumerate(self.blocks) if block.name == name]

    def per_variable(self, values: Tensor) -> Tensor:
        """For each block, the sum of `values` over all blocks on its variable."""
        names = dict.fromkeys(b.name for b in self.blocks)
        sums = {name: total(values[k] for k in self.on(name)) for name in names}
        return self._stack([sums[b.name] for b in self.blocks])

    def _towards_feasibility(self) -> Tensors:
        """The start, moved towards the constraints, as they may be all that sets a scale."""
        problem, x = self.problem, dict(self.problem.x0)
        for k, b in enumerate(self.blocks if problem.has_free_steps else ()):
            if b.summand.function.is_constraint:
                z = b.summand.argument(x)
                slope = b.block.adjoint(
                    (z - b.summand.term.prox(z, b.summand.term.weight)) / b.rows
                )
                x[b.name] = x[b.name] - slope / per_sample(self.columns[k], slope)
        for name, group in self.groups.items():
            x[name] = group.projected(x[name])
        return x

    def _largest(self, bounds: list[Tensor]) -> Tensor:
        largest = [bound.flatten() if bound.numel() == 1 else sample_max(bound) for bound in bounds]
        largest = [bound.expand_as(self.problem.zeros) for bound in largest]
        return self.problem.domain.combine_max(self._stack(largest))

    def _stack(self, rows: list[Tensor]) -> Tensor:
        return torch.stack(rows) if rows else self.problem.zeros[None][:0]


def within_range(omega: Tensor, *values: Tensor) -> list[Tensor]:
    """Return these `(blocks, B)` tensors, without a gradient where ω is near an end of the floats.

    A tiny weight on a term leads there. The derivatives hold squares of ω, which would overflow.
    """
    if not is_differentiated(omega, *values):
        return list(values)
    is_usual = omega.detach().log().abs() < _RANGE * math.log(torch.finfo(omega.dtype).max)
    return [torch.where(is_usual, x, x.detach()) for x in values]


def _positive(bound: Scalar, like: Tensor) -> Tensor:
    """A bound with the rank of `like`. Zero rows and columns get a finite step."""
    if not isinstance(bound, Tensor):
        return with_rank(cast(bound or 1.0, like, "a step bound"), like.ndim)
    bound = with_rank(cast(bound, like, "a step bound"), like.ndim)
    largest = per_sample(sample_max(bound), bound)
    floor = torch.where(largest > 0, torch.finfo(bound.dtype).eps ** 0.5 * largest, 1)
    return torch.maximum(bound, floor)


def largest_per_group(inverse_step: Tensor, axes: Shape) -> Tensor:
    """A prox that couples entries needs one step for the whole group."""
    axes = tuple(axis for axis in axes if inverse_step.shape[axis] > 1)
    return inverse_step.amax(axes, keepdim=True) if axes else inverse_step
