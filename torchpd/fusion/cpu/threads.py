"""Runs a kernel on torch's own threads: a second pool would fight with them while they spin."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import torch

_first_process = os.getpid()


def run(work: Any, arguments: int, threads: int) -> None:
    """Calls `work(arguments)` on each thread, and returns when all are done."""
    if threads == 1:
        work(arguments)
    elif os.getpid() == _first_process and (parallel := _openmp()):
        parallel(work, arguments, threads, 0)
    else:
        # OpenMP hangs in a forked child, which has none of its parent's threads.
        pool = _pool(os.getpid(), threads - 1)
        helpers = [pool.submit(work, arguments) for _ in range(threads - 1)]
        try:
            work(arguments)
        finally:
            _outlast(helpers)


def _outlast(helpers: list[Any]) -> None:
    """They write to the caller's memory, so Ctrl-C has to wait for them too."""
    try:
        wait(helpers)
    except KeyboardInterrupt:
        wait(helpers)
        raise


@functools.cache
def torch_library() -> ctypes.CDLL | None:
    """Through it, the libraries that torch has loaded are found too."""
    for path in (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(path))
    return None


@functools.cache
def _openmp() -> Any:
    """The OpenMP runtime that torch has loaded, if it has GNU's entry point."""
    if parallel := getattr(torch_library(), "GOMP_parallel", None):
        parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
    return parallel


@functools.lru_cache(maxsize=1)
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, "torchpd")
