"""Cuts a kernel into stages: a costly value that is read at several offsets is computed once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Sequence

from torchpd.fusion.axes import Axes
from torchpd.fusion.cutting import CHEAP, costs, domain
from torchpd.fusion.graph import VIEWS, Node

#: A stage's level, which orders the stages, and its extents.
Place = tuple[int, tuple[int, ...]]


def place(
    order: Sequence[Node], leaves: Container[Node], results: Sequence[Node], axes: Axes
) -> dict[Node, Place]:
    """The stage of each result, and of each temporary that passes between stages."""
    grid, held = domain(results[0], axes), set(results)
    if not axes.is_field(grid):
        return dict.fromkeys(results, (0, ()))
    while True:
        places = _places(order, leaves, held, axes)
        if not (shared := _shared(order, leaves, held, places, axes, axes.space(grid))):
            return {node: places[node] for node in order if node in held}
        held |= shared


def _places(
    order: Sequence[Node], leaves: Container[Node], held: Container[Node], axes: Axes
) -> dict[Node, Place]:
    """Each node at its earliest: a shifted value needs the stages before it to be done."""
    places: dict[Node, Place] = {}
    done: dict[Node, int] = {}
    for node in order:
        operands = () if node in leaves else node.operands
        finished = max((done[operand] for operand in operands), default=0)
        level = max((places[operand][0] for operand in operands), default=0)
        level = finished if operands and axes.is_stencil(node) else level
        grid = node if node in leaves else domain(node, axes)
        places[node] = level, tuple(grid.shape[axis] for axis in axes.inner_loops(grid))
        done[node] = level + 1 if node in held else finished
    return places


def _shared(
    order: Sequence[Node],
    leaves: Container[Node],
    held: set[Node],
    places: dict[Node, Place],
    axes: Axes,
    space: object,
) -> set[Node]:
    """The costly nodes that are needed at more than one offset, or in more than one stage."""
    cost = costs(order, {node for node in order if node in leaves or node in held}, axes)
    needs: dict[Node, set[tuple[Place, tuple[object, ...]]]] = defaultdict(set)
    found = set()
    for node in reversed(order):
        if node in leaves:
            continue
        is_costly = cost[node] > CHEAP and node.op not in VIEWS
        if len(needs[node]) > 1 and is_costly and axes.space(node) == space:
            found.add(node)
        own = {(places[node], ())} if node in held or node in found else needs[node]
        if axes.is_stencil(node) and node.detail[1]:
            move = axes.dimensions[node][node.detail[0]], node.detail[1]
            own = {(stage, _moved(moves, *move)) for stage, moves in own}
        for operand in node.operands:
            needs[operand] |= own
    return found


def _moved(moves: tuple, dimension: int, offset: int) -> tuple[object, ...]:
    offsets = dict(moves)
    offsets[dimension] = offsets.get(dimension, 0) + offset
    return tuple(sorted(pair for pair in offsets.items() if pair[1]))
