"""The one finite difference that all differential operators are made of."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.operators.convolution import correlate
from torchpd.operators.padding import zero_pad


class Diagonal(NamedTuple):
    """`out[target + i] += sign * x[source + i]` for `i < length`."""

    target: int
    source: int
    length: int
    sign: int


@dataclass(frozen=True)
class Difference:
    """`x[i + 1] - x[i]` along one axis, or its transpose."""

    axis: int
    boundary: str
    transposed: bool = False

    def transpose(self) -> Difference:
        return Difference(self.axis, self.boundary, not self.transposed)

    def diagonals(self, size: int) -> list[Diagonal]:
        """The definition. Neumann has a zero last row; the others read zero, or wrap."""
        rows = size - 1 if self.boundary == "neumann" else size
        found = [Diagonal(0, 1, size - 1, 1), Diagonal(0, 0, rows, -1)]
        if self.boundary == "circular":
            found.append(Diagonal(size - 1, 0, 1, 1))
        if self.transposed:
            return [Diagonal(d.source, d.target, d.length, d.sign) for d in found]
        return found

    def by_shifts(self, x: Tensor) -> Tensor:
        first, *others = self.diagonals(x.shape[self.axis])
        total = self._shifted(x, first)
        for diagonal in others:
            shifted = self._shifted(x, diagonal)
            total = total + shifted if diagonal.sign > 0 else total - shifted
        return total

    def by_convolution(self, x: Tensor) -> Tensor:
        size = x.shape[self.axis]
        if size < 3:
            return self.by_shifts(x)
        start, length, (plus, minus), edges = self._interior(size)
        first = min(plus, minus)
        taps = torch.arange(-1, 2, 2, dtype=x.dtype.to_real(), device=x.device)
        taps = (taps if plus > minus else -taps).reshape(1, 1, 2, 1)
        window = x.narrow(self.axis, first, length + 1)
        lines = window.reshape(-1, 1, length + 1, window.shape[self.axis :].numel() // (length + 1))
        shape = list(x.shape)
        shape[self.axis] = length
        total = correlate(lines, taps).reshape(shape)
        total = zero_pad(total, self.axis, start, size - start - length)
        for edge in edges:
            total = total + edge.sign * self._shifted(x, edge)
        return total

    def write(self, x: Tensor, out: Tensor) -> None:
        """Set `out` to the difference, in one pass over memory."""
        axis, size = self.axis, x.shape[self.axis]
        if size < 3:
            out.copy_(self.by_shifts(x))
            return
        start, length, (plus, minus), edges = self._interior(size)
        ahead, behind = x.narrow(axis, plus, length), x.narrow(axis, minus, length)
        torch.sub(ahead, behind, out=out.narrow(axis, start, length))
        for row in (*range(start), *range(start + length, size)):
            out.select(axis, row).zero_()
        self._add(x, out, edges, 1)

    def accumulate(self, x: Tensor, out: Tensor, scale: float) -> None:
        self._add(x, out, self.diagonals(x.shape[self.axis]), scale)

    def _add(self, x: Tensor, out: Tensor, diagonals: list[Diagonal], scale: float) -> None:
        for target, source, length, sign in diagonals:
            piece = x.narrow(self.axis, source, length)
            out.narrow(self.axis, target, length).add_(piece, alpha=sign * scale)

    def _shifted(self, x: Tensor, diagonal: Diagonal) -> Tensor:
        target, source, length, _ = diagonal
        after = x.shape[self.axis] - target - length
        return zero_pad(x.narrow(self.axis, source, length), self.axis, target, after)

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def _interior(self, size: int) -> tuple[int, int, list[int], list[Diagonal]]:
        """The rows that both long diagonals cover, where these read, and all other entries."""
        plus, minus, *edges = self.diagonals(size)
        start = max(plus.target, minus.target)
        stop = min(plus.target + plus.length, minus.target + minus.length)
        for target, source, length, sign in (plus, minus):
            for row in (*range(target, start), *range(stop, target + length)):
                edges.append(Diagonal(row, source + row - target, 1, sign))
        return start, stop - start, [d.source + start - d.target for d in (plus, minus)], edges
