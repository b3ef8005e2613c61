"""Lists the tensors that an object can reach, and describes the rest of it.

Two methods with equal structure run the same operations on their tensors, so one compiled
iteration serves both without tracing again. Attributes that start with `_` are left out: the
iteration must not depend on them.
"""

from __future__ import annotations

import types
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

_PLAIN = (int, float, complex, str, bool, type(None), torch.dtype, torch.device, torch.Size)


@dataclass
class Inventory:
    tensors: list[Tensor] = field(default_factory=list)
    structure: list[Any] = field(default_factory=list)
    #: False if code from outside this package was met, which may read anything.
    is_complete: bool = True


def inventory(root: object) -> Inventory:
    found = Inventory()
    seen: dict[int, int] = {}
    note, pending = found.structure.append, list[Any]([root])
    while pending:
        item = pending.pop()
        kind = type(item)
        if kind in _PLAIN:
            note(item)
        elif kind is list or isinstance(item, tuple):
            note(len(item))
            pending += item
        elif isinstance(item, dict):
            note(tuple(item))
            pending += item.values()
        elif isinstance(item, slice) or item is Ellipsis:
            note(repr(item))
        elif id(item) in seen:
            note(("again", seen[id(item)]))
        else:
            seen[id(item)] = len(seen)
            pending += _visit(item, found)
    return found


def _visit(item: object, found: Inventory) -> list[object]:
    """Note one object, and return what it holds."""
    if isinstance(item, Tensor):
        found.tensors.append(item)
        strides = item.stride() if item.layout == torch.strided else None
        found.structure.append((item.shape, strides, item.dtype, item.device, item.is_conj()))
        return []
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    is_function = isinstance(item, types.FunctionType)
    if not ((item if is_function else type(item)).__module__ or "").startswith("torchpd."):
        found.is_complete = False
        return [*item.parameters(), *item.buffers()] if isinstance(item, nn.Module) else []
    if isinstance(item, types.FunctionType):
        found.structure.append(item.__code__)
        return [cell.cell_contents for cell in item.__closure__ or ()]
    found.structure.append(type(item))
    held: list[object] = [{k: v for k, v in vars(item).items() if not k.startswith("_")}]
    if isinstance(item, nn.Module):
        held += [item._parameters, item._buffers, item._modules]
    return held
