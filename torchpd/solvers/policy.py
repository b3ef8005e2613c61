"""Whether a solve compiles.

`"auto"` rents before it buys: it compiles once the time that fusing would have saved so far in
this process, or is sure to save in the iterations ahead, equals the time to compile. That is
never more than about twice as slow as the better fixed choice. Time is modelled and not
measured, so that a program behaves the same on every run.
"""

from __future__ import annotations

import functools
import getpass
import importlib.util
import os
import shutil
import sys
import tempfile
from pathlib import Path

import torch

from torchpd._tensors import has_values
from torchpd.solvers.method import Method

# Seconds that fusing saves in one iteration.
_SAVED_PER_ENTRY = {"cpu": 1.3e-9, "cuda": 0.02e-9}
_SAVED_PER_TERM = 180e-6
_GRADIENT_FACTOR = 2
# Seconds to compile, without and with Inductor's cache on disk.
_COLD, _CACHED = 25.0, 8.0
# Seconds to trace, which an energy with a user's own code needs anew in every solve.
_TRACING = 0.4

_savings: dict[tuple[object, ...], float] = {}
_MOST_ACCOUNTS = 4096


class CompileError(RuntimeError):
    """The iteration could not be traced or compiled."""


class Account:
    """The savings of all solves of one energy, shape and precision."""

    def __init__(self, method: Method, records: bool) -> None:
        problem, zeros = method.problem, method.problem.zeros
        self.key = (method.name, problem.signature, zeros.dtype, zeros.device, records)
        tensors = [*problem.x0.values(), *(summand.like for summand in method.duals)]
        entries = sum(x.numel() for x in tensors) * _SAVED_PER_ENTRY.get(zeros.device.type, 0)
        self.rate = entries + _SAVED_PER_TERM * len(problem.summands)
        self.rate *= _GRADIENT_FACTOR if records else 1
        if any(x.is_complex() for x in tensors):
            # Inductor does not fuse complex arithmetic.
            self.rate = 0
        self.owed = _TRACING if problem.has_foreign_code else 0.0

    def pays(self, ahead: int) -> bool:
        if ahead * self.rate < self.owed or not self.rate:
            return False
        return _savings.get(self.key, 0) + ahead * self.rate >= _compile_seconds()

    def spend(self, iterations: int) -> None:
        if len(_savings) > _MOST_ACCOUNTS:
            _savings.clear()
        self.owed -= iterations * self.rate
        _savings[self.key] = _savings.get(self.key, 0) + iterations * self.rate

    def settle(self, compiled: bool) -> None:
        """From now on always compile this, or never."""
        _savings[self.key] = torch.inf if compiled else -torch.inf


def is_traced(method: Method) -> bool:
    """Under `torch.export`, `torch.func` or fake tensors, the caller does the tracing."""
    return not has_values(method.problem.zeros)


def missing_tool(device: torch.device) -> str | None:
    if device.type == "cuda":
        return None if importlib.util.find_spec("triton") else "Triton (pip install triton)"
    compiler = os.environ.get("CXX") or {"win32": "cl", "darwin": "clang++"}.get(
        sys.platform, "g++"
    )
    return None if shutil.which(compiler) else f"a C++ compiler ({compiler!r} was not found)"


@functools.cache
def _compile_seconds() -> float:
    try:
        default = Path(tempfile.gettempdir()) / f"torchinductor_{getpass.getuser()}"
    except (KeyError, OSError):
        return _COLD
    cache = Path(os.environ.get("TORCHINDUCTOR_CACHE_DIR", default))
    return _CACHED if (cache / "fxgraph").is_dir() else _COLD
