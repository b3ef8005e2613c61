"""Fuses a function of tensors that stands alone."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchpd._tensors import is_transformed
from torchpd.fusion import recording
from torchpd.fusion.engine import Engine, Tensors
from torchpd.fusion.resizing import FilterEngine

P = ParamSpec("P")
R = TypeVar("R", bound=Tensor | tuple[Tensor, ...])

_thread = threading.local()


def fused(function: Callable[P, R]) -> Callable[P, R]:
    """For a pure function whose first argument is a tensor. It returns one, or a tuple of them."""
    return _run_by(Engine, function)


def fused_filter(function: Callable[P, R]) -> Callable[P, R]:
    """For one of images that treats all sizes alike, as `resizing.py` says. It is recorded once."""
    return _run_by(FilterEngine, function)


def fused_on_gpu(function: Callable[P, R]) -> Callable[P, R]:
    """As `fused`, for work too small to repay a CPU's compiler. A GPU saves launches."""
    by_kernels = fused(function)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> R:
        return (function if args[0].is_cpu else by_kernels)(*args, **kwargs)

    return run


def _run_by(kind: type[Engine], function: Callable[P, R]) -> Callable[P, R]:
    def unpacked(given: tuple[Any, Any]) -> Tensors:
        found = function(*given[0], **given[1])
        return (
            {"result": found}
            if isinstance(found, Tensor)
            else {str(k): x for k, x in enumerate(found)}
        )

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> R:
        if is_plain():
            return function(*args, **kwargs)
        found: Any = kind((args, kwargs), args[0]).call(unpacked)
        return found["result"] if "result" in found else tuple(found.values())  # type: ignore[return-value]

    return run


def fused_as(
    primitives: Callable[[Tensor], Tensor], function: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """`function`, which a recording sees in another form that torch would be slow to run."""
    return lambda x: (primitives if recording.active() else function)(x)


def is_plain() -> bool:
    return is_transformed() or getattr(_thread, "is_plain", False)


def may_take_kernels() -> bool:
    """Whether a kernel that is written by hand may run here, outside of any recording or trace."""
    return not (is_plain() or recording.active() or torch.jit.is_tracing())


@contextmanager
def plain() -> Iterator[None]:
    """In this thread, `fused` functions run as they are written."""
    before, _thread.is_plain = getattr(_thread, "is_plain", False), True
    try:
        yield
    finally:
        _thread.is_plain = before
