"""A GPU that is only pretended: its tensors hold real values, on the CPU.

It refuses what the device would refuse, and counts what the device would do. Kernels are lowered
and emitted for Triton, and then computed by torch. It cannot follow a backward pass.
"""

import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpd.fusion import engine
from torchpd.fusion.graph import evaluate

# These need a value on the host, be it a result, its size, or a solver's error code.
READS = {"read", "item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__"}
WAITS = READS | {"nonzero", "argwhere", "masked_select", "unique", "equal", "allclose", "bincount"}
WAITS |= {"coalesce", "to_sparse_coo", "to_sparse_csr"}
SOLVERS = {f"linalg_{name}" for name in ("eigh", "eigvalsh", "svd", "svdvals", "pinv", "cholesky")}
INDEXING = {"__getitem__", "__setitem__"}
CPU = torch.device("cpu")
NO_WORK = {"empty", "empty_like", "new_empty"}


def tensors_in(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (list, tuple, dict)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def home(x):
    """What a tensor shares with its views."""
    return x.untyped_storage() if x.layout == torch.strided else x


def is_there(x):
    return getattr(home(x), "is_on_device", False)


def size(x):
    return min(x.nbytes, x.untyped_storage().nbytes()) if x.layout == torch.strided else 0


def repeat(call, results):
    """Call it, and write what it gives into these tensors."""
    with torch._C.DisableTorchFunction(), torch.no_grad():
        for result, value in zip(results, tensors_in(call()), strict=False):
            if home(result) is not home(value):
                result.copy_(value)


class Device(TorchFunctionMode):
    """`counts` has its `launches`, `bytes` and `waits`. A torch call counts as one launch."""

    def __init__(self, kind):
        super().__init__()
        self.device, self.counts, self.calls = torch.device(kind, 0), Counter(), Counter()
        #: The bytes of its tensors: now, and at most.
        self.held = self.peak = 0
        self.is_capturing = False
        #: What repeats the launches of the graph that is being captured.
        self.tape = None

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        inputs = list(tensors_in((args, kwargs)))
        there = [x for x in inputs if is_there(x)]
        if name == "__get__" and there:
            kind = self.device.type
            answers = {"device": self.device, "is_cpu": False, f"is_{kind}": True}
            if (answer := answers.get(getattr(function.__self__, "__name__", ""))) is not None:
                return answer
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, args[0], args[1:], kwargs)
        is_made_there = False
        if kwargs.get("device") is not None:
            is_made_there = torch.device(kwargs["device"]).type == self.device.type
            kwargs["device"] = "cpu" if is_made_there else kwargs["device"]
            self.counts["waits"] += is_made_there and name in ("tensor", "as_tensor")
        elif there:
            self._check(name, args, kwargs, inputs)
            is_made_there = True
        result = function(*args, **kwargs)
        if is_made_there:
            self._arrived(name, there, result, partial(function, *args, **kwargs))
        return result

    def _moved(self, name, x, args, kwargs):
        device, dtype = kwargs.get("device"), kwargs.get("dtype")
        for given in args:
            if isinstance(given, Tensor):
                device, dtype = self.device if is_there(given) else given.device, given.dtype
            elif isinstance(given, torch.dtype):
                dtype = given
            elif isinstance(given, (str, torch.device)):
                device = given
        device = device if name == "to" else name
        arrives = torch.device(device).type == self.device.type if device else is_there(x)
        crosses = arrives != is_there(x)
        self.counts["waits"] += crosses
        move = partial(x.to, dtype or x.dtype, copy=crosses or kwargs.get("copy", False))
        result = move()
        if arrives:
            self._arrived(name, [x] * is_there(x), result, move)
        return result

    def _check(self, name, args, kwargs, inputs):
        strays = [x for x in inputs if x.ndim and not is_there(x)]
        if strays and name not in ("__set__", "copy_", "_has_compatible_shallow_copy_type"):
            raise RuntimeError(f"{name} got tensors on {self.device} and on the CPU")
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert a tensor on {self.device} to NumPy")
        has_mask = name in INDEXING and any(x.dtype == torch.bool for x in tensors_in(args[1]))
        self.counts["waits"] += name in WAITS or name in SOLVERS or has_mask
        if name in SOLVERS and args[0].shape[:-2].numel() > 32_000:
            raise RuntimeError("cusolver error: the batch is too large")
        if name == "interpolate" and kwargs.get("antialias"):
            wanted = kwargs.get("size") or args[1]
            if max(n / m for n, m in zip(args[0].shape[2:], wanted, strict=True)) > 50:
                raise RuntimeError("Too much shared memory required")
        is_border = name == "grid_sample" and "border" in (*args[2:], *kwargs.values())
        if (is_border or name == "linalg_eigh") and self.device.type == "mps":
            raise NotImplementedError(f"MPS has no such {name}")
        if name.startswith("adaptive") and self.device.type == "mps":
            raise RuntimeError("adaptive pooling needs sizes that divide")

    def _arrived(self, name, inputs, result, call):
        results = list(tensors_in(result))
        if self.device.type == "mps" and any(
            x.dtype in (torch.float64, torch.complex128) for x in results
        ):
            raise TypeError(f"{name}: MPS does not support float64")
        is_in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        new = [x for x in results if not is_there(x)]
        if (new or is_in_place) and name not in NO_WORK:
            self.calls[name] += 1
            self.counts.update(launches=1, bytes=sum(map(size, [*inputs, *new])))
            if self.tape is not None:
                self.tape.append(partial(repeat, call, results if new else []))
        for x in new:
            if not is_there(x):
                home(x).is_on_device = True
                self._hold(held := home(x).nbytes() if x.layout == torch.strided else 0)
                weakref.finalize(home(x), self._hold, -held)

    @contextmanager
    def capturing(self):
        """As in the capture of a CUDA graph, where a wait is an error."""
        before, self.is_capturing = self.counts["waits"], True
        try:
            yield
        finally:
            self.is_capturing = False
        if self.counts["waits"] > before:
            raise RuntimeError("operation not permitted when stream is capturing")

    def _hold(self, change):
        self.held += change
        self.peak = max(self.peak, self.held)

    def run(self, compute, operands, results, moved):
        """One launch for each list of bytes in `moved`. What `compute` takes is not counted."""
        if not all(map(is_there, operands)):
            raise ValueError("a kernel got a pointer to the CPU's memory")
        (launch := partial(repeat, lambda: list(compute(operands)), results))()
        if self.tape is not None:
            self.tape.append(launch)
        for sizes in moved:
            self.calls["kernel"] += 1
            self.counts.update(launches=1, bytes=sum(sizes))

    def launch(self, source, programs, tensors, sizes, by_torch):
        """Stands in for the launch of a hand-written kernel."""
        self.run(lambda xs: [by_torch(*xs)], tensors[:-1], tensors[-1:], [map(size, tensors)])

    def bound(self, plan, tensors, scratch):
        """Stands in for `Plan.bound`."""
        count = sum(len(own.inputs) for own in plan.kernels)

        def compute(operands):
            rest = iter(operands)
            for own in plan.kernels:
                yield from evaluate(own.inputs, own.outputs, [next(rest) for _ in own.inputs], CPU)

        sizes = [*map(size, tensors), *plan.parts]
        moved = [[sizes[slot] for slot in grid.slots] for grid in plan.grids]
        return [lambda: self.run(compute, tensors[:count], tensors[count:], moved)]


class Everything:
    def __contains__(self, item):
        return True


@contextmanager
def pretended(kind, is_first_call=False):
    """`"cuda"` or `"mps"`. In a process's first call, each kernel is held against torch."""
    device = Device(kind)
    patches = {
        "torch.cuda.is_available": lambda: kind == "cuda",
        "torch.cuda.is_initialized": lambda: kind == "cuda",
        "torch.cuda.is_current_stream_capturing": lambda: device.is_capturing,
        "torch.backends.mps.is_available": lambda: kind == "mps",
        "torch.cuda.device": lambda device: nullcontext(),
        "torch.cuda.get_device_capability": lambda device: (9, 0),
        "torchpd.fusion.gpu.plan.Plan.bound": lambda *given: device.bound(*given),
        "torchpd.fusion.gpu.launch._launch": device.launch,
        "torchpd.fusion.gpu.launch._trusted": set() if is_first_call else Everything(),
    }
    with ExitStack() as stack:
        for name, replacement in patches.items():
            stack.enter_context(mock.patch(name, replacement))
        stack.callback(engine._recordings.cache_clear)
        yield stack.enter_context(device)
