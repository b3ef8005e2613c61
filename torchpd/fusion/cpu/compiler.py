"""Turns a kernel into machine code, and loads that into this process."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import json
import os
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from torchpd.fusion import cache
from torchpd.fusion.collector import collector_paused
from torchpd.fusion.cpu.target import Target

# A call through ctypes releases the interpreter's lock.
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit LLVM in the middle of another thread's work.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Compiled(NamedTuple):
    work: Any
    finish: Any


#: It gives the text of `{name}_work`, and perhaps `{name}_finish`, for a kernel and a target.
Emit = Callable[[Any, Target, str], str]

_loaded: dict[tuple[Hashable, Target], Compiled] = {}


def compiled(kernel: Hashable, target: Target, emit: Emit, effort: int) -> Compiled:
    """`effort` is LLVM's level of optimisation."""
    with _lock:
        if (found := _loaded.get((kernel, target))) is None:
            found = _loaded[kernel, target] = _load(kernel, target, emit, effort)
    return found


def build(text: str, target: Target, effort: int) -> bytes:
    """An object file."""
    module = llvm.parse_assembly(text)
    module.triple = target.triple
    return _machine(target, effort).emit_object(module)


@collector_paused()
def _load(kernel: Hashable, target: Target, emit: Emit, effort: int) -> Compiled:
    key = json.dumps((kernel, target, llvm.llvm_version_info, _emitter_version()), default=str)
    name = hashlib.sha256(key.encode()).hexdigest()
    code = cache.cached(name, lambda: build(emit(kernel, target, f"kernel_{name}"), target, effort))
    loader = _loader(target)
    loader.add_object_file(llvm.ObjectFileRef.from_data(code))
    loader.finalize_object()
    work, finish = (loader.get_function_address(f"kernel_{name}_{k}") for k in ("work", "finish"))
    return Compiled(_ENTRY(work), _ENTRY(finish) if finish else None)


@functools.cache
def _machine(target: Target, effort: int) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.flags, opt=effort, jit=True
    )


@functools.cache
def _loader(target: Target) -> Any:
    # It takes its machine for its own, so it gets a new one.
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine.__wrapped__(target, 0))


@functools.cache
def _emitter_version() -> str:
    """Any change to the emitter retires the cached kernels."""
    sources = sorted(Path(__file__).parent.glob("*.py*"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
