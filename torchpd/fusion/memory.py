"""Where kernels write. On a CPU, touching new pages costs more than several iterations."""

from __future__ import annotations

import ctypes
import functools
import mmap
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd.fusion.graph import Node, Shape

# Smaller tensors come from the allocator at no cost.
_LARGE_BYTES = 2**16
_HUGE_PAGE = 2**21


class Memory:
    """The large results of one loop, so that later iterations can write over spent ones."""

    def __init__(self) -> None:
        self._given: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        self._spare: dict[tuple[Shape, torch.dtype], list[Tensor]] = {}
        self._scratch: Tensor | None = None

    def take(self, like: Tensor) -> Tensor:
        spare = self._spare.get((like.shape, like.dtype))
        x = spare.pop() if spare else allocate(like)
        self._given[id(x)] = x
        return x

    def scratch(self, like: Tensor) -> Tensor:
        """Bytes that are a kernel's own for as long as it runs."""
        if self._scratch is None or self._scratch.nbytes < like.nbytes:
            self._scratch = allocate(like)
        return self._scratch

    def release(self, tensors: Iterable[Tensor]) -> None:
        """Takes back those of the tensors that came from here."""
        for x in tensors:
            if self._given.pop(id(x), None) is not None:
                self._spare.setdefault((x.shape, x.dtype), []).append(x)

    def clear(self) -> None:
        self._given.clear()
        self._spare.clear()
        self._scratch = None


class Results:
    """Makes the tensors for these nodes."""

    def __init__(self, nodes: Sequence[Node], device: torch.device) -> None:
        self._blanks = [blank(node.shape, node.dtype, device) for node in nodes]
        self._is_small = all(x.nbytes < _LARGE_BYTES for x in self._blanks)

    def __call__(self, memory: Memory | None) -> list[Tensor]:
        if self._is_small:
            return [
                torch.empty_like(x, memory_format=torch.contiguous_format) for x in self._blanks
            ]
        return list(map(memory.take if memory else allocate, self._blanks))


def scratch_like(like: Tensor, memory: Memory | None) -> Tensor:
    return memory.scratch(like) if memory else allocate(like)


def blank(shape: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.empty((), dtype=dtype, device=device).expand(shape)


def allocate(like: Tensor) -> Tensor:
    x = torch.empty_like(like, memory_format=torch.contiguous_format)
    if x.nbytes >= 2 * _HUGE_PAGE and x.is_cpu and hasattr(mmap, "MADV_HUGEPAGE"):
        # As NumPy does for its arrays: one fault then serves 512 pages.
        skipped = -x.data_ptr() % mmap.PAGESIZE
        _madvise()(x.data_ptr() + skipped, x.nbytes - skipped, mmap.MADV_HUGEPAGE)
    return x


@functools.cache
def _madvise() -> Any:
    function = ctypes.CDLL(None).madvise
    function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return function
