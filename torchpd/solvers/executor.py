"""Runs a method's pure functions: plain or compiled, in place or under autograd."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchpd._inplace import Workspace, overwriting
from torchpd._tensors import is_transformed
from torchpd.solvers import policy
from torchpd.solvers.method import Method, Tensors

if TYPE_CHECKING:
    from torchpd.solvers.compiler.program import Tracer

T = TypeVar("T")
Transposed = Callable[[list[Tensor], list[Tensor]], list[Tensor]]


class Executor:
    """`records` says that autograd follows the iteration, so nothing may be overwritten."""

    def __init__(self, method: Method, compilation: bool | str, records: bool = False) -> None:
        self.method, self.records = method, records
        self.workspace = None if records or is_transformed() else Workspace()
        self.compilation = False if policy.is_traced(method) else compilation
        self.account = policy.Account(method, records) if self.compilation == "auto" else None
        self.tracer: Tracer | None = None
        if self.compilation is True:
            if missing := policy.missing_tool(method.problem.zeros.device):
                raise RuntimeError(f"compile=True needs {missing}; compile='auto' runs without")
            self._start_compiling()

    def expect(self, iterations: int) -> None:
        """Announce iterations that are sure to come."""
        if self.account and not self.tracer and self.account.pays(iterations):
            available = not policy.missing_tool(self.method.problem.zeros.device)
            self.account.settle(available)
            if available:
                self._start_compiling()

    def describe(self, iterations: int) -> str:
        self.expect(iterations)
        if self.tracer:
            return "yes"
        if self.account is None:
            return "no"
        missing = policy.missing_tool(self.method.problem.zeros.device)
        return f"no, it needs {missing}" if missing else "not yet; once the work done pays for it"

    def own(self, point: Tensors) -> Tensors:
        """A point that is independent of the given one, should either be overwritten."""
        if self.workspace is None:
            return point
        return {key: self.workspace.take(x, x.shape).copy_(x) for key, x in point.items()}

    def start(self) -> tuple[Tensors, Tensors]:
        with overwriting(self.workspace):
            return self.method.start()

    def advance(self, point: Tensors, steps: Tensors, count: int) -> Tensors:
        """`count` iterations. Without autograd they may overwrite `point`."""

        def uncompiled() -> Tensors:
            current = point
            with overwriting(self.workspace):
                for _ in range(count):
                    current = self.method.step(current, steps)
                    self.exchange(current)
            if self.account:
                self.account.spend(count)
            return current

        return self._either(self._advance, uncompiled, point, steps, count)

    def call(self, name: str, first: Tensors, second: Tensors) -> Tensors:
        """One of the method's other functions."""

        def compiled(tracer: Tracer) -> Tensors:
            traced = tracer.get(name, first, second, False)
            arguments = [*_arranged(first).values(), *second.values(), *traced.constants]
            results = traced.program.bind([x.detach() for x in arguments])()
            return dict(zip(traced.keys, results, strict=True))

        def uncompiled() -> Tensors:
            with overwriting(self.workspace):
                return getattr(self.method, name)(first, second)

        return uncompiled() if self.records else self._either(compiled, uncompiled)

    def readout(self, point: Tensors, steps: Tensors) -> Tensors:
        with overwriting(self.workspace):
            x = self.method.readout(point, steps)
        if self.workspace is None:
            return x
        self.workspace.release()
        # Detached, the result no longer counts as a view of the workspace's memory.
        return {name: value.detach().contiguous() for name, value in x.items()}

    def transposed(self, point: Tensors, steps: Tensors) -> Transposed:
        """The map `(a, g) -> g + Jᵀa` for the Jacobian `J` of one step at `point`."""
        with torch.enable_grad():
            inputs = {key: x.detach().requires_grad_() for key, x in point.items()}
            stepped = self.method.step(inputs, steps)
            # Keeps every entry in the graph, also one that the step ignores.
            outputs = [stepped[k] if stepped[k].requires_grad else 0 * inputs[k] for k in point]

        def compiled(tracer: Tracer, adjoint: list[Tensor]) -> list[Tensor]:
            traced = tracer.get("step", point, steps, True)
            arguments = [*point.values(), *steps.values(), *traced.constants]
            wanted = [index < len(point) for index in range(len(arguments))]
            return traced.program.pull_back(arguments, wanted, adjoint)

        def apply(adjoint: list[Tensor], gradient: list[Tensor]) -> list[Tensor]:
            def uncompiled() -> list[Tensor]:
                if self.account:
                    self.account.spend(1)
                leaves = list(inputs.values())
                return list(
                    torch.autograd.grad(outputs, leaves, adjoint, True, materialize_grads=True)
                )

            pulled = self._either(compiled, uncompiled, adjoint)
            return [a + g for a, g in zip(pulled, gradient, strict=True)]

        return apply

    def _advance(self, tracer: Tracer, point: Tensors, steps: Tensors, count: int) -> Tensors:
        from torchpd.solvers.compiler.program import Differentiable

        point = {k: x.contiguous() for k, x in point.items()} if self.records else _arranged(point)
        traced = tracer.get("step", point, steps, self.records)
        tensors, others = list(point.values()), [*steps.values(), *traced.constants]
        if self.records:
            for _ in range(count):
                tensors = Differentiable.apply(traced.program, *tensors, *others)
            return dict(zip(point, tensors, strict=True))
        iterate = traced.program.bind([*tensors, *(x.detach() for x in others)], len(tensors))
        for _ in range(count):
            iterate()
            self.exchange(point)
        return point

    def _either(self, compiled: Callable[..., T], uncompiled: Callable[[], T], *args: object) -> T:
        if self.tracer is None:
            return uncompiled()
        try:
            return compiled(self.tracer, *args)
        except policy.CompileError as error:
            if self.account is None:
                raise
            warnings.warn(f"running uncompiled: {error}", RuntimeWarning, stacklevel=2)
            self.account.settle(False)
            self.tracer = None
            return uncompiled()

    def _start_compiling(self) -> None:
        from torchpd.solvers.compiler.program import Tracer

        self.tracer = Tracer(self.method)

    def exchange(self, point: Tensors) -> None:
        domain = self.method.problem.domain
        if domain.is_split:
            domain.exchange(self.method.layout(point))


def _arranged(point: Tensors) -> Tensors:
    from torchpd.solvers.compiler.pieces import piece_by_piece

    return {key: piece_by_piece(x) for key, x in point.items()}
