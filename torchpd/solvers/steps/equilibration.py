"""Step bounds for a block whose rows or columns differ widely in scale."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import noise, per_sample, sample_max, squared_norm
from torchpd.operators.base import Plan
from torchpd.operators.norms import estimate_norm
from torchpd.solvers.problem.shapes import PROBES, OperatorBlock, Summand, total

_ROUNDS = 3


def equilibrated(summand: Summand, block: OperatorBlock, x: Tensor) -> tuple[Tensor, Tensor]:
    """`rows` and `columns` as of `step_bounds`, by Ruiz's scaling. It needs only products.

    A smooth term keeps even rows, as its own curvature is even; that is Jacobi's scaling.
    """
    z = summand.like
    left = z.real.new_ones((1,) * z.ndim)
    scales_rows = not summand.function.can("gradient") and not summand.term.axes
    for turn in range(_ROUNDS if scales_rows else 1):
        seeds = range(turn * PROBES, (turn + 1) * PROBES)
        right = _inverse_size([block.adjoint(left * noise(z, seed)) for seed in seeds])
        if scales_rows:
            left = _inverse_size([block.forward(right * noise(x, seed)) for seed in seeds])
    balanced = Plan(
        lambda v: left * block.forward(right * v), lambda y: right * block.adjoint(left * y)
    )
    norm = estimate_norm(balanced, x)
    norm = torch.where(norm > 0, norm, 1)
    return per_sample(norm, z) / left**2, per_sample(norm, x) / right**2


def _inverse_size(images: list[Tensor]) -> Tensor:
    """Of each entry, against the largest. Those that are zero count as that one."""
    squares = total(map(squared_norm, images))
    largest = per_sample(sample_max(squares), squares)
    is_zero = squares <= torch.finfo(squares.dtype).eps ** 2 * largest
    return torch.where(is_zero, 1, largest / torch.where(is_zero, 1, squares)).sqrt()
