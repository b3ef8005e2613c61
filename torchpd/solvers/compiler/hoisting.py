"""Moves what does not change between iterations out of the iteration."""

from __future__ import annotations

from torch import Tensor, fx


def hoist(graph: fx.GraphModule, changing: int) -> tuple[fx.GraphModule, fx.GraphModule]:
    """`prelude` and `body` with `graph(*point, *rest) == body(*point, *prelude(*rest))`.

    The point is the first `changing` arguments. Inductor would otherwise repeat a division of
    steps for every vector of pixels.
    """
    arguments = graph.graph.find_nodes(op="placeholder")
    fixed = set(arguments[changing:])
    for node in graph.graph.nodes:
        sources = node.all_input_nodes
        is_tensor = node.op == "call_function" and isinstance(node.meta.get("val"), Tensor)
        if is_tensor and sources and fixed.issuperset(sources) and not _makes_constant(node):
            fixed.add(node)
    handed = [n for n in graph.graph.nodes if n in fixed and not fixed.issuperset(n.users)]

    prelude, body = fx.Graph(), fx.Graph()
    before: dict[fx.Node, fx.Node] = {}
    inside = {node: body.placeholder(node.name) for node in (*arguments[:changing], *handed)}
    for node, copy in inside.items():
        copy.meta = dict(node.meta)
    for node in graph.graph.nodes:
        if node in fixed:
            before[node] = prelude.node_copy(node, before.__getitem__)
        elif node not in inside:
            inside[node] = body.node_copy(node, inside.__getitem__)
    prelude.output([before[node] for node in handed])
    return fx.GraphModule({}, prelude), fx.GraphModule({}, body)


def _makes_constant(node: fx.Node) -> bool:
    """`new_zeros` and its kin cost a fused loop nothing, and must not become arrays."""
    name = str(node.target)
    return ".new_" in name or "_like" in name
