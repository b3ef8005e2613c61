"""Which emitter serves which device."""

from __future__ import annotations

import ctypes
import functools
import importlib
import importlib.util
import mmap
import sys
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchpd._tensors import has_values
from torchpd.fusion.lowering import Lowered
from torchpd.fusion.memory import Memory

#: By device type: the package of the emitter, and the library that it needs.
EMITTERS = {"cpu": ("cpu", "llvmlite"), "cuda": ("gpu", "triton")}
#: The devices whose kernels have failed in this process, and how.
FAULTS: dict[torch.device, str] = {}


class Launch(Protocol):
    """A kernel for one set of shapes. It is compiled when it first runs."""

    #: Whether several iterations share one sweep over memory.
    repeats: bool

    def iterations(self, most: int) -> int:
        """How many of `most` iterations the next launch should hold."""

    def __call__(
        self, operands: Sequence[Tensor], memory: Memory | None, iterations: int
    ) -> list[Tensor]: ...


class Backend(NamedTuple):
    emitter: str
    device: torch.device

    @property
    def shares_launches(self) -> bool:
        """Whether `launcher` takes several kernels, none of which needs another's results."""
        return self.emitter == "gpu"

    def launcher(self, lowered: Lowered, *others: Lowered) -> Launch:
        module = importlib.import_module(f"torchpd.fusion.{self.emitter}.launch")
        return module.Launch(lowered, self.device, *others)


def backend(device: torch.device) -> Backend:
    return Backend(EMITTERS[device.type][0], device)


def missing(device: torch.device) -> str | None:
    """What keeps kernels from running on this device."""
    if device.type not in EMITTERS:
        return f"there are no kernels for the device {device.type}"
    if device in FAULTS:
        return FAULTS[device]
    library = EMITTERS[device.type][1]
    if not _is_installed(library):
        return f"{library} is missing (pip install {library})"
    if fault := _fault_of(library):
        distrust(device, fault)
    return fault


def suits_loops(*tensors: Tensor) -> bool:
    """Whether the CPU's hand-written kernels, which have no derivatives, can take these."""
    return all(x.is_cpu for x in tensors) and _suits_kernels(tensors)


def suits_triton(*tensors: Tensor) -> bool:
    """Whether a GPU's hand-written kernels, which have no derivatives, can take these."""
    # Their indices within a plane have 32 bits.
    is_narrow = has_triton(tensors[0]) and all(x.shape[-2:].numel() < 2**30 for x in tensors)
    return is_narrow and _suits_kernels(tensors)


def has_triton(x: Tensor) -> bool:
    """Whether `x` has values, on a device whose kernels are Triton's."""
    return x.device.type in EMITTERS and backend(x.device).emitter == "gpu" and has_values(x)


def _suits_kernels(tensors: Sequence[Tensor]) -> bool:
    return all(
        type(x) in (Tensor, nn.Parameter)
        and x.dtype in (torch.float32, torch.float64)
        and not (x.requires_grad and torch.is_grad_enabled())
        and unpack_dual(x).tangent is None
        and has_memory(x)
        for x in tensors
    ) and not missing(tensors[0].device)


def has_memory(x: Tensor) -> bool:
    """A batch of gradients under `vmap` has none."""
    try:
        return x.data_ptr() != 0
    except RuntimeError:
        return False


def distrust(device: torch.device, fault: str) -> None:
    FAULTS[device] = fault
    warn_of_plain_calls(f"on {device}, {fault}")


def warn_of_plain_calls(cause: str) -> None:
    message = f"{cause}; torchpd goes on with plain torch calls, which are slower"
    warnings.warn(message, RuntimeWarning, stacklevel=1)


@functools.cache
def _is_installed(library: str) -> bool:
    return importlib.util.find_spec(library) is not None


@functools.cache
def _fault_of(library: str) -> str | None:
    try:
        importlib.import_module("llvmlite.binding" if library == "llvmlite" else library)
    except Exception as error:
        return f"{library} cannot be imported ({error})"
    if library == "llvmlite" and not _may_execute():
        return "this process may not run code that it has written"
    return None


def _may_execute() -> bool:
    """LLVM would not notice the refusal, and the first kernel would end the process."""
    if sys.platform != "linux":
        return True
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    with mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) as page:
        address = ctypes.addressof(ctypes.c_char.from_buffer(page))
        return protect(address, mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_EXEC) == 0
