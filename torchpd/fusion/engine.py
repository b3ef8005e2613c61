"""Calls the pure functions of one object: fused, or as they are written."""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchpd._precision import unwatched
from torchpd._tensors import has_values
from torchpd.fusion import devices, recording
from torchpd.fusion.calls import are_constant
from torchpd.fusion.collector import collector_paused
from torchpd.fusion.graph import COMPLEX_DTYPES, DTYPES, Node, entrywise
from torchpd.fusion.inventory import Inventory
from torchpd.fusion.memory import Memory
from torchpd.fusion.program import Program
from torchpd.fusion.recent import RECORDINGS_OF_A_CALL, Recent

Tensors = dict[str, Tensor]
#: A dict or a named tuple of tensors.
Record = Tensors | tuple[Tensor, ...]
#: A function takes the object and records, and gives one record or a plain tuple of them.
Results = TypeVar("Results", bound=Record | tuple[Record, ...])
Function = Callable[..., Any]
#: It takes `a`, `source` and a count, and applies `a = source + Jᵀa` so many times.
Transposed = Callable[[Tensors, Tensors, int], Tensors]

_MOST_STRUCTURES = 512


class Recorded(NamedTuple):
    program: Program
    #: The type and the names of each result.
    layouts: list[tuple[type, tuple[str, ...]]]
    is_tuple: bool
    #: The further inputs: positions in the inventory, or else the things themselves.
    captured: list[Any]


_recent = Recent[Recorded](fewest=RECORDINGS_OF_A_CALL)


