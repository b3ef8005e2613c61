"""Captures the path that a call takes, as one CUDA graph for each stretch between two reads.

Python decides by nothing but the values that it reads from the GPU. So as long as each read gives
the answer that it gave before, the next graph is what Python would launch.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpd._tensors import answers_reads, read
from torchpd.fusion.collector import collector_paused
from torchpd.graphs.frozen import Frozen, frozen

#: It reads a tensor on the GPU.
Question = Callable[[], object]

# A float would hardly ever come again, so a call that reads one is not captured.
_READS = {read, Tensor.tolist, Tensor.__bool__, Tensor.__int__}
# A DataLoader's thread may pin memory during a capture.
_MODE = "thread_local"

#: The allocator of pinned memory still refers to these.
_broken: list[torch.cuda.CUDAGraph] = []


class Path(NamedTuple):
    #: There is one more of these than of the questions, which come between them.
    graphs: list[torch.cuda.CUDAGraph]
    questions: list[Question]
    answers: list[object]
    #: Its tensors lie in the graphs' memory.
    result: Frozen

    def departure(self) -> list[object]:
        """Replay the path. If an answer differs, stop and return all answers up to that one."""
        for k, (question, expected) in enumerate(zip(self.questions, self.answers, strict=True)):
            self.graphs[k].replay()
            if (answer := question()) != expected:
                return [*self.answers[:k], answer]
        self.graphs[-1].replay()
        return []


class _Reads(TorchFunctionMode):
    """Hands each read of a GPU's tensor to `answer`."""

    def __init__(self, answer: Callable[[Question], object]) -> None:
        super().__init__()
        self._answer = answer

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if function in _READS and args[0].is_cuda:
            return self._answer(functools.partial(function, *args))
        return function(*args, **(kwargs or {}))


def rehearsed(call: Callable[[], object]) -> list[object] | None:
    """Run a call, and return the answers to its reads.

    Return None if a graph could not repeat it: if it warns, or waits for the GPU in another way.
    """
    answers: list[object] = []

    def answer(question: Question) -> object:
        count = len(caught)
        answers.append(question())
        del caught[count:]
        return answers[-1]

    with warnings.catch_warnings(record=True, action="always") as caught:
        before = torch.cuda.get_sync_debug_mode()
        torch.cuda.set_sync_debug_mode("warn")
        caught.clear()
        try:
            with _Reads(answer):
                call()
        finally:
            torch.cuda.set_sync_debug_mode(before)
    return None if caught else answers


@collector_paused()
def captured(call: Callable[[], object], answers: list[object], pool: Any) -> Path | None:
    """Capture a call that was rehearsed. Nothing runs, so its reads get the rehearsal's answers."""
    graphs, questions = [torch.cuda.CUDAGraph()], list[Question]()

    def answer(question: Question) -> object:
        graphs[-1].capture_end()
        graphs.append(torch.cuda.CUDAGraph())
        graphs[-1].capture_begin(pool, _MODE)
        questions.append(question)
        return answers[len(questions) - 1]

    with torch.cuda.stream(_stream(torch.cuda.current_device())), _answering():
        try:
            graphs[-1].capture_begin(pool, _MODE)
            with _Reads(answer):
                result = frozen(call())
            graphs[-1].capture_end()
        except BaseException as error:
            _abandon(graphs[-1], pool)
            # The plain call has just worked, so only the capture is lost.
            if isinstance(error, Exception):
                return None
            raise
    is_whole = len(questions) == len(answers)
    return Path(graphs, questions, answers, result) if result and is_whole else None


@contextmanager
def _answering() -> Iterator[None]:
    token = answers_reads.set(True)
    try:
        # torch warns of an empty graph, which lies between two reads in a row.
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        answers_reads.reset(token)


def _abandon(graph: torch.cuda.CUDAGraph, pool: Any) -> None:
    """End a capture that has gone wrong, such as by another thread's wait for the GPU."""
    try:
        graph.capture_end()
    except RuntimeError:
        # torch has then left its allocators and its random numbers in the midst of the capture.
        _broken.append(graph)
        with suppress(RuntimeError):
            torch._C._cuda_endAllocateToPool(torch.cuda.current_device(), pool)
        (empty := torch.cuda.CUDAGraph()).capture_begin(None, _MODE)
        empty.capture_end()


@functools.cache
def _stream(device: int) -> torch.cuda.Stream:
    """The default stream cannot be captured, and graphs share memory only within one stream."""
    return torch.cuda.Stream(device)
