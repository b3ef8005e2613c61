"""Runs a graph: its kernels and torch calls in order, with gradients if autograd is on."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._precision import unwatched, watched
from torchpd.fusion import derivative
from torchpd.fusion.axes import Axes
from torchpd.fusion.blueprint import Original, blueprint
from torchpd.fusion.collector import collector_paused
from torchpd.fusion.devices import Backend, has_memory
from torchpd.fusion.graph import VIEWS, Node, ancestry, by_torch, entrywise, evaluate
from torchpd.fusion.lowering import Lowered
from torchpd.fusion.memory import Memory
from torchpd.fusion.overwriting import overwriting


class Step(NamedTuple):
    run: TorchStep | KernelStep | SideBySide
    reads: list[int]
    writes: list[int]
    #: The values that nothing needs afterwards.
    frees: list[int]


class Program:
    """If it `repeats`, its outputs are the first inputs of the next iteration."""

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        backend: Backend,
        repeats: bool = False,
        original: Original | None = None,
    ) -> None:
        order, axes, parts = blueprint(inputs, outputs, repeats, original)
        self.nodes = len(order)
        readers = Counter([*inputs, *outputs, *(x for node in order for x in node.operands)])
        runs: list[Any] = [
            TorchStep(part, backend.device, readers)
            if isinstance(part, Node)
            else KernelStep(part, axes, backend)
            for part in parts
        ]
        runs = _side_by_side(runs) if backend.shares_launches else runs
        produced = (node for run in runs for node in run.outputs)
        slots = {node: slot for slot, node in enumerate((*inputs, *produced))}
        self._blanks: list[Any] = [None] * (len(slots) - len(inputs))
        self._outputs = [slots[node] for node in outputs]
        self._inputs = inputs
        self._transposed: Program | None = None
        self.steps: list[Step] = []
        needed = set(self._outputs)
        for run in reversed(runs):
            reads, writes = ([slots[node] for node in side] for side in (run.inputs, run.outputs))
            self.steps.insert(0, Step(run, reads, writes, list(set(reads) - needed)))
            needed.update(reads)

    def __call__(self, inputs: Sequence[Any], memory: Memory | None = None) -> list[Tensor]:
        return unwatched(self._run, inputs, memory)

    def _run(self, inputs: Sequence[Any], memory: Memory | None) -> list[Tensor]:
        values: list[Any] = [*inputs, *self._blanks]
        for run, reads, writes, frees in self.steps:
            for slot, x in zip(writes, run([values[k] for k in reads], memory), strict=True):
                values[slot] = x
            for slot in frees:
                values[slot] = None
        return [values[slot] for slot in self._outputs]

    def repeat(
        self, inputs: Sequence[Any], most: int, memory: Memory | None
    ) -> tuple[list[Tensor], int]:
        """As many iterations as one sweep holds, and their number."""
        run, reads, writes, _ = self.steps[0]
        if torch.is_grad_enabled() or not (
            isinstance(run, KernelStep) and run.lowered.kernel.feeds
        ):
            return self(inputs, memory), 1
        count = run.launch.iterations(most)
        found = unwatched(run.launch, [inputs[k] for k in reads], memory, count)
        results = dict(zip(writes, found, strict=True))
        return [results[slot] for slot in self._outputs], count

    def transposed(self, inputs: Sequence[Any]) -> tuple[Program, list[Tensor]] | None:
        """If an iteration is one kernel: its `KernelStep.transposed`, and the constants of that."""
        run, reads, writes, _ = self.steps[0]
        if not (isinstance(run, KernelStep) and run.lowered.kernel.feeds):
            return None
        if self._transposed is None:
            outputs = [run.outputs[writes.index(slot)] for slot in self._outputs]
            self._transposed = run.transposed(dict(zip(outputs, self._inputs, strict=False)))
        return self._transposed, [inputs[k] for k in reads]

    def moved(self, twins: Mapping[Node, Node]) -> Program:
        """The same steps in a graph of other sizes, where no derivative is needed."""
        program = copy.copy(self)
        program.steps = [step._replace(run=step.run.moved(twins)) for step in self.steps]
        return program

    def fits(self, twins: Mapping[Node, Node], inputs: Sequence[Any]) -> bool:
        """Whether, once it is moved, its kernels get the shapes that they take for granted."""
        given = zip(self._inputs, inputs, strict=True)
        kernels = (kernel for step in self.steps for kernel in step.run.kernels)
        suit = all(twins[node].shape == x.shape for node, x in given if isinstance(x, Tensor))
        return suit and all(kernel.moved(twins).fits() for kernel in kernels)

    def describe(self) -> list[str]:
        return [line for step in self.steps for line in step.run.describe().splitlines()]


class TorchStep:
    kernels: Sequence[Lowered] = ()

    def __init__(self, node: Node, device: torch.device, readers: Mapping[Node, int]) -> None:
        self.node, self.device = node, device
        self.inputs, self.outputs = node.operands, (node,)
        self._overwriting = overwriting(node, readers, device)

    def __call__(self, operands: list[Any], memory: Memory | None) -> tuple[Any]:
        node = self.node
        if self._overwriting and not torch.is_grad_enabled():
            result: Any = self._overwriting(*operands)
        elif node.op == "call":
            with watched() if node.detail.may_round else nullcontext():
                result = node.detail(operands)
        elif node.op == "item":
            result = operands[0][node.detail]
        else:
            result = by_torch(node, operands, self.device)
        if isinstance(result, Tensor) and (
            result.shape != node.shape or result.dtype != node.dtype
        ):
            raise RuntimeError(f"{self.describe()} gave another shape or dtype than when recorded")
        return (result,)

    def moved(self, twins: Mapping[Node, Node]) -> TorchStep:
        return TorchStep(twins[self.node], self.device, Counter())

    def describe(self) -> str:
        if self.node.op == "item" or self.node.op in VIEWS:
            return ""
        return f"torch: {self.node.detail.label if self.node.op == 'call' else self.node.op}"


class KernelStep:
    def __init__(self, lowered: Lowered, axes: Axes, backend: Backend) -> None:
        self._axes = axes
        self.lowered, self.backend, self.launch = lowered, backend, backend.launcher(lowered)
        self.inputs, self.outputs, self.kernels = lowered.inputs, lowered.outputs, [lowered]
        self._constant: dict[tuple[bool, ...], list[int]] = {}
        self._pullbacks: dict[tuple[tuple[bool, ...], ...], Callable[..., Any]] = {}

    def __call__(self, operands: list[Tensor], memory: Memory | None) -> Sequence[Tensor]:
        if torch.is_grad_enabled() and any(x.requires_grad for x in operands):
            return _Differentiable.apply(self, *operands)
        return self.launch(operands, memory, 1)

    def moved(self, twins: Mapping[Node, Node]) -> KernelStep:
        return KernelStep(self.lowered.moved(twins), self._axes, self.backend)

    def constant_outputs(self, wanted: tuple[bool, ...]) -> list[int]:
        """Those that depend on no input with a gradient."""
        if wanted not in self._constant:
            order = ancestry(self.outputs, set(self.inputs))
            active = derivative.dependents(order, self.inputs, _chosen(self.inputs, wanted))
            self._constant[wanted] = [k for k, y in enumerate(self.outputs) if y not in active]
        return self._constant[wanted]

    def pull_back(
        self,
        operands: Sequence[Tensor],
        wanted: tuple[bool, ...],
        cotangents: Sequence[Tensor | None],
    ) -> list[Tensor | None]:
        """It computes the forward pass again, so that only the operands have to be kept."""
        given = tuple(g is not None for g in cotangents)
        if (wanted, given) not in self._pullbacks:
            self._pullbacks[wanted, given] = self._derive(wanted, given)
        return self._pullbacks[wanted, given](
            [*operands, *(g for g in cotangents if g is not None)]
        )

    @collector_paused()
    def transposed(self, feeds: Mapping[Node, Node]) -> Program:
        """It repeats `a = source + Jᵀa`. It takes `a`, `source` and then this kernel's inputs."""
        seeds, sources = ({y: Node("input", (), y.shape, y.dtype) for y in feeds} for _ in range(2))
        found = derivative.pull_back(
            self.inputs, [x for x in feeds.values() if x in self.inputs], seeds
        )
        outputs = [
            entrywise("add", sources[y], found[x]) if x in found else entrywise("clone", sources[y])
            for y, x in feeds.items()
        ]
        alike = [*seeds.items(), *sources.items(), *zip(feeds, outputs, strict=True)]
        inputs = [*seeds.values(), *sources.values(), *self.inputs]
        return Program(inputs, outputs, self.backend, True, Original(self._axes, alike))

    def describe(self) -> str:
        kernel = self.lowered.kernel
        lengths = " + ".join(str(len(stage.code)) for stage in kernel.stages)
        kind = f"{len(kernel.stages)} stage{'s' * (len(kernel.stages) > 1)}"
        over = f"over {'x'.join(map(str, self.lowered.sizes))}" if kernel.inner else "per sample"
        repeats = ", several iterations per sweep" if kernel.feeds and self.launch.repeats else ""
        return f"kernel: {kind} of {lengths} instructions {over}{repeats}"

    @collector_paused()
    def _derive(self, wanted: tuple[bool, ...], given: tuple[bool, ...]) -> Callable[..., Any]:
        seeds = {y: Node("input", (), y.shape, y.dtype) for y in _chosen(self.outputs, given)}
        found: Mapping[Node, Node] = derivative.pull_back(
            self.inputs, _chosen(self.inputs, wanted), seeds
        )
        inputs, outputs = [*self.inputs, *seeds.values()], list(found.values())
        alike = [*seeds.items(), *found.items()]
        original = Original(self._axes, alike, self.lowered.kernel.is_iterated)
        program = Program(inputs, outputs, self.backend, original=original)

        def pull_back(tensors: list[Tensor]) -> list[Tensor | None]:
            if all(map(has_memory, tensors[len(self.inputs) :])):
                results = program(tensors)
            else:
                results = evaluate(inputs, outputs, tensors, self.backend.device)
            gradients = dict(zip(found, results, strict=True))
            return [gradients.get(node) for node in self.inputs]

        return pull_back


