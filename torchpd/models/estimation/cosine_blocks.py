"""Wiener's filter for the cosine coefficients of a volume's overlapping blocks."""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.models.learned.filter_bank import cosines

# A CPU takes so many voxels at once, which stay in its cache.
_AT_ONCE = 2**18


def filtered_in_blocks(given: Tensor, side: int) -> Tensor:
    """Blend the answers of the eight grids of blocks that overlap by half.

    `given` is `(3, C, D, H, W)`: the volume, its pilot, and the noise's variance.
    """
    sizes = given.shape[2:]
    halves = [min(side, n) // 2 for n in sizes]
    counts = [math.ceil((n + half) / (2 * half)) for n, half in zip(sizes, halves, strict=True)]
    for axis, (n, half, count) in enumerate(zip(sizes, halves, counts, strict=True), 2):
        places = torch.arange(-half, 2 * half * count, device=given.device)
        given = given.index_select(axis, ((places + n - 1) % (2 * n - 2) - n + 1).abs())
    # A block is two cells long along each axis. Its noise and its weight are kept for each cell.
    variances = F.avg_pool3d(F.avg_pool3d(given[2], halves), 2, 1)
    total, weights = torch.zeros_like(given[0]), given.new_zeros(())
    step = max(_AT_ONCE * counts[1] // total.numel(), 1) if given.is_cpu else counts[1]
    waves = [cosines(2 * half, given) for half in halves]
    for shift in itertools.product((0, 1), repeat=3):
        blocks, target = (_in_blocks(x, shift, halves, counts) for x in (given[:2], total))
        variance = variances[:, shift[0] :: 2, None, shift[1] :: 2, None, shift[2] :: 2, None]
        own = []
        for first in range(0, counts[1], step):
            rows: Any = (..., slice(first, first + step), *[slice(None)] * 3)
            found, weight = _filtered(blocks[rows], variance[rows], waves)
            target[rows] += found
            own.append(weight)
        cells = F.interpolate(torch.cat(own, 2)[None], scale_factor=2)
        weights = weights + F.pad(cells, [m for k in shift[::-1] for m in (k, 1 - k)])
    inside: Any = (..., *(slice(h, h + n) for h, n in zip(halves, sizes, strict=True)))
    return total[inside] / F.interpolate(weights, scale_factor=halves)[inside]


def _in_blocks(x: Tensor, shift: tuple[int, ...], halves: list[int], counts: list[int]) -> Tensor:
    """Return a view whose last six axes are the number of a block and the place in it, by turns."""
    for axis, (k, half, count) in zip(
        (-3, -2, -1), zip(shift, halves, counts, strict=True), strict=True
    ):
        x = x.narrow(axis, k * half, 2 * half * count).unflatten(axis, (count, 2 * half))
    return x


def _filtered(blocks: Tensor, variance: Tensor, waves: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the answer of each block times its weight, and that weight."""
    seen, expected = _transformed(blocks, waves)
    power = expected.square() + torch.finfo(expected.dtype).tiny
    passed = power / (power + variance)
    # A block keeps its mean, and so all its light.
    passed[:, :, 0, :, 0, :, 0] = 1
    weight = 1 / passed.square().sum(2).sum(3).sum(4)
    found = passed * seen * weight[:, :, None, :, None, :, None]
    return _transformed(found, [x.T for x in waves]), weight


def _transformed(x: Tensor, waves: list[Tensor]) -> Tensor:
    for axis, matrix in zip((-5, -3, -1), waves, strict=True):
        side, shape = len(matrix), x.shape
        rest = math.prod(shape[axis:]) // side
        x = x.reshape(-1, side) @ matrix.T if rest == 1 else matrix @ x.reshape(-1, side, rest)
        x = x.view(shape)
    return x
