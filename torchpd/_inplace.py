"""Lets the one iteration reuse memory whenever nothing records it.

The plain loop without gradients runs inside a `Workspace`. Everywhere else, under autograd and
while tracing, `reuse` and `fresh` give None and the same code is purely functional.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

_thread = threading.local()
# Smaller tensors come from the allocator faster than from a workspace.
_SMALLEST_KEPT = 2**15


class Workspace:
    """Temporaries of one solve. Faulting in new pages costs a CPU more than the arithmetic."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, torch.dtype], list[tuple[Tensor, int]]] = {}

    def take(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        size = torch.Size(shape).numel()
        if size < _SMALLEST_KEPT or type(like) is not Tensor or not like.is_cpu:
            return like.new_empty(shape)
        kept = self._kept.setdefault((size, like.dtype), [])
        for memory, idle_users in kept:
            if _users(memory) == idle_users:
                return memory.view(shape)
        _keep_freed_memory()
        memory = like.new_empty(size)
        kept.append((memory, _users(memory)))
        return memory.view(shape)

    def release(self) -> None:
        self._kept.clear()


def may_overwrite() -> bool:
    return (
        not torch.compiler.is_compiling()
        and getattr(_thread, "workspace", None) is not None
        and not torch.is_grad_enabled()
    )


@contextmanager
def overwriting(workspace: Workspace | None) -> Iterator[None]:
    before = getattr(_thread, "workspace", None)
    _thread.workspace = workspace
    try:
        yield
    finally:
        _thread.workspace = before


def reuse(spent: Tensor) -> Tensor | None:
    """An `out=` argument: the memory of a tensor that its owner no longer needs."""
    return spent if may_overwrite() else None


def fresh(like: Tensor) -> Tensor | None:
    """An `out=` argument: memory that nothing else refers to."""
    return empty(like, like.shape) if may_overwrite() else None


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Memory from the workspace. Only for use where `may_overwrite()`."""
    return _thread.workspace.take(like, shape)


def blend(start: Tensor, end: Tensor, amount: Tensor, *, out: Tensor | None = None) -> Tensor:
    """`start + amount * (end - start)`. It may or may not use `out`."""
    if out is None:
        return torch.addcmul(start, amount, end - start)
    return torch.lerp(start, end.to(start.dtype), amount.to(start.dtype), out=out)


def _users(memory: Tensor) -> int:
    return torch._C._storage_Use_Count(memory.untyped_storage()._cdata)


@functools.cache
def _keep_freed_memory() -> None:
    """glibc recycles blocks up to the size of the largest that it has seen freed, at most
    32 MB, and returns others to the system. This shows it one, which is never touched."""
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
