"""Lets one recording of an image filter serve all heights and widths.

A filter treats all sizes alike: it does not branch on them, and takes no number or offset from
them. Its tensors of more than two axes end in the image's two, give or take a margin.
Where gradients are needed, a filter is recorded for each size, like any other function.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpd.fusion.engine import Engine, Function, Record, Recorded, Results
from torchpd.fusion.graph import Node, Shape
from torchpd.fusion.inventory import Form

_MOST_FILTERS = 256


class FilterEngine(Engine):
    """Its functions read nothing but the root. `like` is an image."""

    def __init__(self, root: object, like: Tensor) -> None:
        super().__init__(root, like)
        self._size = tuple(like.shape[-2:])

    def call(self, function: Callable[..., Results], *arguments: Record) -> Results:
        if self.obstacle or any(x.requires_grad for x in self._inventory.things):
            return super().call(function, *arguments)
        with torch.no_grad():
            return super().call(function, *arguments)

    def _record(self, function: Function, arguments: Sequence[Record], repeats: bool) -> Recorded:
        # An axis of size one broadcasts, so it cannot be told from those that do not grow.
        if 1 in self._size or torch.is_grad_enabled() or not self._inventory.is_complete:
            return super()._record(function, arguments, repeats)
        structure = (self._without_size(entry) for entry in self._inventory.structure)
        earlier = _first_recording(function, self._backend, torch.get_default_dtype(), *structure)
        if not earlier:
            earlier.append((self._size, super()._record(function, arguments, repeats)))
        size, recorded = earlier[0]
        twins = _Twins([new - old for new, old in zip(self._size, size, strict=True)])
        # Kernels take raw pointers, so a function that is no filter must not get this far.
        if not recorded.program.fits(twins, self._inputs(recorded, arguments)):
            return super()._record(function, arguments, repeats)
        return recorded._replace(program=recorded.program.moved(twins))

    def _without_size(self, entry: object) -> object:
        """How a size differs from that of `like` stays, so that a misfit is still found."""
        if not isinstance(entry, Form) or len(entry.shape) <= 2:
            return entry
        sizes = zip(entry.shape[-2:], self._size, strict=True)
        margins = (None if own == 1 else own - size for own, size in sizes)
        return entry.shape[:-2], *margins, entry.dtype, entry.device


class _Twins(dict[Node, Node]):
    """The nodes of the grown graph. Most are inside a kernel, and are never asked for."""

    def __init__(self, growths: Sequence[int]) -> None:
        self.growths = growths

    def __missing__(self, node: Node) -> Node:
        return self.setdefault(node, _Twin(node, self))


class _Twin(Node):
    def __init__(self, node: Node, twins: _Twins) -> None:
        self._node, self._twins = node, twins
        self.op, self.detail, self.serial = node.op, node.detail, node.serial
        self.shape, self.dtype = node.shape, node.dtype
        if node.ndim > 2:
            sizes = zip(node.shape[-2:], twins.growths, strict=True)
            self.shape = (*node.shape[:-2], *(n + growth * (n > 1) for n, growth in sizes))

    @property
    def operands(self) -> tuple[Node, ...]:  # type: ignore[override]
        return tuple(self._twins[operand] for operand in self._node.operands)


@functools.lru_cache(maxsize=_MOST_FILTERS)
def _first_recording(*structure: object) -> list[tuple[Shape, Recorded]]:
    """Empty until it has been made."""
    return []
