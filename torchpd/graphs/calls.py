"""Decides which calls are captured, keeps their paths, and replays them."""

from __future__ import annotations

import functools
import os
import threading
import typing
from collections.abc import Callable
from contextlib import suppress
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
from torchpd.fusion.gpu.agreement import agree, part
from torchpd.fusion.recent import Recent
from torchpd.graphs.capture import Path, captured, rehearsed
from torchpd.graphs.frozen import Frozen, frozen

# A capture costs about as much as this many plain calls, so it comes after as many.
_PATIENCE = 4
_MOST_PATHS, _MOST_CALLS = 32, 256
# A path has at most this many reads. A solve with more would hardly ever take it again.
_MOST_READS = 64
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
        key, kept = (method, given.key, settings()), _kept(device)
        known = kept.get(key) or _Call(method, device)
        if known.paths and (result := known.replay(given)) is not None:
            return result
        token = _is_inside.set(not known.is_refused)
        try:
            result = method(*args, **kwargs)
            known.learn(given, result, kept.most)
        finally:
            _is_inside.reset(token)
        kept.put(key, known, max(known.bytes, kept.most // _MOST_CALLS))
        return result

    return typing.cast(Method, call)


def release() -> None:
    """Drop all CUDA graphs. `torch.cuda.empty_cache()` then gives their memory back."""
    _kept.cache_clear()


class _Call:
    """The paths of the calls that differ in nothing but the values of their tensors."""

    def __init__(self, method: Callable[..., Any], device: torch.device) -> None:
        self.method, self.device = method, device
        self._misses, self._tries = 0, 0
        self._forget()

    def _forget(self) -> None:
        #: The one that was taken last comes first.
        self.paths: list[Path] = []
        #: The graphs read these, so each call's tensors are copied into them.
        self._inputs: list[Tensor] = []
        self.bytes, self._plans = 0, 0

    @property
    def is_refused(self) -> bool:
        return self._tries > 0 and not self.paths

    def replay(self, given: Frozen) -> Any:
        """Return the result, or None if these values take a path that is not known."""
        if not self._has_plans():
            return self._forget()
        self._load(given)
        answers: list[object] = []
        for k, path in enumerate(self.paths):
            if path.answers[: len(answers)] == answers and not (answers := path.departure()):
                self.paths.insert(0, self.paths.pop(k))
                return path.result.thawed([x.clone() for x in path.result.tensors])
        return None

    def learn(self, given: Frozen, result: object, most: int) -> None:
        """Capture the path that this call has taken, if it is time for that."""
        self._misses += 1
        # Patience grows, so that captures take an ever smaller share where paths do not repeat.
        if self._misses < _PATIENCE + self._tries or self._tries == _MOST_PATHS:
            return
        if not (_is_alone() and (expected := frozen(result))):
            return
        self._misses, self._tries = 0, self._tries + 1
        with torch.cuda.device(self.device), suppress(torch.OutOfMemoryError):
            self._capture(given, expected)
        if self.bytes > most:
            self._tries = _MOST_PATHS
        if self.bytes > most or not self.paths:
            self._forget()

    def _capture(self, given: Frozen, expected: Frozen) -> None:
        def call() -> object:
            args, kwargs = given.thawed(self._inputs)
            return self.method(*args, **kwargs)

        if not self.paths:
            # Later calls write to these, also from outside inference mode.
            with torch.inference_mode(False):
                self._inputs = [torch.empty_like(x) for x in given.tensors]
            self.bytes = sum(x.nbytes for x in self._inputs)
        self._load(given)
        if (answers := rehearsed(call)) is None or len(answers) > _MOST_READS:
            return
        pool = self.paths[0].graphs[0].pool() if self.paths else torch.cuda.graph_pool_handle()
        before = torch.cuda.memory_reserved()
        path = captured(call, answers, pool)
        self.bytes += torch.cuda.memory_reserved() - before
        parts = list(map(part, expected.tensors))
        # As a new kernel is held against torch, a new path is held against the plain call.
        if path and not path.departure() and agree(path.result.tensors, parts, ()):
            self.paths.insert(0, path)
            self._plans = torch.backends.cuda.cufft_plan_cache[self.device].size

    def _load(self, given: Frozen) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self._inputs, given.tensors)

    def _has_plans(self) -> bool:
        """Whether torch has kept its FFT plans, whose tables the graphs read."""
        cache, before = torch.backends.cuda.cufft_plan_cache[self.device], self._plans
        self._plans = cache.size
        return before <= self._plans < cache.max_size


@functools.cache
def _kept(device: torch.device) -> Recent[_Call]:
    if (megabytes := os.environ.get("TORCHPD_GRAPHS")) is None:
        return Recent(int(_SHARE * torch.cuda.get_device_properties(device).total_memory))
    if not megabytes.isdecimal():
        raise ValueError(f"TORCHPD_GRAPHS must be a whole number of megabytes, not {megabytes!r}")
    return Recent(10**6 * int(megabytes))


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
    is_small = 0 < _COPIES * max(x.nbytes for x in tensors) <= _kept(device).most
    return device if is_usual and is_small and not is_differentiated(*tensors) else None


def _is_alone() -> bool:
    """During a capture, no other thread may draw random numbers on the GPU or wait for it."""
    return all(
        thread.daemon or thread is threading.main_thread() for thread in threading.enumerate()
    )
