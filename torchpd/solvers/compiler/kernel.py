"""Compiles a traced graph with Inductor, the back end of `torch.compile`.

Calling Inductor directly skips Dynamo's guards, which cost as much as a small iteration, and
its limit on recompilations.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch._inductor
from torch import Tensor, fx

from torchpd.solvers.compiler.hoisting import hoist
from torchpd.solvers.compiler.lowering import Lowering
from torchpd.solvers.compiler.pieces import Pieces, natural_grid
from torchpd.solvers.compiler.tracing import trace

_OPTIONS = {
    # Shapes and strides are part of the key under which a kernel is found.
    "size_asserts": False,
    # A stored temporary splits the loop over the pixels. `Lowering` decides which are stored.
    "realize_reads_threshold": 10_000,
    "realize_opcount_threshold": 10_000,
    "realize_acc_reads_threshold": 10_000,
    "cpp.enable_floating_point_contract_flag": "fast",
    "max_fusion_size": 512,
    "cpp.max_horizontal_fusion_size": 512,
}


class Kernel:
    """`graph`, fused. With `updates=n`, its results overwrite its first `n` arguments."""

    def __init__(self, graph: fx.GraphModule, arguments: Sequence[Tensor], updates: int) -> None:
        self.updates = updates
        graph, self.prelude = _without_mutation(graph, arguments), None
        if updates:
            self.prelude, graph = hoist(graph, updates)
        self.grids = [natural_grid(x.shape) for x in self._prepared(arguments)]
        lowering = Lowering(graph)

        def lowered(*flat: Tensor) -> list[Tensor]:
            inputs, remaining = [], list(flat)
            for grid in self.grids[:updates]:
                inputs.append(Pieces.of(remaining[: math.prod(grid)], grid))
                del remaining[: math.prod(grid)]
            for x, grid in zip(remaining, self.grids[updates:], strict=True):
                inputs.append(Pieces.whole(x).cut(grid))
            results = [Pieces.whole(x) for x in lowering.run(*inputs)]
            if not updates:
                return [result.map(lowering.by_rows).tensor() for result in results]
            news = [
                x
                for new, old in zip(results, inputs, strict=False)
                for x in new.cut(old.grid).tensors()
            ]
            # A result that is itself an argument has to be read before anything is written.
            for old, new in zip(flat, [lowering.by_rows(x).clone() for x in news], strict=False):
                old.copy_(new)
            return []

        # Separate examples, or the compiler would treat pieces of one tensor as overlapping.
        examples: list[Any] = [
            torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=x.device)
            for x in self._flat(arguments)
        ]
        with torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="torch")
            traced = trace(lowered, examples)
            self.masks = traced.constants
            self.function = torch._inductor.compile(traced.graph, examples + self.masks, _OPTIONS)

    def bind(self, arguments: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        """The call with these arguments, to be made once or many times."""
        function, flat = self.function, [*self._flat(arguments), *self.masks]
        return lambda: function(*flat)

    def _flat(self, arguments: Sequence[Tensor]) -> list[Tensor]:
        flat = []
        for x, grid in zip(arguments[: self.updates], self.grids, strict=False):
            flat += Pieces.whole(x).cut(grid).tensors() if math.prod(grid) > 1 else [x]
        return [*flat, *self._prepared(arguments)[self.updates :]]

    def _prepared(self, arguments: Sequence[Tensor]) -> Sequence[Tensor]:
        if self.prelude is None:
            return arguments
        return [*arguments[: self.updates], *self.prelude.forward(*arguments[self.updates :])]


def _without_mutation(graph: fx.GraphModule, arguments: Sequence[Tensor]) -> fx.GraphModule:
    """Pieces are copies, so a write through a view would not reach them."""
    schemas = (getattr(node.target, "_schema", None) for node in graph.graph.nodes)
    if not any(schema and schema.is_mutable for schema in schemas):
        return graph
    with torch.no_grad():
        return trace(torch.func.functionalize(graph), arguments).graph
