"""Cuts a graph into kernels, with torch calls between them.

Work happens in turns: torch calls at even times, kernels at odd ones. A kernel computes its
results from whatever lay in memory before its time, so a cheap value is computed again rather
than stored.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from typing import NamedTuple

from torchpd.fusion.axes import Axes
from torchpd.fusion.graph import VIEWS, Node

# A value of at most this many operations is cheaper to compute again than to store and load.
CHEAP = 2


class Group(NamedTuple):
    """The results of one kernel, and all nodes that it may read from memory."""

    results: list[Node]
    memory: set[Node]


def cut(
    order: Sequence[Node], inputs: Collection[Node], outputs: Sequence[Node], axes: Axes
) -> list[Node | Group]:
    """The steps in order. A lone node is left to torch."""
    calls = {node for node in order if node not in inputs and not axes.fuses(node)}
    computed = {node for node in order if node not in inputs and node not in calls}
    # These are complete only when their kernel ends.
    finals = {node for node in computed if axes.accumulates(node)}
    finals |= _unstaged(order, computed, axes)
    times = _earliest(order, inputs, calls, finals)

    # What torch or the caller needs has to be in memory, or be a view of what is.
    stored, views = set(finals), set()
    for node in (*outputs, *(operand for call in calls for operand in call.operands)):
        chain = [node]
        while chain[-1] in computed and _is_view(chain[-1], node in outputs):
            chain.append(chain[-1].operands[0])
        if chain[-1] in computed and chain[-1] not in finals:
            stored.add(node)
        else:
            views.update(chain[:-1])
    views -= stored
    _store_shared(order, computed, stored, times, axes)

    groups: dict[tuple[int, object], list[Node]] = defaultdict(list)
    for node in order:
        if node in stored:
            groups[times[node], axes.space(domain(node, axes))].append(node)
    steps: list[tuple[float, Node | Group]] = []
    for time in {time for time, _ in groups}:
        memory = {node for node in (*stored, *calls) if times[node] < time}.union(inputs)
        steps += [
            (time, Group(results, memory)) for key, results in groups.items() if key[0] == time
        ]
    for node in order:
        if node in views:
            times[node] = times[node.operands[0]] + times[node.operands[0]] % 2
        if node in views or node in calls:
            steps.append((times[node], node))
    return [step for _, step in sorted(steps, key=lambda step: step[0])]


def domain(result: Node, axes: Axes) -> Node:
    """The node over whose entries a kernel runs for this result."""
    return result.operands[0] if axes.accumulates(result) else result


def costs(order: Sequence[Node], free: Container[Node], axes: Axes) -> dict[Node, int]:
    """The operations per entry that each node takes, given the `free` ones; enough to compare."""
    found: dict[Node, int] = {}
    for node in order:
        if node in free or not axes.is_field(node):
            found[node] = 0
        elif node.op in (*VIEWS, "cat", "detach", "clone", "real", "imag"):
            found[node] = max(found[operand] for operand in node.operands)
        else:
            found[node] = min(1 + sum(found[operand] for operand in node.operands), CHEAP + 1)
    return found


def _unstaged(order: Sequence[Node], computed: set[Node], axes: Axes) -> set[Node]:
    """Stencils of stencils that go on into other loops. A kernel over those could not give them
    stages, and would compute each level anew at every offset."""
    cost = costs(order, set(order) - computed, axes)
    depths, found = dict.fromkeys(order, 0), set()
    for node in order:
        for operand in node.operands if node in computed and not axes.accumulates(node) else ():
            depth = depths[operand]
            if depth > 1 and axes.space(operand) != axes.space(node):
                found.add(operand)
            elif operand not in found:
                depth += cost[operand] > CHEAP and axes.is_stencil(node) and operand.op != "shift"
                depths[node] = max(depths[node], depth)
    return found


def _earliest(
    order: Sequence[Node], inputs: Container[Node], calls: Container[Node], finals: Container[Node]
) -> dict[Node, int]:
    times: dict[Node, int] = {}
    for node in order:
        operands = () if node in inputs else node.operands
        time = max((times[operand] + (operand in finals) for operand in operands), default=0)
        times[node] = time + (time % 2 if node in inputs or node in calls else 1 - time % 2)
    return times


def _is_view(node: Node, is_output: bool) -> bool:
    if node.op == "shift" and not is_output:
        axis, offset = node.detail
        return 0 <= offset <= node.operands[0].shape[axis] - node.shape[axis]
    return node.op == "reshape"


def _store_shared(
    order: Sequence[Node],
    computed: set[Node],
    stored: set[Node],
    times: dict[Node, int],
    axes: Axes,
) -> None:
    """Also store the costly values that kernels of different times need."""
    cost = costs(order, {node for node in order if node not in computed or node in stored}, axes)
    needed: dict[Node, set[int]] = defaultdict(set)
    for node in reversed(order):
        if node not in computed:
            continue
        is_shared = len(needed[node]) > 1 and cost[node] > CHEAP and node.op not in VIEWS
        if is_shared and node not in stored:
            stored.add(node)
            times[node] = min(needed[node])
        for operand in node.operands:
            needed[operand] |= {times[node]} if node in stored else needed[node]
