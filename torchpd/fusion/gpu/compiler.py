"""Compiles a source with Triton, and gives a launcher that takes its arguments as they are."""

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
from triton.compiler import ASTSource

from torchpd.fusion.gpu.source import Source


@functools.cache
def function(source: Source) -> Any:
    """Return the source as a function of Triton's."""
    # Triton reads a function's source through `inspect`, which looks here first.
    text = source.text
    name = f"<torchpd stage {hashlib.sha256(text.encode()).hexdigest()}>"
    linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, name, "exec"), scope)
    return triton.jit(scope["stage"])


def launcher(source: Source, programs: int, device: torch.device) -> Callable[..., None]:
    """Return what launches so many programs, on the current stream of the current device.

    To call Triton's function itself would look its arguments over anew each time, for three times
    as long as the launch takes, and would compile anew for sizes that are one or multiples of 16.
    """
    return _compiled(source, device)[programs, 1, 1]


@functools.cache
def _compiled(source: Source, device: torch.device) -> Any:
    """A compiled kernel belongs to the device on which it first runs."""
    if not isinstance(jitted := function(source), triton.JITFunction):
        if device.type != "cpu":
            raise RuntimeError("its interpreter cannot read a GPU's memory; unset TRITON_INTERPRET")
        return jitted
    try:
        return _loaded(jitted, source)
    except Exception:
        # Triton fails on a cache that is damaged or cannot be written, so it then gets another.
        with triton.knobs.cache.scope():
            triton.knobs.cache.dir = _spare_cache().name
            return _loaded(jitted, source)


def _loaded(jitted: Any, source: Source) -> Any:
    kernel = triton.compile(ASTSource(jitted, source.signature))
    # To ask for a launcher loads the kernel, and may build Triton's own code in its cache.
    kernel[1, 1, 1]
    return kernel


@functools.cache
def _spare_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="torchpd")
