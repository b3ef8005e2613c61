"""The captured paths of the calls that differ in nothing but the values of their tensors."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchpd.fusion.gpu.agreement import agree, part
from torchpd.graphs.capture import Path, captured, rehearsed
from torchpd.graphs.frozen import Frozen, frozen

# A capture costs about as much as this many plain calls, so it comes after as many.
_PATIENCE = 4
# A form gets so many captures. A solve with more reads would hardly ever take its path again.
_MOST_TRIES, _MOST_READS = 32, 64


class Form:
    """Replays those calls of `method`, and decides when to capture one more."""

    def __init__(self, method: Callable[..., Any], device: torch.device) -> None:
        self.method, self.device = method, device
        self._misses, self._tries = 0, 0
        #: Whether no path could be captured, so that the solves within have to see to theirs.
        self.has_failed = False
        self.forget()

    def forget(self) -> None:
        """Drop the paths. The patience stays, so what is often dropped is seldom captured."""
        #: The one that was taken last comes first.
        self.paths: list[Path] = []
        #: The graphs read these, so each call's tensors are copied into them.
        self._inputs: list[Tensor] = []
        self.bytes, self._plans = 0, 0

    def replay(self, given: Frozen) -> Any:
        """Return the result, or None if these values take a path that is not known."""
        if not self._has_plans():
            return self.forget()
        self._load(given)
        answers: list[object] = []
        for k, path in enumerate(self.paths):
            if path.answers[: len(answers)] == answers and not (answers := path.departure()):
                self.paths.insert(0, self.paths.pop(k))
                return path.result.thawed([x.clone() for x in path.result.tensors])
        return None

    def learn(self, given: Frozen, result: object, most: int) -> None:
        """Capture the path that this call has taken, if it is time and it fits `most` bytes."""
        self._misses += 1
        # Patience grows, so that captures take an ever smaller share where paths do not repeat.
        if self._misses < _PATIENCE + self._tries or self._tries == _MOST_TRIES:
            return
        if not (_is_alone() and (expected := frozen(result))):
            return
        self._misses, self._tries = 0, self._tries + 1
        with torch.cuda.device(self.device), suppress(torch.OutOfMemoryError):
            self._capture(given, expected)
        self.has_failed = not self.paths
        if self.bytes > most:
            self._tries = _MOST_TRIES
        if self.bytes > most or self.has_failed:
            self.forget()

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


def _is_alone() -> bool:
    """During a capture, no other thread may draw random numbers on the GPU or wait for it."""
    return all(
        thread.daemon or thread is threading.main_thread() for thread in threading.enumerate()
    )
