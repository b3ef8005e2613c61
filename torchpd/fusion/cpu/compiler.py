"""Turns a kernel into machine code, and loads that into this process."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import threading
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from torchpd.fusion import cache
from torchpd.fusion.cpu.emitter import emit
from torchpd.fusion.cpu.target import Target
from torchpd.fusion.kernel import Kernel

# A call through ctypes releases the interpreter's lock.
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

_LONGEST_OPTIMISED = 600

_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit LLVM in the middle of another thread's work.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Compiled(NamedTuple):
    work: Any
    finish: Any


_loaded: dict[tuple[Kernel, Target], Compiled] = {}


def compiled(kernel: Kernel, target: Target) -> Compiled:
    with _lock:
        if (found := _loaded.get((kernel, target))) is None:
            found = _loaded[kernel, target] = _load(kernel, target)
    return found


def build(kernel: Kernel, target: Target, name: str) -> bytes:
    """An object file."""
    module = llvm.parse_assembly(emit(kernel, target, name))
    module.triple = target.triple
    return _machine(target, _effort(kernel)).emit_object(module)


def _load(kernel: Kernel, target: Target) -> Compiled:
    key = repr((kernel, target, llvm.llvm_version_info, _emitter_version()))
    name = f"kernel_{hashlib.sha256(key.encode()).hexdigest()}"
    code = cache.cached(key, lambda: build(kernel, target, name))
    loader = _loader(target)
    loader.add_object_file(llvm.ObjectFileRef.from_data(code))
    loader.finalize_object()
    has_totals = any(buffer.role == "total" for buffer in kernel.buffers)
    return Compiled(
        _ENTRY(loader.get_function_address(f"{name}_work")),
        _ENTRY(loader.get_function_address(f"{name}_finish")) if has_totals else None,
    )


def _effort(kernel: Kernel) -> int:
    """LLVM's level 1 takes four times as long as level 0, for code that is up to half as fast
    again. That pays for the short kernels of an iteration; long ones wait for memory."""
    length = sum(len(stage.code) for stage in kernel.stages)
    return int(bool(kernel.feeds) and length <= _LONGEST_OPTIMISED)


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