class SideBySide:
    """Kernels that do not need each other's results. Without gradients they share launches."""

    def __init__(self, steps: list[KernelStep]) -> None:
        self._steps, self.kernels = steps, [step.lowered for step in steps]
        self._launch = steps[0].backend.launcher(*self.kernels)
        self.inputs = [node for step in steps for node in step.inputs]
        self.outputs = [node for step in steps for node in step.outputs]

    def __call__(self, operands: list[Tensor], memory: Memory | None) -> Sequence[Tensor]:
        if not (torch.is_grad_enabled() and any(x.requires_grad for x in operands)):
            return self._launch(operands, memory, 1)
        rest = iter(operands)
        return [y for step in self._steps for y in step([next(rest) for _ in step.inputs], memory)]

    def moved(self, twins: Mapping[Node, Node]) -> SideBySide:
        return SideBySide([step.moved(twins) for step in self._steps])

    def describe(self) -> str:
        return "\n".join(step.describe() for step in self._steps)


def _side_by_side(runs: list[TorchStep | KernelStep]) -> list[TorchStep | KernelStep | SideBySide]:
    turns: list[list[Any]] = []
    for run in runs:
        turn = turns[-1] if turns else []
        is_kernel = turn and isinstance(turn[0], KernelStep) and isinstance(run, KernelStep)
        if is_kernel and {y for x in turn for y in x.outputs}.isdisjoint(run.inputs):
            turn.append(run)
        else:
            turns.append([run])
    return [SideBySide(turn) if len(turn) > 1 else turn[0] for turn in turns]


class _Differentiable(torch.autograd.Function):
    """The backward pass is a program too, so it has derivatives of its own."""

    @staticmethod
    def forward(ctx: Any, step: KernelStep, *operands: Tensor) -> tuple[Tensor, ...]:
        results = step.launch(operands, None, 1)
        ctx.step = step
        ctx.save_for_backward(*operands)
        ctx.set_materialize_grads(False)
        if constant := step.constant_outputs(ctx.needs_input_grad[1:]):
            ctx.mark_non_differentiable(*(results[k] for k in constant))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.step.pull_back(ctx.saved_tensors, ctx.needs_input_grad[1:], cotangents)


def _chosen(nodes: Sequence[Node], flags: Sequence[bool]) -> list[Node]:
    return [node for node, flag in zip(nodes, flags, strict=True) if flag]
