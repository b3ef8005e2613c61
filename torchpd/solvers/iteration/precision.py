"""Keeps autocast and TF32 out of a solve: an adjoint has to be exact to converge."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


class _NoTF32:
    """The switches are global, so the last solve to end restores them."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                switches = (torch.backends.cudnn.conv, torch.backends.cuda.matmul)  # type: ignore[attr-defined]
                self._before = [(switch, switch.fp32_precision) for switch in switches]
                for switch in switches:
                    switch.fp32_precision = "ieee"
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for switch, precision in self._before:
                    switch.fp32_precision = precision


_no_tf32 = _NoTF32()


@contextmanager
def full_precision() -> Iterator[None]:
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.cuda.is_initialized() and not torch.compiler.is_compiling():
            stack.enter_context(_no_tf32)
        yield
