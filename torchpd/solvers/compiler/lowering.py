"""Rewrites a traced graph into the form for which Inductor writes its best loops.

Two things slow it down in stencil code. A short axis of channels or directions becomes an outer
loop, with temporaries wherever a norm couples it; so such axes are cut into separate tensors,
which then share one loop over the pixels. And padding compares 64-bit indices in every vector
lane; so shifts read a precomputed mask instead.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves, tree_map_only

from torchpd.solvers.compiler.pieces import MOST_PIECES, Pieces, cells

aten = torch.ops.aten

_MOST_INLINED = 8
_ALSO_POINTWISE = (aten._to_copy.default, aten.detach.default, aten.alias.default)
_RESHAPES = (aten.view.default, aten._unsafe_view.default, aten.unsqueeze.default, aten.squeeze.dim)
_REDUCTIONS: dict[Any, Any] = {aten.sum.dim_IntList: torch.add, aten.amax.default: torch.maximum}


class Lowering(fx.Interpreter):
    """Runs a graph on `Pieces`. Tracing that run gives the rewritten graph."""

    def __init__(self, graph: fx.GraphModule) -> None:
        super().__init__(graph, garbage_collect_values=False)
        self.extra_traceback = False
        self.masks: dict[fx.Node, Tensor] = {}
        #: The operations that a node stands for when its operands are written out in full.
        self.costs: dict[fx.Node, int] = {}
        self.stored: dict[int, tuple[Tensor, Tensor]] = {}
        self.ones: dict[tuple[int, torch.dtype], Tensor] = {}
        made: dict[tuple[Any, ...], Tensor] = {}
        for node in graph.graph.find_nodes(op="call_function", target=aten.constant_pad_nd.default):
            result, widths = node.meta["val"], node.args[1]
            assert isinstance(widths, (list, tuple))
            if result.is_floating_point() and not any(node.args[2:]) and widths:
                size, (before, after) = result.shape[-len(widths) // 2], widths[-2:]
                key = (size, before, after, result.dtype)
                if key not in made:
                    index = torch.arange(size, device=result.device)
                    made[key] = ((index >= before) & (index < size - after)).to(result.dtype)
                self.masks[node] = made[key]
                if result.ndim > 2 and (result.shape[-2], result.dtype) not in self.ones:
                    ones = torch.ones(result.shape[-2], 1, dtype=result.dtype, device=result.device)
                    self.ones[len(ones), ones.dtype] = ones

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function":
            return super().run_node(node)
        result = self._lowered(node)
        cost = 1 + sum(self.costs.get(source, 0) for source in _operands(node))
        if node.target in _REDUCTIONS:
            cost *= Pieces.whole(self.env[node.args[0]]).array.size  # type: ignore[index]
        elif node.target is aten.cat.default:
            cost = max(self.costs.get(source, 0) for source in _operands(node))
        elif node in self.masks:
            # Inductor does not notice when it makes the same masked read twice.
            cost = _MOST_INLINED
        if cost > _MOST_INLINED and isinstance(result, (Tensor, Pieces)) and len(node.users) > 1:
            result, cost = Pieces.whole(result).map(self._stored), 1
        self.costs[node] = cost
        return result

    def _lowered(self, node: fx.Node) -> Any:
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        target: Any = node.target
        if node in self.masks:
            return self._window(node)
        if target is aten.cat.default and (pieces := _cat(node, *args)):
            return pieces
        if any(isinstance(x, Pieces) and x.array.size > 1 for x in tree_leaves((args, kwargs))):
            pieces = _piecewise(node, target, args, kwargs)
            if pieces is not None:
                return pieces
        args, kwargs = tree_map_only(Pieces, Pieces.tensor, (args, kwargs))
        return target(*args, **kwargs)

    def by_rows(self, x: Tensor) -> Tensor:
        """`x` times a one per row. Inductor would flatten a loop that has no use for the row
        index, and then could not fuse it with the loops of the stencils."""
        if x.ndim < 3 or x.shape[-1] == 1 or not x.is_floating_point():
            return x
        ones = self.ones.get((x.shape[-2], x.dtype))
        return x if ones is None else x * ones

    def _stored(self, x: Tensor) -> Tensor:
        """Makes Inductor compute `x` once, rather than at each use."""
        if x._base is not None:
            return x
        if id(x) not in self.stored:
            result = self.by_rows(x).contiguous()
            self.stored[id(x)] = x, result.as_strided(result.shape, result.stride())
        return self.stored[id(x)][1]

    def _window(self, node: Any) -> Pieces:
        """A padded slice, as a masked read of what was sliced."""
        source, widths = node.args[:2]
        axis, mask = -len(widths) // 2, self.masks[node]
        shift = -widths[-2]
        while source.target is aten.slice.Tensor:
            parent, dim, start, end, step = _slice_arguments(*source.args)
            if step != 1 or (dim - axis) % source.meta["val"].ndim:
                break
            shift += slice(start, end).indices(parent.meta["val"].shape[axis])[0]
            source = parent
        pieces = Pieces.whole(self.env[source]).joined(axis)
        if pieces.tensors()[0].shape[axis] == 0:
            return pieces.map(lambda x: torch.nn.functional.pad(x, widths))
        is_input = source.op == "placeholder"
        return pieces.map(lambda x: _shifted(x if is_input else self._stored(x), axis, shift, mask))


def _operands(node: fx.Node) -> list[fx.Node]:
    return [x for x in tree_leaves((node.args, node.kwargs)) if isinstance(x, fx.Node)]


def _shifted(x: Tensor, axis: int, shift: int, mask: Tensor) -> Tensor:
    size, shape = len(mask), list(x.shape)
    shape[axis], mask = size, mask.reshape(-1, *(1,) * (-axis - 1))
    if shift == 0 and size == x.shape[axis]:
        return x * mask
    index, others = torch.arange(size, device=x.device) + shift, [None] * (x.ndim + axis)
    if axis == -1:
        return aten._unsafe_masked_index(x, (mask > 0).expand(shape), [*others, index], 0)
    return aten._unsafe_index(x, [*others, index.clamp(0, x.shape[axis] - 1)]) * mask


def _piecewise(node: fx.Node, target: Any, args: Any, kwargs: Any) -> Pieces | None:
    """The result as pieces, or None if the operation needs whole tensors."""
    if torch.Tag.pointwise in getattr(target, "tags", ()) or target in _ALSO_POINTWISE:
        return _pointwise(target, args, kwargs) if isinstance(node.meta["val"], Tensor) else None
    x = args[0]
    if not isinstance(x, Pieces):
        return None
    if target in _REDUCTIONS and not kwargs and len(args) > 1 and args[1]:
        return _reduce(target, _REDUCTIONS[target], *args)
    if target in _RESHAPES:
        return _reshape(x, node.meta["val"].shape)
    if target is aten.expand.default and len(args[1]) == len(x.grid):
        shape = [1 if n > 1 else size for n, size in zip(x.grid, args[1], strict=True)]
        return x.map(lambda piece: piece.expand(shape))
    if target is aten.select.int:
        dim, index = args[1] % len(x.grid), args[2]
        if x.grid[dim] > 1:
            return Pieces(x.array.take(index, dim)).map(lambda piece: piece.squeeze(dim))
        return Pieces(x.array.squeeze(dim)).map(lambda piece: piece.select(dim, index))
    if target in (aten.slice.Tensor, aten.index_select.default) and x.grid[(*args, 0)[1]] == 1:
        others = tree_map_only(Pieces, Pieces.tensor, args[1:])
        return x.map(lambda piece: target(piece, *others))
    if target is aten.slice.Tensor:
        kept = x.array.take(np.arange(x.grid[args[1]])[slice(*args[2:])], args[1])
        return Pieces(kept) if kept.size else None
    return None


def _pointwise(target: Any, args: Any, kwargs: Any) -> Pieces:
    args, kwargs = tree_map_only(Tensor, Pieces.whole, (args, kwargs))
    grid = np.broadcast_shapes(*(x.grid for x in tree_leaves((args, kwargs)) if type(x) is Pieces))
    results = []
    for index in cells(grid):
        own, keywords = tree_map_only(
            Pieces, functools.partial(Pieces.at, index=index), (args, kwargs)
        )
        results.append(target(*own, **keywords))
    return Pieces.of(results, grid)


def _reduce(
    target: Any, pair: Callable[..., Tensor], x: Pieces, dims: list[int], keepdim: bool = False
) -> Pieces:
    for dim in dims:
        if x.tensors()[0].shape[dim] > 1:
            rest = [d for d in dims if x.grid[d] == 1]
            x = x.map(lambda piece: target(piece, rest, True))  # noqa: B023
    for dim in dims:
        x = x.merged(dim, lambda line: functools.reduce(pair, line))
    if keepdim:
        return x
    return Pieces(x.array.squeeze(tuple(dims))).map(lambda piece: piece.squeeze(dims))


def _reshape(x: Pieces, shape: torch.Size) -> Pieces | None:
    """Only axes of size one may come or go."""
    sizes = zip(x.grid, x.tensors()[0].shape, strict=True)
    axes = [(count, size) for count, size in sizes if count * size != 1]
    if [count * size for count, size in axes] != [size for size in shape if size != 1]:
        return None
    remaining = iter(axes)
    grid, piece_shape = zip(
        *((1, 1) if size == 1 else next(remaining) for size in shape), strict=True
    )
    return Pieces(x.array.reshape(grid)).map(lambda piece: piece.reshape(piece_shape))


def _cat(node: fx.Node, tensors: list[Any], dim: int = 0) -> Pieces | None:
    shape, parts = node.meta["val"].shape, [Pieces.whole(x) for x in tensors]
    dim %= len(shape)
    if any(len(x.grid) != len(shape) for x in parts):
        return None
    grid = [max(x.grid[axis] for x in parts) for axis in range(len(shape))]
    grid[dim] = shape[dim]
    if not 0 < dim < len(shape) - 2 or math.prod(grid) > MOST_PIECES:
        return None
    arrays = []
    for x in parts:
        grid[dim] = x.grid[dim] * x.tensors()[0].shape[dim]
        arrays.append(x.cut(tuple(grid)).array)
    return Pieces(np.concatenate(arrays, dim))


def _slice_arguments(
    x: Any, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> tuple[Any, ...]:
    return x, dim, start, end, step
