"""Records what a function does to its tensors, without computing anything.

The function gets placeholders: tensors of the right shape, dtype and device that take no memory.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpd import _precision
from torchpd.fusion.graph import VIEWS, Node, Unknown, entrywise
from torchpd.fusion.vocabulary import COMPLEX, IN_PLACE, VOCABULARY

_PROPERTIES = ("shape", "ndim", "dtype", "device", "layout", "is_cpu", "is_cuda", "is_mps")
_METHODS = ("size", "dim", "numel", "__len__", "is_complex", "is_floating_point")
_QUESTIONS = {
    *(getattr(Tensor, name).__get__ for name in _PROPERTIES),
    *(getattr(Tensor, name) for name in _METHODS),
    *(torch.numel, torch.is_complex, torch.is_floating_point, torch.promote_types),
}
_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]

_thread = threading.local()


class Unrecordable(BaseException):
    """The function needs values. It is no `Exception`, so that a user's code does not catch it."""


class Call(NamedTuple):
    """A function that stays in torch. Its operands take the places of the `Hole`s."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    label: str
    #: Whether the arguments are just the operands, as they mostly are.
    is_flat: bool
    #: Whether it may convolve or multiply matrices, which TF32 would round.
    may_round: bool

    def __call__(self, operands: Sequence[Any]) -> Any:
        if self.is_flat:
            return self.function(*operands, **self.keywords)
        arguments, keywords = _replaced(self[1:3], Hole, lambda hole: operands[hole.position])
        return self.function(*arguments, **keywords)


class Hole:
    def __init__(self, position: int) -> None:
        self.position = position


class Recorder(TorchFunctionMode):
    """`known` holds the ids of the tensors that a user's code may read."""

    def __init__(self, device: torch.device, known: Mapping[int, int]) -> None:
        super().__init__()
        self.device, self._known = device, known
        #: What the function reached other than through its arguments, with the input for it.
        self.captured: list[tuple[Any, Node]] = []
        self._nodes: dict[int, Node] = {}
        self._placeholders: list[Tensor] = []
        self._zeros: dict[torch.dtype, Tensor] = {}
        self._has_gradients, self._is_strict = torch.is_grad_enabled(), False
        self._writable: set[int] = set()

    @contextmanager
    def recording(self) -> Iterator[None]:
        with _activated(self), self:
            yield

    @contextmanager
    def only_primitives(self, writable: Sequence[Tensor]) -> Iterator[None]:
        """For code that we know nothing of, an unknown call may be random or have effects."""
        self._is_strict, self._writable = True, set(map(id, writable))
        try:
            yield
        finally:
            self._is_strict = False

    def placeholder(self, node: Node) -> Tensor:
        if node.dtype not in self._zeros:
            self._zeros[node.dtype] = torch.zeros((), dtype=node.dtype, device=self.device)
        self._placeholders.append(tensor := self._zeros[node.dtype].expand(node.shape))
        self._nodes[id(tensor)] = node
        return tensor

    def node(self, thing: Any) -> Node:
        if id(thing) not in self._nodes:
            if self._is_strict and (id(thing) not in self._known or thing.device != self.device):
                raise Unrecordable
            is_tensor = isinstance(thing, Tensor)
            shape, dtype = (thing.shape, thing.dtype) if is_tensor else ((), torch.uint8)
            self._nodes[id(thing)] = node = Node("input", (), shape, dtype)
            self.captured.append((thing, node))
        return self._nodes[id(thing)]

    def call(
        self,
        function: Callable[..., Any],
        args: Any,
        kwargs: Any,
        like: Any,
        label: str,
        may_round: bool,
    ) -> Any:
        """Leaves a function to torch. `like` has the shapes and dtypes of what it returns."""
        operands: list[Node] = []

        def hole(node: Node) -> Hole:
            operands.append(node)
            return Hole(len(operands) - 1)

        arguments, keywords = _replaced((args, kwargs), Node, hole)
        is_flat = len(args) == len(operands) and all(type(x) is Hole for x in arguments)
        call = Call(function, arguments, keywords, label, is_flat, may_round)
        if isinstance(like, (Tensor, Node)):
            return self.placeholder(Node("call", operands, like.shape, like.dtype, call))
        if not (isinstance(like, (tuple, list)) and all(isinstance(x, Tensor) for x in like)):
            raise Unrecordable(f"{label} gives no tensor")
        whole = Node("call", operands, (), torch.uint8, call)
        items = [Node("item", (whole,), x.shape, x.dtype, k) for k, x in enumerate(like)]
        return type(like)([self.placeholder(item) for item in items])

    def on_zeros(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Finds the shapes of a result. Meta tensors would, too, but take seconds to import."""

        def zeros(x: Tensor) -> Tensor:
            return torch.zeros(x.shape, dtype=x.dtype, device=x.device)

        args, kwargs = _replaced((args, kwargs), Tensor, zeros)
        with torch.no_grad():
            return function(*args, **kwargs)

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in _QUESTIONS or getattr(function, "__name__", "") == "_set_grad_enabled":
            return function(*args, **kwargs)
        if function == _REQUIRES_GRAD:
            return self._has_gradients and torch.is_grad_enabled()
        if function is _unrecorded:
            return function(*args)
        try:
            return self._primitive(function, args, kwargs)
        except (Unknown, TypeError):
            if self._is_strict:
                raise Unrecordable from None
        like, name = self.on_zeros(function, args, kwargs), function.__name__
        label = function.__self__.__name__ if name == "__get__" else name.strip("_")
        nodes, keywords = _replaced((args, kwargs), Tensor, self._read)
        return self.call(function, nodes, keywords, like, label, _precision.may_round(function))

    def _read(self, x: Tensor) -> Node:
        node = self.node(x)
        is_number = node.dtype.is_floating_point or node.dtype.is_complex
        if self._has_gradients and not torch.is_grad_enabled() and is_number:
            return entrywise("detach", node)
        return node

    def _primitive(self, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        entry = VOCABULARY.get(function) or IN_PLACE.get(function)
        if is_complex := _has_complex((*args, *kwargs.values())):
            entry = COMPLEX.get(function)
        devices = {x for x in (*args, kwargs.get("device")) if type(x) is torch.device}
        if entry is None or devices - {self.device}:
            raise Unknown
        nodes = _replaced(args, Tensor, self._read)
        keywords = kwargs and _replaced(kwargs, Tensor, self._read)
        result, first = entry(*nodes, **keywords), args[0]
        if function in IN_PLACE:
            if id(first) not in self._writable or (result.shape, result.dtype) != (
                first.shape,
                first.dtype,
            ):
                raise Unrecordable(f"{function.__name__} writes to a tensor that others can see")
            self._nodes[id(first)] = result
            return first
        if result is nodes[0]:
            self._writable.discard(id(first))
            return first
        placeholders = _replaced(result, Node, self.placeholder)
        # What is written to a view shows in its base, which a graph cannot follow.
        if isinstance(result, Node) and result.op not in (*VIEWS, "detach") and not is_complex:
            self._writable.add(id(placeholders))
        elif isinstance(first, Tensor):
            self._writable.discard(id(first))
        return placeholders


def active() -> Recorder | None:
    return getattr(_thread, "recorder", None)


@contextmanager
def _activated(recorder: Recorder | None) -> Iterator[None]:
    before, _thread.recorder = active(), recorder
    try:
        yield
    finally:
        _thread.recorder = before


def unrecorded(action: Callable[[], Any], x: Tensor) -> Any:
    """Runs `action` from inside a recorded function, with torch as it normally is."""
    return torch.overrides.handle_torch_function(_unrecorded, (x,), action)


def _unrecorded(action: Callable[[], Any]) -> Any:
    with _activated(None):
        return action()


def _has_complex(arguments: Sequence[Any]) -> bool:
    return any(
        x.is_complex() if isinstance(x, Tensor) else isinstance(x, complex)
        for argument in arguments
        for x in (argument if type(argument) in (tuple, list) else (argument,))
    )


def _replaced(tree: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    if isinstance(tree, kind):
        return replace(tree)
    if type(tree) in (tuple, list):
        return type(tree)([_replaced(item, kind, replace) for item in tree])
    if type(tree) is dict:
        return {key: _replaced(item, kind, replace) for key, item in tree.items()}
    return tree
