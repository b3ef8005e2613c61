"""The derivative of a graph, which is again a graph. Kinks take the subgradients of torch."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import torch

from torchpd.fusion import graph
from torchpd.fusion.graph import Node, pointwise, where
from torchpd.fusion.ties import CLAMP_PASSES_TIES


def dependents(order: Sequence[Node], leaves: Sequence[Node], wanted: Sequence[Node]) -> set[Node]:
    """The nodes through which a gradient can reach the `wanted` ones among the leaves."""
    found, given = set(wanted), set(leaves)
    for node in order:
        is_cut = node in given or node.dtype == torch.bool or node.op == "detach"
        if not is_cut and not found.isdisjoint(node.operands):
            found.add(node)
    return found


def pull_back(
    leaves: Sequence[Node], wanted: Sequence[Node], cotangents: Mapping[Node, Node]
) -> dict[Node, Node]:
    """The gradient of each wanted leaf that has one, given the gradients of some nodes."""
    given = set(leaves)
    order = graph.ancestry(cotangents, given)
    active, gradients = dependents(order, leaves, wanted), dict(cotangents)
    for node in reversed(order):
        if node in given or node not in active or node not in gradients:
            continue
        for operand, share in zip(node.operands, _shares(node, gradients[node]), strict=False):
            if operand in active and share is not None:
                share = graph.sum_to(share, operand.shape)
                if operand in gradients:
                    share = graph.entrywise("add", gradients[operand], share)
                gradients[operand] = share
    return {leaf: gradients[leaf] for leaf in wanted if leaf in gradients}


def _shares(y: Node, g: Node) -> Sequence[Node | None]:
    """What each operand of `y` gets of its gradient `g`, before broadcasting is undone."""
    x, *others = y.operands
    match y.op, others:
        case "add", _:
            return g, g
        case "sub", _:
            return g, -g
        case "mul", [b]:
            return g * b, g * x
        case "div", [b]:
            return g / b, -g * (y / b)
        case "neg", _:
            return (-g,)
        case "clone" | "expand", _:
            return (g,)
        case "cast", _:
            return (None if x.dtype == torch.bool else graph.cast(g, x.dtype),)
        case "real" | "imag", _:
            return (graph.joined(g, 0.0) if y.op == "real" else graph.joined(0.0, g),)
        case "complex", _:
            return graph.parts(g)
        case "abs", _:
            return (g * (graph.cast(x > 0, x.dtype) - graph.cast(x < 0, x.dtype)),)
        case "floor", _:
            return (graph.full(x.shape, 0, x.dtype),)
        case "sqrt", _:
            return (g / (y + y),)
        case "rsqrt", _:
            return (g * -0.5 * (y * y * y),)
        case "pow", [exponent]:
            return (g * (exponent * pointwise("pow", x, exponent.detail - 1)),)
        case "exp", _:
            return (g * y,)
        case "log", _:
            return (g / x,)
        case "log1p", _:
            return (g / (x + 1),)
        case "sigmoid", _:
            return (g * (1 - y) * y,)
        case "where", _:
            return None, where(x, g, 0), where(x, 0, g)
        case "maximum" | "minimum", [b]:
            shared = where(x.equals(b), g * 0.5, g)
            shares = where(x < b, 0, shared), where(x > b, 0, shared)
            return shares if y.op == "maximum" else shares[::-1]
        case "clip", [lower, upper]:
            below = "le" if CLAMP_PASSES_TIES else "lt"
            g = g if lower.detail == -math.inf else where(pointwise(below, lower, x), g, 0)
            return (g if upper.detail == math.inf else where(pointwise(below, x, upper), g, 0),)
        case "clamp", [lower, upper]:
            return _clamp_shares(x, lower, upper, g)
        case "shift", _:
            axis, offset = y.detail
            return (graph.shift(g, axis, -offset, x.shape[axis]),)
        case "reshape", _:
            sources = [y.detail.index(a) if a in y.detail else None for a in range(x.ndim)]
            return (graph.reshape(g, sources),)
        case "cat", _:
            return list(_pieces(g, y))
        case "sum", _:
            return (graph.expand(g, x.shape),)
        case "amax", _:
            largest = graph.cast(x.equals(y), x.dtype)
            return (g / graph.reduce("sum", largest, y.detail) * largest,)
    raise NotImplementedError(f"no derivative of {y.op}")


def _clamp_shares(x: Node, lower: Node, upper: Node, g: Node) -> tuple[Node, Node, Node]:
    is_open, half = lower < upper, g * 0.5
    if CLAMP_PASSES_TIES:
        inside, above = (lower <= x) & (x <= upper), (x > upper) | (upper < lower)
        below = x < lower if upper.detail == math.inf else (x < lower) & is_open
        return where(inside, g, 0), where(below, g, 0), where(above, g, 0)
    at_lower, at_upper = x.equals(lower) & is_open, x.equals(upper) & is_open
    return (
        where((x < lower) | (x > upper), 0, where(at_lower | at_upper, half, g)),
        where((x < lower) & (lower <= upper), g, where(at_lower, half, 0)),
        where((x > upper) | (upper < lower), g, where(at_upper, half, 0)),
    )


def _pieces(g: Node, joined: Node) -> Iterator[Node]:
    axis, start = joined.detail, 0
    for piece in joined.operands:
        yield graph.shift(g, axis, start, piece.shape[axis])
        start += piece.shape[axis]
