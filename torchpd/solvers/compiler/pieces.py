"""A tensor cut into one piece per channel and direction."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Grid = tuple[int, ...]

_LONGEST_AXIS, MOST_PIECES = 8, 16


class Pieces:
    """`array` has the tensor's rank. Along an axis it has size one, or a piece per index."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    @classmethod
    def of(cls, tensors: Sequence[Tensor], grid: Grid) -> Pieces:
        array = np.empty(len(tensors), dtype=object)
        for index, tensor in enumerate(tensors):
            array[index] = tensor
        return cls(array.reshape(grid))

    @classmethod
    def whole(cls, x: Tensor | Pieces) -> Pieces:
        return x if isinstance(x, Pieces) else cls.of([x], (1,) * x.ndim)

    @property
    def grid(self) -> Grid:
        return self.array.shape

    def tensors(self) -> list[Tensor]:
        return list(self.array.flat)

    def map(self, function: Callable[[Tensor], Tensor]) -> Pieces:
        return Pieces.of([function(x) for x in self.tensors()], self.grid)

    def at(self, index: Grid) -> Tensor:
        """The part that broadcasts against this cell of a grid whose uncut axes are None."""
        index = index[len(index) - len(self.grid) :]
        piece = self.array[tuple(i if n > 1 else 0 for i, n in zip(index, self.grid, strict=True))]
        for axis, i in enumerate(index):
            if i is not None and piece.shape[axis] > 1:
                piece = piece.narrow(axis, i, 1)
        return piece

    def merged(self, axis: int, merge: Callable[[list[Tensor]], Tensor]) -> Pieces:
        """The pieces along one axis, made into one."""
        if self.grid[axis] == 1:
            return self
        lines = np.moveaxis(self.array, axis, -1).reshape(-1, self.grid[axis])
        grid = tuple(1 if a == axis % len(self.grid) else n for a, n in enumerate(self.grid))
        return Pieces.of([merge(list(line)) for line in lines], grid)

    def joined(self, axis: int) -> Pieces:
        return self.merged(axis, lambda line: torch.cat(line, axis))

    def tensor(self) -> Tensor:
        pieces = self
        for axis in reversed(range(len(self.grid))):
            pieces = pieces.joined(axis)
        return pieces.tensors()[0]

    def cut(self, grid: Grid) -> Pieces:
        pieces = self
        for axis, count in enumerate(grid):
            pieces = pieces.joined(axis) if count == 1 else pieces
        return Pieces.of([pieces.at(index) for index in cells(grid)], grid)


def cells(grid: Grid) -> list[Any]:
    return [
        tuple(i if n > 1 else None for i, n in zip(index, grid, strict=True))
        for index in np.ndindex(grid)
    ]


def natural_grid(shape: Sequence[int]) -> Grid:
    """Cuts the short axes between the batch and the image plane."""
    grid = [1] * len(shape)
    for axis in reversed(range(1, len(shape) - 2)):
        if shape[axis] <= _LONGEST_AXIS and math.prod(grid) * shape[axis] <= MOST_PIECES:
            grid[axis] = shape[axis]
    return tuple(grid)


def piece_by_piece(x: Tensor) -> Tensor:
    """`x`, laid out in memory so that each of its natural pieces is contiguous.

    Inductor writes a strided piece to a temporary first, and copies that in a loop of its own.
    """
    cut = [axis for axis, count in enumerate(natural_grid(x.shape)) if count > 1]
    front = list(range(len(cut)))
    return x.movedim(cut, front).contiguous().movedim(front, cut) if len(x) > 1 else x.contiguous()
