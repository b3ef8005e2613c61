"""The preconditioner whose inverse is a division of spectra."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchpd._tensors import (
    blend,
    cast,
    per_sample,
    real_dtype,
    safe_divide,
    sample_max,
    sample_sum,
    squared_norm,
    with_rank,
)
from torchpd.fusion import FourierFilter, Opaque, Transform
from torchpd.operators.base import blank_output
from torchpd.operators.blur import fast_length
from torchpd.solvers.methods.shared_transforms import SharedBlur
from torchpd.solvers.problem.shapes import OperatorBlock, total
from torchpd.solvers.steps.blurs import Blurring, blurring
from torchpd.solvers.steps.primal_weights import BoundedBlock

#: The share of a blur's bound that goes to its rows which read past the border.
#: `python benchmarks/picture.py --fit` repeats its fit.
BORDER = 0.2


def circulant_axes(block: OperatorBlock, x: Tensor) -> int:
    """The number of last axes on which the block has a circulant bound."""
    if found := blurring(block, x):
        return found.blur.ndim
    bound = block.operator.circulant_bound(x, tuple(x.shape))
    return bound[1] if bound else 0


class Circulant:
    """`T⁻¹` sums each block's `circulant_bound`, or else its norm."""

    name = "circulant"

    def __init__(self, x: Tensor, blocks: list[BoundedBlock]) -> None:
        axes = [circulant_axes(bounded.block, x) for bounded in blocks]
        sizes = tuple(x.shape[-max(axes) :])
        # A longer grid has faster transforms, and is allowed unless a block wraps around.
        for grid in (tuple(fast_length(n) if n > 1 else 1 for n in sizes), sizes):
            self.transform = Transform(grid, not x.is_complex())
            self.blocks: list[BoundedBlock] = []
            self.symbols: list[Tensor] = []
            #: The blurs whose transforms the iteration can share.
            self.blurs: list[SharedBlur] = []
            if all(self._add(b, x, ndim > 0) for b, ndim in zip(blocks, axes, strict=True)):
                break
        self.peaks = list(map(sample_max, self.symbols))
        self.solve: Opaque = FourierFilter(
            self.name + " preconditioner", grid, sizes, not x.is_complex()
        )
        # Half a spectrum stands for the whole.
        column = torch.arange(self.transform.width, device=x.device)
        is_mirrored = (column > 0) & (2 * column < grid[-1]) & (not x.is_complex())
        self.counts = (1 + is_mirrored).to(real_dtype(x)) / self.transform.points
        #: What fills the grid behind an axis, as shares of the way from its end to its start.
        self.ramps = {
            axis: _ramp(x, axis, size - x.shape[axis])
            for axis, size in enumerate(grid, -len(grid))
            if size > x.shape[axis]
        }

    def inverse(self, omega: Tensor, least_share: float = 0.0) -> Tensor:
        rows = list(zip(omega.unbind(), self.symbols, self.peaks, strict=True))
        symbol = total(per_sample(w, s) * s for w, s, _ in rows)
        # Where no block sees a frequency, `Kᵀy` is only rounding there.
        share = max(least_share, torch.finfo(symbol.dtype).eps)
        floor = share * per_sample(total(w * peak for w, _, peak in rows), symbol)
        return safe_divide(1 / self.transform.points, symbol + floor)

    def lengths(self, move: Tensor) -> Tensor:
        # The preconditioner continues a displacement as smoothly as it can. A ramp comes close.
        for axis, ramp in self.ramps.items():
            ends = move.narrow(axis, -1, 1), move.narrow(axis, 0, 1)
            move = torch.cat([move, blend(*ends, ramp)], axis)
        power = squared_norm(self.transform.forward(move)) * self.counts
        return torch.stack([sample_sum(power * symbol) for symbol in self.symbols])

    def _add(self, bounded: BoundedBlock, x: Tensor, has_bound: bool) -> bool:
        """False if the block's bound does not hold on this grid."""
        bounded = replace(bounded, rows=largest(bounded.rows), columns=largest(bounded.columns))
        shape, symbol = (
            (*x.shape[: -len(self.transform.grid)], *self.transform.grid),
            bounded.columns,
        )
        if found := blurring(bounded.block, x):
            if found.blur.boundary == "circular" and shape != x.shape:
                return False
            bounded, symbol = self._of_blur(bounded, found, x)
        elif has_bound:
            if not (bound := bounded.block.operator.circulant_bound(x, shape)) or not bound[1]:
                return False
            power = with_rank(bound[0], x.ndim)[..., : self.transform.width]
            symbol = power / per_sample(bounded.rows, x)
        self.blocks.append(bounded)
        self.symbols.append(symbol)
        return True

    def _of_blur(
        self, bounded: BoundedBlock, found: Blurring, x: Tensor
    ) -> tuple[BoundedBlock, Tensor]:
        multiplier = found.blur._multiplier(x, self.transform.grid[-found.blur.ndim :])
        norm = cast(found.outer.norm_bound(blank_output(found.blur, x)), x, "norm_bound")
        symbol = squared_norm(multiplier) * per_sample(norm**2 / bounded.rows.flatten(), x)
        if found.is_convolution:
            self.blurs.append(found.shared(bounded, x, multiplier, self.transform))
            return bounded, symbol
        if bounded.summand.function.is_global:
            # All its rows have one step.
            return bounded, bounded.columns
        # The rows along the border have no bound but their norm. With shorter dual steps, they
        # take only a small share of `T⁻¹`.
        share = BORDER * largest(symbol)
        longer = per_sample(safe_divide(bounded.columns, share, 1.0), bounded.rows)
        rows = bounded.rows * torch.where(found.reads_past_border(x), longer, 1)
        return replace(bounded, rows=rows, inner_rows=bounded.rows), symbol + share


def largest(bound: Tensor) -> Tensor:
    return per_sample(sample_max(bound), bound)


def _ramp(x: Tensor, axis: int, length: int) -> Tensor:
    ramp = torch.arange(1, length + 1, dtype=real_dtype(x), device=x.device) / (length + 1)
    return ramp.reshape(-1, *(1,) * (-1 - axis))
