"""Which emitter serves which device."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchpd.fusion.lowering import Lowered
from torchpd.fusion.memory import Memory

#: By device type: the package of the emitter, and the library that it needs.
EMITTERS = {"cpu": ("cpu", "llvmlite"), "cuda": ("gpu", "triton")}
#: The devices whose kernels have failed in this process, and how.
FAULTS: dict[torch.device, str] = {}


class Launch(Protocol):
    """A kernel for one set of shapes. It is compiled when it first runs."""

    #: Whether one launch can hold several iterations.
    repeats: bool

    def iterations(self, most: int) -> int:
        """How many of `most` iterations the next launch should hold."""

    def __call__(
        self, operands: Sequence[Tensor], memory: Memory | None, iterations: int
    ) -> list[Tensor]: ...


class Backend(NamedTuple):
    emitter: str
    device: torch.device

    def launcher(self, lowered: Lowered) -> Launch:
        module = importlib.import_module(f"torchpd.fusion.{self.emitter}.launch")
        return module.Launch(lowered, self.device)


def backend(device: torch.device) -> Backend:
    return Backend(EMITTERS[device.type][0], device)


def missing(device: torch.device) -> str | None:
    """What keeps kernels from running on this device."""
    if device.type not in EMITTERS:
        return f"there are no kernels for the device {device.type}"
    if device in FAULTS:
        return FAULTS[device]
    library = EMITTERS[device.type][1]
    return None if _is_installed(library) else f"{library} is missing (pip install {library})"


def suits_loops(*tensors: Tensor) -> bool:
    """Whether the CPU's hand-written kernels, which have no derivatives, can take these."""
    return all(
        type(x) in (Tensor, nn.Parameter)
        and x.is_cpu
        and x.dtype in (torch.float32, torch.float64)
        and not (x.requires_grad and torch.is_grad_enabled())
        and unpack_dual(x).tangent is None
        for x in tensors
    ) and not missing(tensors[0].device)


def distrust(device: torch.device, fault: str) -> None:
    FAULTS[device] = fault
    warnings.warn(
        f"on {device}, {fault}; torchpd goes on with plain torch calls, which are slower",
        RuntimeWarning,
        stacklevel=1,
    )


@functools.cache
def _is_installed(library: str) -> bool:
    return importlib.util.find_spec(library) is not None
