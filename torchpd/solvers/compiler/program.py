"""Compiled functions of a method, found again by the method's structure."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

from torchpd.solvers.compiler.inventory import inventory
from torchpd.solvers.compiler.kernel import Kernel
from torchpd.solvers.compiler.tracing import trace
from torchpd.solvers.method import Method, Tensors
from torchpd.solvers.policy import CompileError

# Tracing and Inductor keep global state.
_lock = threading.RLock()


@contextmanager
def _compiling() -> Iterator[None]:
    # The hooks hide the trace's tensors from a checkpoint that may be running.
    with _lock, torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach(), lambda x: x):
        try:
            yield
        except Exception as error:
            cause = next(iter(str(error).splitlines()), type(error).__name__)
            raise CompileError(f"the iteration cannot be compiled: {cause}") from error


class Program:
    """A graph with its kernels: one per layout of the arguments, and one for each gradient."""

    def __init__(self, graph: fx.GraphModule) -> None:
        self.graph = graph
        self._kernels: dict[Hashable, Kernel] = {}

    def bind(self, arguments: Sequence[Tensor], updates: int = 0) -> Callable[[], list[Tensor]]:
        key = (updates, _layout(arguments))
        if key not in self._kernels:
            with _compiling():
                self._kernels[key] = Kernel(self.graph, arguments, updates)
        return self._kernels[key].bind(arguments)

    def pull_back(
        self, arguments: Sequence[Tensor], wanted: Sequence[bool], gradients: Sequence[Tensor]
    ) -> list[Tensor]:
        """The gradients of the wanted arguments. It recomputes the graph instead of storing it."""
        both = [*(x.detach() for x in arguments), *(g.contiguous() for g in gradients)]
        key, count = (tuple(wanted), _layout(both)), len(arguments)

        def backward(*tensors: Tensor) -> Sequence[Tensor]:
            inputs = [x.detach().requires_grad_(w) for x, w in zip(tensors, wanted, strict=False)]
            with torch.enable_grad():
                return vector_jacobian(self.graph(*inputs), inputs, wanted, tensors[count:])

        if key not in self._kernels:
            with _compiling():
                traced = trace(backward, both)
                assert not traced.constants
                self._kernels[key] = Kernel(traced.graph, both, 0)
        return self._kernels[key].bind(both)()


class Differentiable(torch.autograd.Function):
    """A program under autograd. It keeps its arguments and nothing else."""

    @staticmethod
    def forward(ctx: Any, program: Program, *arguments: Tensor) -> tuple[Tensor, ...]:
        ctx.program = program
        ctx.save_for_backward(*arguments)
        return tuple(program.bind([x.detach() for x in arguments])())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        arguments, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled():
            # A second derivative is coming, which only the uncompiled graph can give. The views
            # keep apart arguments that were computed from each other.
            inputs = [x.view_as(x) for x in arguments]
            found = vector_jacobian(ctx.program.graph(*inputs), inputs, wanted, gradients, True)
        else:
            found = ctx.program.pull_back(arguments, wanted, gradients)
        remaining = iter(found)
        return None, *(next(remaining) if w else None for w in wanted)


def vector_jacobian(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    wanted: Sequence[bool],
    gradients: Sequence[Tensor],
    create_graph: bool = False,
) -> Sequence[Tensor]:
    live = [(y, g) for y, g in zip(outputs, gradients, strict=True) if y.requires_grad]
    return torch.autograd.grad(
        [y for y, _ in live],
        [x for x, w in zip(inputs, wanted, strict=True) if w],
        [g for _, g in live],
        create_graph=create_graph,
        materialize_grads=True,
    )


@dataclass(frozen=True)
class Traced:
    """A method's function: `program(*first.values(), *second.values(), *constants)`."""

    program: Program
    keys: list[str]
    constants: list[Tensor]


# Neither holds a tensor of any solve.
_by_code: dict[str, Program] = {}
_by_structure: dict[Hashable, tuple[Program, list[str], list[int]]] = {}


class Tracer:
    """Traces the functions of one method, unless one of equal structure was traced before."""

    def __init__(self, method: Method) -> None:
        self.method, self.found = method, inventory(method)
        self.structure = tuple(self.found.structure)
        self._own: dict[Hashable, Traced] = {}

    def get(self, name: str, first: Tensors, second: Tensors, records: bool) -> Traced:
        arguments = [*first.values(), *second.values()]
        key = (name, records, tuple(first), tuple(second), tuple(x.shape for x in arguments))
        if key not in self._own:
            needs = tuple(x.requires_grad for x in self.found.tensors) if records else ()
            shared = (key, self.structure, needs)
            if known := _by_structure.get(shared):
                program, keys, positions = known
                self._own[key] = Traced(program, keys, [self.found.tensors[k] for k in positions])
            else:
                with _compiling():
                    self._own[key] = self._trace(name, first, second, records)
                self._share(shared, self._own[key])
        return self._own[key]

    def _trace(self, name: str, first: Tensors, second: Tensors, records: bool) -> Traced:
        keys: list[str] = []

        def function(*tensors: Tensor) -> list[Tensor]:
            result = getattr(self.method, name)(
                dict(zip(first, tensors, strict=False)),
                dict(zip(second, tensors[len(first) :], strict=True)),
            )
            keys[:] = result
            return list(result.values())

        # Terms take their derivative-safe branches only for tensors that require gradients.
        arguments = [
            x.detach().requires_grad_(records) for x in (*first.values(), *second.values())
        ]
        with torch.set_grad_enabled(records):
            traced = trace(function, arguments)
        code = f"{traced.graph.code}{_layout([*arguments, *traced.constants])}"
        return Traced(_by_code.setdefault(code, Program(traced.graph)), keys, traced.constants)

    def _share(self, key: Hashable, traced: Traced) -> None:
        positions = {id(x): k for k, x in enumerate(self.found.tensors)}
        if self.found.is_complete and all(id(x) in positions for x in traced.constants):
            found = [positions[id(x)] for x in traced.constants]
            _by_structure[key] = traced.program, traced.keys, found


def _layout(tensors: Sequence[Tensor]) -> tuple[Hashable, ...]:
    """Strides of axes of size one mean nothing, and must not cause a recompilation."""
    layouts = ((x.shape, x.is_contiguous() or x.stride(), x.dtype, x.device) for x in tensors)
    return (*layouts, torch.get_num_threads())
