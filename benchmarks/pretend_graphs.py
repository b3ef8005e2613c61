"""CUDA graphs on the pretended GPU. A graph is a list of the launches since its capture began."""

import itertools
import warnings
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

from pretend import pretended
from torch.overrides import _get_current_function_mode_stack


class Graph:
    def __init__(self, device):
        self.device, self.tape = device, []

    def capture_begin(self, pool, capture_error_mode):
        self.device.tape, self.device.is_capturing = self.tape, True
        self.waits = self.device.counts["waits"]

    def capture_end(self):
        self.device.tape, self.device.is_capturing = None, False
        if self.device.counts["waits"] > self.waits:
            raise RuntimeError("operation not permitted when stream is capturing")

    def replay(self):
        for launch in self.tape:
            launch()

    def pool(self):
        return None


class Counts(Counter):
    """They warn of each wait while `mode` says so, as torch does."""

    mode = 0

    def __setitem__(self, name, count):
        if name == "waits" and count > self[name] and self.mode:
            warnings.warn("called a synchronizing CUDA operation", stacklevel=1)
        super().__setitem__(name, count)


@contextmanager
def pretended_graphs():
    with pretended("cuda") as device, ExitStack() as stack:
        device.counts = counts = Counts()
        reserved = itertools.count(0, 2**21)
        patches = {
            "torch.cuda.CUDAGraph": lambda: Graph(device),
            "torch.cuda.get_device_properties": lambda _: SimpleNamespace(total_memory=2**36),
            "torch.cuda.get_sync_debug_mode": lambda: counts.mode,
            "torch.cuda.set_sync_debug_mode": lambda mode: setattr(counts, "mode", mode),
            "torch.cuda.memory_reserved": lambda: next(reserved),
            "torch.cuda.stream": nullcontext,
            "torch.backends.cuda.cufft_plan_cache": defaultdict(
                lambda: SimpleNamespace(size=0, max_size=1)
            ),
            "torchpd.graphs.calls._get_current_function_mode_stack": lambda: [
                mode for mode in _get_current_function_mode_stack() if mode is not device
            ],
        }
        for name in ("current_device", "current_stream", "default_stream", "graph_pool_handle"):
            patches[f"torch.cuda.{name}"] = lambda *given: None
        patches["torchpd.graphs.capture._stream"] = lambda index: None
        for name, replacement in patches.items():
            stack.enter_context(mock.patch(name, replacement))
        yield device
