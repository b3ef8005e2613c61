"""Finds the kernels and torch calls of a graph, once for all sizes of its image.

A function is still recorded for each size, as it may branch on it. What comes after is reused if
the new graph is an earlier one with longer or shorter loops.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torchpd.fusion.axes import Axes
from torchpd.fusion.cutting import Group, cut
from torchpd.fusion.graph import Node, ancestry
from torchpd.fusion.lowering import Lowered, lower
from torchpd.fusion.recent import Recent

_MOST_VARIANTS = 8


class Original(NamedTuple):
    """Of a derivative: the axes of what it differentiates, and nodes with their gradients."""

    axes: Axes
    alike: list[tuple[Node, Node]]
    is_iterated: bool = False


class Blueprint(NamedTuple):
    order: list[Node]
    axes: Axes
    #: The steps in order. A lone node is left to torch.
    parts: list[Node | Lowered]


_variants = Recent[list[Blueprint]]()


def blueprint(
    inputs: Sequence[Node], outputs: Sequence[Node], repeats: bool, original: Original | None
) -> Blueprint:
    """If it `repeats`, its outputs are the first inputs of the next iteration."""
    leaves = set(inputs)
    order = ancestry(outputs, leaves)
    feeds = dict(zip(outputs, inputs, strict=False)) if repeats else {}
    alike = original.alike if original else list(feeds.items())
    is_iterated = repeats or (original is not None and original.is_iterated)
    positions = {node: position for position, node in enumerate(order)}
    structure = (
        tuple(_without_sizes(node, positions, node in leaves) for node in order),
        tuple(tuple(map(positions.get, nodes)) for nodes in (inputs, outputs, *alike)),
        tuple(map(original.axes.unrolled_axes, order)) if original else (),
        (repeats, is_iterated),
    )
    for earlier in (variants := _variants.get(structure) or []):
        twins = dict(zip(earlier.order, order, strict=True))
        if axes := earlier.axes.resized(twins):
            steps = (twins[x] if isinstance(x, Node) else x.moved(twins) for x in earlier.parts)
            return Blueprint(order, axes, list(steps))
    axes = Axes(order, leaves, alike, original.axes if original else None)
    groups = cut(order, leaves, outputs, axes)
    feeds = feeds if len(groups) == 1 else {}
    parts = [lower(x, axes, feeds, is_iterated) if isinstance(x, Group) else x for x in groups]
    variants = [Blueprint(order, axes, parts), *variants][:_MOST_VARIANTS]
    _variants.put(structure, variants, len(order) * len(variants))
    return variants[0]


def _without_sizes(node: Node, positions: Mapping[Node, int], is_leaf: bool) -> tuple[object, ...]:
    # What torch is to call has no bearing on the kernels. As text, -0.0 is not 0.0.
    detail = (
        None if node.op == "call" else node.detail.hex() if node.op == "number" else node.detail
    )
    operands = None if is_leaf else tuple(map(positions.get, node.operands))
    return node.op, detail, node.dtype, len(node.shape), operands
