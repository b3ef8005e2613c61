"""Differential operators. Components lie just before the spatial axes, x first."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import Scalar, Shape, real_dtype, require_choice, require_constant
from torchpd.operators.base import Bounds, Plan, PlannedOperator, Reach, require_spatial
from torchpd.operators.stencil import Difference


class Entry(NamedTuple):
    """Output component `row` gains `scale` times the differences of input component `column`."""

    row: int
    column: int
    scale: float
    differences: tuple[Difference, ...]

    def transpose(self) -> Entry:
        differences = tuple(d.transpose() for d in reversed(self.differences))
        return Entry(self.column, self.row, self.scale, differences)

    def after(self, first: Entry, row: int, factor: float) -> Entry:
        scale = factor * self.scale * first.scale
        return Entry(row, first.column, scale, first.differences + self.differences)


class Differential(PlannedOperator):
    """A small matrix of finite differences.

    `spacing` is a number, or one per axis in axis order. `boundary` is `"neumann"`,
    `"circular"` or `"zero"`. `method` is `"shift"`, `"conv"`, or `"auto"`: shifts, which move
    less memory than a convolution, and fuse.
    """

    # Numbers of components; None stands for a scalar field, which has no component axis.
    inputs: int | None
    outputs: int | None
    ndim: int
    spacing: tuple[float, ...]
    boundary: str
    method: str

    def __init__(
        self,
        ndim: int = 2,
        spacing: float | Sequence[float] = 1.0,
        boundary: str = "neumann",
        method: str = "auto",
    ) -> None:
        super().__init__()
        require_choice("ndim", ndim, (1, 2, 3))
        require_choice("boundary", boundary, ("neumann", "circular", "zero"))
        self._choose("method", method, ("auto", "shift", "conv"))
        steps = tuple(spacing) if isinstance(spacing, Sequence) else (spacing,) * ndim
        require_constant(steps, "spacing", "multiply the differences by a factor for each axis")
        if len(steps) != ndim or not all(0 < step < math.inf for step in steps):
            raise ValueError(f"spacing must be one or {ndim} positive numbers, not {spacing}")
        self._freeze(ndim=ndim, spacing=steps, boundary=boundary)
        partials = [
            Entry(k, 0, 1 / float(steps[-1 - k]), (Difference(-1 - k, boundary),))
            for k in range(ndim)
        ]
        self.inputs, self.outputs, self.entries = self._define(partials)

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        raise NotImplementedError

    def _output_shape(self, x: Tensor) -> Shape:
        require_spatial(self, x, self.ndim)
        if self.inputs and x.shape[-self.ndim - 1] != self.inputs:
            raise ValueError(
                f"{self.describe()} needs a vector field with {self.inputs} components just "
                f"before its {self.ndim} spatial axes, but got shape {tuple(x.shape)}"
            )
        leading = x.shape[: -self.ndim - bool(self.inputs)]
        return (*leading, *([self.outputs] if self.outputs else []), *x.shape[-self.ndim :])

    def plan(self, x: Tensor) -> Plan:
        self._output_shape(x)
        entries, transposed = self.entries, [entry.transpose() for entry in self.entries]
        return Plan(
            lambda x: self._run(entries, x, self.inputs, self.outputs),
            lambda y: self._run(transposed, y, self.outputs, self.inputs),
        )

    def input_shape(self, shape: Shape) -> Shape | None:
        leading = shape[: -self.ndim - bool(self.outputs)]
        return (*leading, *([self.inputs] if self.inputs else []), *shape[-self.ndim :])

    def absolute_sums(self, x: Tensor) -> Bounds:
        return self.step_bounds(x)

    def step_bounds(self, x: Tensor, alpha: float = 1) -> Bounds:
        rows, columns = [0.0] * (self.outputs or 1), [0.0] * (self.inputs or 1)
        for row, column, scale, differences in self.entries:
            rows[row] += abs(scale) ** alpha * 2 ** len(differences)
            columns[column] += abs(scale) ** (2 - alpha) * 2 ** len(differences)
        return self._per_component(rows, x), self._per_component(columns, x)

    def circulant_bound(self, x: Tensor, shape: Shape) -> tuple[Tensor, int] | None:
        wraps = self.boundary == "circular"
        if self.boundary == "zero" or (wraps and tuple(shape) != x.shape):
            return None
        powers = {}
        for axis in range(-self.ndim, 0):
            angles = torch.arange(shape[axis], dtype=real_dtype(x), device=x.device) / shape[axis]
            powers[axis] = (2 * (math.pi * angles).sin()).square().reshape(-1, *(1,) * (-1 - axis))
        symbols = [x.real.new_zeros(shape[-self.ndim :])] * (self.inputs or 1)
        for row, column, scale, differences in self.entries:
            # Entries of one row are bounded apart, by Cauchy and Schwarz.
            power: Scalar = scale**2 * sum(entry.row == row for entry in self.entries)
            for k, difference in enumerate(differences):
                # At the edge, only a first forward difference is a part of the periodic one.
                is_periodic = wraps or not (k or difference.transposed)
                power = power * (powers[difference.axis] if is_periodic else 4)
            symbols[column] = symbols[column] + power
        return torch.stack(symbols) if self.inputs else symbols[0], self.ndim

    def reach(self) -> Reach:
        return Reach(1, 1, self.ndim, self.boundary == "circular")

    def _per_component(self, sums: list[float], x: Tensor) -> Scalar:
        if len(set(sums)) == 1:
            return sums[0]
        return torch.stack([x.real.new_full((1,) * self.ndim, total) for total in sums])

    def _run(
        self, entries: list[Entry], x: Tensor, inputs: int | None, outputs: int | None
    ) -> Tensor:
        axis = -self.ndim - 1
        fields = x.unbind(axis) if inputs else (x,)
        apply = Difference.by_convolution if self.method == "conv" else Difference.by_shifts
        results: dict[int, Tensor] = {}
        for row, column, scale, differences in entries:
            field = fields[column]
            for difference in differences:
                field = apply(difference, field)
            field = field if scale == 1 else scale * field
            results[row] = results[row] + field if row in results else field
        return torch.stack([results[k] for k in range(outputs)], axis) if outputs else results[0]


class Gradient(Differential):
    """Forward differences `x[i + 1] - x[i]`: `(B, C, *spatial)` to `(B, C, ndim, *spatial)`.

    Args:
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
        boundary: `"neumann"`, `"circular"` or `"zero"`.
        method: `"shift"`, `"conv"`, or `"auto"`, which takes shifts.

    Examples:
        >>> Gradient(ndim=1)(torch.tensor([[[1.0, 2.0, 4.0]]]))
        tensor([[[[1., 2., 0.]]]])
    """

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        return None, self.ndim, partials


class Divergence(Differential):
    """Minus the adjoint of `Gradient`. It removes the component axis.

    Args:
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
        boundary: `"neumann"`, `"circular"` or `"zero"`.
        method: `"shift"`, `"conv"`, or `"auto"`, which takes shifts.
    """

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        return self.ndim, None, [d.transpose()._replace(scale=-d.scale) for d in partials]


class Laplacian(Differential):
    """`Divergence @ Gradient`.

    Args:
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
        boundary: `"neumann"`, `"circular"` or `"zero"`.
        method: `"shift"`, `"conv"`, or `"auto"`, which takes shifts.
    """

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        return None, None, [d.transpose().after(d, 0, -1) for d in partials]


class Hessian(Differential):
    """Second differences `xx, yy, √2 xy` (3-D: `xx, yy, zz, √2 xy, √2 xz, √2 yz`).

    The Euclidean norm over the components is thus the Frobenius norm.

    Args:
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
        boundary: `"neumann"`, `"circular"` or `"zero"`.
        method: `"shift"`, `"conv"`, or `"auto"`, which takes shifts.
    """

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        entries = [d.transpose().after(d, d.row, -1) for d in partials]
        for first, second in itertools.combinations(partials, 2):
            entries.append(second.after(first, len(entries), math.sqrt(2)))
        return None, len(entries), entries


class SymmetricGradient(Differential):
    """`(∇v + ∇vᵀ) / 2` of a vector field, with components ordered and scaled as in `Hessian`.

    Args:
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
        boundary: `"neumann"`, `"circular"` or `"zero"`.
        method: `"shift"`, `"conv"`, or `"auto"`, which takes shifts.
    """

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        entries = [d._replace(column=d.row) for d in partials]
        pairs = list(itertools.combinations(partials, 2))
        for row, (a, b) in enumerate(pairs, self.ndim):
            entries.append(Entry(row, b.row, a.scale / math.sqrt(2), a.differences))
            entries.append(Entry(row, a.row, b.scale / math.sqrt(2), b.differences))
        return self.ndim, self.ndim + len(pairs), entries


class Curl(Differential):
    """In 2-D the scalar `∂x v_y - ∂y v_x`, without a component axis; in 3-D the vector.

    Args:
        ndim: The number of spatial axes: 2 or 3.
        spacing: The size of a pixel: one number, or one for each axis.
        boundary: `"neumann"`, `"circular"` or `"zero"`.
        method: `"shift"`, `"conv"`, or `"auto"`, which takes shifts.
    """

    def _define(self, partials: list[Entry]) -> tuple[int | None, int | None, list[Entry]]:
        if self.ndim == 1:
            raise ValueError("Curl needs ndim=2 or ndim=3")
        entries = []
        for row, (i, j) in enumerate([(0, 1)] if self.ndim == 2 else [(1, 2), (2, 0), (0, 1)]):
            entries.append(Entry(row, j, partials[i].scale, partials[i].differences))
            entries.append(Entry(row, i, -partials[j].scale, partials[j].differences))
        return self.ndim, 3 if self.ndim == 3 else None, entries
