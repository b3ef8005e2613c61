"""Decides which calls may be replayed, and keeps their graphs within a budget."""

from __future__ import annotations

import functools
import os
import threading
import typing
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import _get_current_function_mode_stack
from torch.utils._device import DeviceContext

from torchpd import _progress
from torchpd._precision import settings
from torchpd._tensors import Method, is_differentiated, is_transformed
from torchpd.fusion import devices
from torchpd.fusion.functions import is_plain
from torchpd.fusion.recent import Recent
from torchpd.graphs.form import Form
from torchpd.graphs.frozen import frozen

_MOST_FORMS = 256
# Unless `TORCHPD_GRAPHS` says otherwise, graphs keep this share of a GPU's memory at most.
_SHARE = 1 / 32
# A solve takes about so many times the memory of its input.
_COPIES = 32

#: Whether a call around this one is captured as a whole, now or later.
_is_inside = ContextVar("is_inside", default=False)


def replayed(method: Method) -> Method:
    """Replay a module's method on a GPU, once it has been called a few times in the same form.

    It must depend on nothing but its module and arguments, and change none of them.
    """

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = frozen((args, kwargs)) if _is_replayable() else None
        if given is None or (device := _device_of(given.tensors)) is None:
            return method(*args, **kwargs)
        key, forms = (method, given.key, settings()), _forms(device)
        if (form := forms.get(key)) is None:
            forms.put(key, form := Form(method, device), 1)
        if form.paths and (result := form.replay(given)) is not None:
            return result
        token, before = _is_inside.set(not form.has_failed), form.bytes
        try:
            result = method(*args, **kwargs)
            form.learn(given, result, _budget(device))
        finally:
            _is_inside.reset(token)
        if form.bytes > before:
            _make_room(device)
        return result

    return typing.cast(Method, call)


def release() -> None:
    """Drop all CUDA graphs. `torch.cuda.empty_cache()` then gives their memory back."""
    _forms.cache_clear()
    _budget.cache_clear()


@functools.cache
def _forms(device: torch.device) -> Recent[Form]:
    return Recent(_MOST_FORMS)


@functools.cache
def _budget(device: torch.device) -> int:
    """Return the bytes that graphs may keep."""
    if (megabytes := os.environ.get("TORCHPD_GRAPHS")) is None:
        return int(_SHARE * torch.cuda.get_device_properties(device).total_memory)
    if not megabytes.isdecimal():
        raise ValueError(f"TORCHPD_GRAPHS must be a whole number of megabytes, not {megabytes!r}")
    return 10**6 * int(megabytes)


def _make_room(device: torch.device) -> None:
    """Drop the paths that were used longest ago, until the rest fit the budget."""
    room = _budget(device)
    for form in reversed(_forms(device).values()):
        if (room := room - form.bytes) < 0:
            form.forget()


def _is_replayable() -> bool:
    """Whether nothing is on that would see, or change, the calls that a replay leaves out."""
    if is_transformed() or not torch.cuda.is_initialized() or _is_inside.get() or is_plain():
        return False
    hooks = nn.modules.module._global_forward_hooks, nn.modules.module._global_forward_pre_hooks
    return (
        threading.current_thread() is threading.main_thread()
        and all(type(mode) is DeviceContext for mode in _get_current_function_mode_stack())
        and not (torch._C._len_torch_dispatch_stack() or torch.jit.is_tracing() or any(hooks))
        and not (torch.are_deterministic_algorithms_enabled() or _progress.is_shown())
    )


def _device_of(tensors: list[Tensor]) -> torch.device | None:
    """Return the GPU that holds all tensors, if a replay can serve them."""
    places = {x.device for x in tensors}
    if len(places) != 1 or (device := places.pop()).type != "cuda" or devices.missing(device):
        return None
    # Replays share their memory, so they all go to one stream. A user's capture takes another.
    is_usual = torch.cuda.current_stream(device) == torch.cuda.default_stream(device)
    is_small = 0 < _COPIES * max(x.nbytes for x in tensors) <= _budget(device)
    return device if is_usual and is_small and not is_differentiated(*tensors) else None
