"""Hands the source of a stage to Triton, which compiles it at its first launch and caches it."""

from __future__ import annotations

import functools
import hashlib
import linecache
import tempfile
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

from torchpd.fusion.gpu.emitter import Source


def function(source: Source) -> Any:
    return _function(source.text, tuple(source.signature))


def surviving_the_cache(launch: Callable[[], object]) -> None:
    """Triton fails on a cache that is damaged or cannot be written, so it then gets another."""
    try:
        launch()
    except torch.OutOfMemoryError:
        raise
    except Exception:
        with triton.knobs.cache.scope():
            triton.knobs.cache.dir = _spare_cache().name
            launch()


@functools.cache
def _function(text: str, arguments: tuple[str, ...]) -> Any:
    # Triton reads a function's source through `inspect`, which looks here first.
    name = f"<torchpd stage {hashlib.sha256(text.encode()).hexdigest()}>"
    linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, name, "exec"), scope)
    # Otherwise each size of 1 or multiple of 16, and each alignment, would be another compile.
    return triton.jit(scope["stage"], do_not_specialize=arguments)


@functools.cache
def _spare_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="torchpd")