class Engine:
    """`root` is the first argument of the functions, and holds all other tensors that they read.

    `like` is on their device. A function is recorded once for each structure and set of shapes.
    Where the device has no kernels or a function cannot be recorded, `fuse=True` is an error, and
    `"auto"` runs the functions as they are written.
    """

    def __init__(self, root: object, like: Tensor, fuse: bool | str = "auto") -> None:
        self.root, self._device, self._memory = root, like.device, Memory()
        self._insists = fuse is True
        #: Why the functions run as they are written, if they do.
        self.obstacle = self._obstacle(like) if fuse else "fusing is switched off"

    def call(self, function: Callable[..., Results], *arguments: Record) -> Results:
        if not (recorded := self._recorded(function, arguments, False)):
            return function(self.root, *arguments)
        memory = None if torch.is_grad_enabled() else self._memory
        tensors = iter(recorded.program(self._inputs(recorded, arguments), memory))
        results: Any = tuple(_filled(kind, names, tensors) for kind, names in recorded.layouts)
        return results if recorded.is_tuple else results[0]

    def call_minor(self, function: Callable[..., Results], *arguments: Record) -> Results:
        """For work too small or too rare to repay a CPU's compiler. A GPU saves launches."""
        if self._device.type == "cpu":
            return function(self.root, *arguments)
        return self.call(function, *arguments)

    def iterate(self, function: Function, point: Tensors, fixed: Tensors, count: int) -> Tensors:
        """Applies `point = function(root, point, fixed)` `count` times."""
        if not self.obstacle:
            point, count = unwatched(self._iterate_fused, function, point, fixed, count)
        for _ in range(count):
            point = function(self.root, point, fixed)
        return point

    def _iterate_fused(
        self, function: Function, point: Tensors, fixed: Tensors, count: int
    ) -> tuple[Tensors, int]:
        """Return the last point, and the iterations that are left if a recording has failed."""
        first, recorded = point, None
        while count:
            if recorded is None or self._inventory.is_stale():
                if not (recorded := self._recorded(function, (point, fixed), True)):
                    break
                others = self._inputs(recorded, (fixed,))
            results, done = recorded.program.repeat([*point.values(), *others], count, self._memory)
            if point is not first:
                self.release(point)
            point, count = dict(zip(point, results, strict=True)), count - done
        return point, count

    def transposed(self, function: Function, point: Tensors, fixed: Tensors) -> Transposed:
        """For the Jacobian `J` of one iteration at this point. All else is constant."""
        # Without autograd, a function may take shortcuts that have no derivative.
        with torch.enable_grad():
            recorded = self._recorded(function, (point, fixed), True)
        if recorded:
            inputs = self._inputs(recorded, (point, fixed))
            inputs = [x.detach() if isinstance(x, Tensor) else x for x in inputs]
            if whole := recorded.program.transposed(inputs):
                return functools.partial(_repeat_transposed, *whole)
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_() for x in point.values()]
            if not recorded:
                stepped = function(self.root, dict(zip(point, leaves, strict=True)), fixed)
                outputs = [stepped[key] for key in point]
            else:
                context = contextvars.copy_context()
                context.run(are_constant.set, True)
                outputs = context.run(recorded.program, [*leaves, *inputs[len(leaves) :]])
            # Keeps every entry in the graph, also one that the step ignores.
            outputs = [
                y if y.requires_grad else 0 * x for x, y in zip(leaves, outputs, strict=True)
            ]

        def by_autograd(a: Tensors, source: Tensors, count: int) -> Tensors:
            for _ in range(count):
                seeds = [a[key] for key in point]
                back = torch.autograd.grad(outputs, leaves, seeds, True, materialize_grads=True)
                a = {key: source[key] + g for key, g in zip(point, back, strict=True)}
            return a

        return by_autograd

    def release(self, spent: Tensors) -> None:
        """Says that nobody holds on to these results, so that later ones can take their memory."""
        if not torch.is_grad_enabled():
            self._memory.release(spent.values())

    def forget(self) -> None:
        """Frees the released memory. Results so far are the caller's for good."""
        self._memory.clear()

    def describe(self, function: Function, point: Tensors, fixed: Tensors) -> list[str]:
        """One line for each kernel and torch call of an iteration."""
        recorded = self._recorded(function, (point, fixed), True)
        return recorded.program.describe() if recorded else []

    def _obstacle(self, like: Tensor) -> str | None:
        if recording.active() or not has_values(like) or torch.jit.is_tracing():
            return "the caller traces or transforms it"
        if missing := devices.missing(like.device):
            return self._tolerated(missing)
        self._take_inventory()
        tensors = [x for x in (like, *self._inventory.things) if isinstance(x, Tensor)]
        if any(type(x) not in (Tensor, nn.Parameter) for x in tensors):
            return "a subclass of Tensor has its own arithmetic"
        if any(unpack_dual(x).tangent is not None for x in tensors):
            return "kernels have no forward-mode derivative"
        return None

    def _tolerated(self, obstacle: str) -> str:
        if self._insists:
            raise RuntimeError(f"compile=True, but {obstacle}; compile='auto' runs without")
        return obstacle

    def _take_inventory(self) -> None:
        self._inventory, self._backend = Inventory(self.root), devices.backend(self._device)
        self._own: dict[object, Recorded] = {}
        key = (self._backend, torch.get_default_dtype(), *self._inventory.structure)
        self._shared = _recordings(key) if self._inventory.is_complete else None

    def _inputs(self, recorded: Recorded, arguments: Sequence[Record]) -> list[Any]:
        things = self._inventory.things
        inputs: list[Any] = [x for argument in arguments for x in _entries(argument).values()]
        return inputs + [things[k] if type(k) is int else k for k in recorded.captured]

    def _recorded(
        self, function: Function, arguments: Sequence[Record], repeats: bool
    ) -> Recorded | None:
        """Find or make the function's recording. None means that it has to run as written."""
        if self.obstacle:
            return None
        if self._inventory.is_stale():
            self._take_inventory()
        forms = [(name, x.shape, x.dtype) for a in arguments for name, x in _entries(a).items()]
        key = (function, repeats, torch.is_grad_enabled(), *map(len, arguments), *forms)
        if recorded := self._own.get(key):
            return recorded
        if not (recorded := _recent.get((self._shared, key))):
            try:
                recorded = self._record(function, arguments, repeats)
            except recording.Unrecordable as error:
                self.obstacle = self._tolerated(f"{function.__name__} cannot be fused ({error})")
                devices.warn_of_plain_calls(self.obstacle)
                return None
            if self._shared and all(type(k) is int for k in recorded.captured):
                _recent.put((self._shared, key), recorded, recorded.program.nodes)
        return self._own.setdefault(key, recorded)

    @collector_paused()
    def _record(self, function: Function, arguments: Sequence[Record], repeats: bool) -> Recorded:
        positions = self._inventory.positions
        recorder = recording.Recorder(self._device, positions)
        given = list(map(_entries, arguments))
        nodes = [{k: Node("input", (), x.shape, x.dtype) for k, x in a.items()} for a in given]
        placeholders = [
            _filled(type(argument), tuple(own), map(recorder.placeholder, own.values()))
            for argument, own in zip(arguments, nodes, strict=True)
        ]
        with recorder.recording():
            results = function(self.root, *placeholders)
        records = results if type(results) is tuple else (results,)
        dicts = list(map(_entries, records))
        keys = [tuple(given[0] if repeats else found) for found in dicts]
        outputs = [recorder.node(d[k]) for d, names in zip(dicts, keys, strict=True) for k in names]
        if repeats:
            # Each entry of the next point gets memory of its own.
            known = (*DTYPES, *COMPLEX_DTYPES)
            outputs = [entrywise("clone", y) if y.dtype in known else y for y in outputs]
        inputs = [*(x for a in nodes for x in a.values()), *(x for _, x in recorder.captured)]
        captured = [positions.get(id(thing), thing) for thing, _ in recorder.captured]
        program = Program(inputs, outputs, self._backend, repeats)
        layouts = list(zip(map(type, records), keys, strict=True))
        return Recorded(program, layouts, records is results, captured)


def _entries(record: Any) -> Tensors:
    return record if isinstance(record, dict) else record._asdict()


def _filled(kind: type, names: tuple[str, ...], tensors: Iterator[Tensor]) -> Record:
    """It takes one tensor for each name."""
    entries = dict(zip(names, tensors, strict=False))
    return entries if kind is dict else kind(**entries)


def _repeat_transposed(
    program: Program, constants: list[Tensor], a: Tensors, source: Tensors, count: int
) -> Tensors:
    values, others = [a[key] for key in source], [*source.values(), *constants]
    while count:
        values, done = program.repeat([*values, *others], count, None)
        count -= done
    return dict(zip(source, values, strict=True))


@functools.lru_cache(maxsize=_MOST_STRUCTURES)
def _recordings(structure: tuple[object, ...]) -> object:
    """What stands for this structure in `_recent`, and is quicker to look up."""
    return object()
