"""Pages that are read when they are needed, so that a file may be larger than the memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from torchpd.io.header import PAGE, Header

#: Gives `array[index]` of the array as its file stores it, for an index into the first axes.
Source = Callable[[tuple[int, ...]], np.ndarray]
#: Gives these rows and columns of these pages, as `(pages, H, W, samples)`.
Windows = Callable[[list[int], slice, slice], np.ndarray]


class Picture(NamedTuple):
    """`(pages, H, W, colours)` and `(pages, H, W)`, in the file's own dtype."""

    pixels: np.ndarray
    alpha: np.ndarray | None


@dataclass(frozen=True)
class Stack:
    header: Header
    #: Gives the page of this number as `(H, W, samples)`.
    page: Callable[[int], np.ndarray]
    #: If a part of a page can be read without the rest.
    windows: Windows | None = None

    @classmethod
    def of(cls, header: Header, source: Source) -> Stack:
        outer, inner, order = _blocking(header)

        @functools.lru_cache(1)
        def block(number: int) -> np.ndarray:
            index = tuple(map(int, np.unravel_index(number, outer)))
            stored = np.asarray(source(index), header.dtype).reshape(inner)
            return stored.transpose(order).reshape(-1, *header.size, header.samples)

        count = header.pages // math.prod(outer)
        return cls(header, lambda number: block(number // count)[number % count])

    def read(self, pages: Iterable[int] | None = None) -> Picture:
        found = [self.page(k) for k in (range(self.header.pages) if pages is None else pages)]
        array, alpha = found[0][None] if len(found) == 1 else np.stack(found), self.header.alpha
        if alpha is None:
            return Picture(array, None)
        return Picture(np.delete(array, alpha, -1), array[..., alpha])

    def window(self, pages: list[int], rows: slice, columns: slice) -> np.ndarray:
        """Return these rows and columns of these pages, as `(pages, H, W, samples)`."""
        if self.windows:
            return self.windows(pages, rows, columns)
        return np.stack([self.page(k)[rows, columns] for k in pages])

    def converted(self, header: Header, convert: Callable[[np.ndarray], np.ndarray]) -> Stack:
        """Return the stack whose values go through `convert` as they are read."""
        windows = self.windows and (lambda *place: convert(self.window(*place)))
        return Stack(header, lambda number: convert(self.page(number)), windows)

    def blocks(self, layout: Header) -> Iterator[np.ndarray]:
        """The values in the order in which a file of this layout stores them."""
        outer, inner, order = _blocking(layout)
        count = layout.pages // math.prod(outer)
        for start in range(0, layout.pages, count):
            pages = [self.page(k) for k in range(start, start + count)]
            block = (pages[0] if count == 1 else np.stack(pages)).reshape([inner[k] for k in order])
            yield np.ascontiguousarray(block.transpose(np.argsort(order)))


class Spool:
    """Takes pages in any order, and keeps them in a scratch file."""

    def __init__(self, header: Header, file: IO[bytes]) -> None:
        self.header, self._file, self._shape = header, file, (*header.size, header.samples)
        self._bytes = math.prod(self._shape) * header.dtype.itemsize

    def put(self, numbers: Iterable[int], pages: np.ndarray) -> None:
        for number, page in zip(numbers, pages, strict=True):
            self._file.seek(number * self._bytes)
            self._file.write(np.ascontiguousarray(page, self.header.dtype).data)

    def page(self, number: int) -> np.ndarray:
        self._file.seek(number * self._bytes)
        return np.frombuffer(self._file.read(self._bytes), self.header.dtype).reshape(self._shape)


def least_block(header: Header) -> int:
    """Return how many pixels a file of this layout has to give at once."""
    return math.prod(_blocking(header)[1]) // header.samples


def _blocking(header: Header) -> tuple[tuple[int, ...], tuple[int, ...], list[int]]:
    """A block is the least run of values that holds whole pages.

    This gives the shapes of the blocks' grid and of one block, and the order of a block's axes
    that makes it pages.
    """
    start = min(header.axes.index(axis) for axis in PAGE if axis in header.axes)
    axes = header.axes[start:]
    order = sorted(range(len(axes)), key=lambda k: PAGE.find(axes[k]))
    return header.shape[:start], header.shape[start:], order
