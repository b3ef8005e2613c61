"""Lets a solve that goes on from a state differentiate through the solve that gave it.

A state holds detached tensors, so that it can be copied and saved as a constant. For as long as
those very tensors live, this module knows the ones with a graph that they came from.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchpd._tensors import has_values

#: For a tensor of a state: the one with the graph, and the nodes through which its answer came.
_origins = WeakTensorKeyDictionary()


def marked(x: dict[str, Tensor]) -> tuple[dict[str, Tensor], list[Any]]:
    """Pass the answer through nodes that tell whether a backward pass has freed its graph."""
    if not all(v.requires_grad and has_values(v) for v in x.values()):
        return x, []
    x = {name: v * v.new_ones(()) for name, v in x.items()}
    return x, [v.grad_fn for v in x.values()]


def detached(x: Tensor, nodes: list[Any]) -> Tensor:
    """Return `x` without its graph, which `attached` finds again if there are `nodes`."""
    constant = x.detach()
    if nodes and x.requires_grad:
        _origins[constant] = x, nodes
    return constant


def attached(constant: Tensor) -> Tensor:
    """Return a state's tensor with its graph, unless it has none or that is used up."""
    x, nodes = _origins.get(constant, (None, ())) if torch.is_grad_enabled() else (None, ())
    return constant if x is None or any(map(_is_freed, nodes)) else x


def has_graph(state: Any) -> bool:
    """Whether any tensor in these nested dicts can be attached."""
    if isinstance(state, dict):
        return any(map(has_graph, state.values()))
    return isinstance(state, Tensor) and attached(state) is not state


def _is_freed(node: Any) -> bool:
    try:
        return node._saved_other is None
    except RuntimeError:
        return True
