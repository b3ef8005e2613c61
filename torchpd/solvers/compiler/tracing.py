"""Records a function of tensors as a graph whose every tensor is an argument."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

aten = torch.ops.aten


@dataclass(frozen=True)
class Trace:
    """`graph(*arguments, *constants)`. The constants are what the function read on its own."""

    graph: fx.GraphModule
    constants: list[Tensor]


def trace(function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor]) -> Trace:
    """Fake tensors make code that leaves torch, such as a NumPy operator, fail loudly here."""
    distinct = [x.detach().requires_grad_(x.requires_grad) for x in arguments]
    graph = make_fx(
        lambda arguments: list(function(*arguments)),
        decomposition_table=_AS_SLICES_AND_PADS,
        tracing_mode="fake",
        _allow_non_fake_inputs=True,
    )(distinct)

    flat, nodes = fx.Graph(), dict[fx.Node, fx.Node]()
    lifted: dict[int, tuple[Tensor, fx.Node]] = {}
    graph.graph.eliminate_dead_code()
    for index, node in enumerate(graph.graph.find_nodes(op="placeholder")):
        nodes[node] = flat.placeholder(f"argument{index}")
        nodes[node].meta = dict(node.meta)
    for node in graph.graph.find_nodes(op="get_attr"):
        constant = getattr(graph, str(node.target))
        if id(constant) not in lifted:
            lifted[id(constant)] = constant, flat.placeholder(f"constant{len(lifted)}")
            lifted[id(constant)][1].meta = dict(node.meta)
        nodes[node] = lifted[id(constant)][1]
    for node in graph.graph.nodes:
        if node not in nodes:
            nodes[node] = flat.node_copy(node, nodes.__getitem__)
    return Trace(fx.GraphModule({}, flat), [constant for constant, _ in lifted.values()])


def _pad(x: Tensor, widths: Sequence[int], value: float = 0) -> Any:
    """One axis at a time, with negative widths as slices."""
    if min(widths, default=0) >= 0 and not any(widths[:-2]):
        return NotImplemented
    for count, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True)):
        start, cut = max(-before, 0), max(-after, 0)
        if start or cut:
            x = x.narrow(-1 - count, start, x.shape[-1 - count] - start - cut)
        if before > 0 or after > 0:
            x = F.pad(x, (0, 0) * count + (max(before, 0), max(after, 0)), value=value)
    return x


def _slice_backward(g: Tensor, sizes: list[int], dim: int, start: int, end: int, step: int) -> Any:
    if step != 1:
        return NotImplemented
    start, _, _ = slice(start, end).indices(sizes[dim])
    widths = (start, sizes[dim] - start - g.shape[dim])
    return F.pad(g, (0, 0) * (g.ndim - 1 - dim % g.ndim) + widths)


def _split(x: Tensor, sizes: list[int], dim: int = 0) -> list[Tensor]:
    return [x.narrow(dim, sum(sizes[:k]), size) for k, size in enumerate(sizes)]


# Leaves `lowering` only a few kinds of node to understand.
_AS_SLICES_AND_PADS: dict[Any, Callable[..., Any]] = {
    aten.constant_pad_nd.default: _pad,
    aten.slice_backward.default: _slice_backward,
    aten.split_with_sizes.default: _split,
    aten.unbind.int: lambda x, dim=0: [x.select(dim, k) for k in range(x.shape[dim])],
    aten.stack.default: lambda xs, dim=0: torch.cat([x.unsqueeze(dim) for x in xs], dim),
}
