"""Lists the tensors that an object of this package can reach, and describes the rest of it.

Two objects with equal structure run the same operations on their tensors, so one recording
serves both. Attributes that start with `_` are left out: recorded code must not depend on them.
"""

from __future__ import annotations

import functools
import types
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd.fusion.calls import Foreign, Opaque
from torchpd.fusion.snapshot import PLAIN, Snapshot

_PLAIN, _FOLLOWS = frozenset(PLAIN), object()


class Form(NamedTuple):
    """What a structure says of a tensor."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device


class Inventory:
    def __init__(self, root: object) -> None:
        #: The tensors and opaque functions, which differ between objects of one structure.
        self.things: list[Any] = []
        self.positions: dict[int, int] = {}
        self.structure: list[Any] = []
        #: False if code from outside this package was met, which may read anything.
        self.is_complete = True
        self._snapshots: list[tuple[Foreign, Snapshot]] = []
        seen: dict[int, int] = {}
        note, pending = self.structure.append, list[Any]([root])
        while pending:
            item = pending.pop()
            kind = type(item)
            if kind is dict:
                note(tuple(item))
                item = item.values()
            elif kind is not list and not isinstance(item, tuple):
                if id(item) in seen:
                    note(seen[id(item)])
                    continue
                seen[id(item)] = len(seen)
                item = self._visit(item)
            note(len(item))
            for member in item:
                if type(member) in _PLAIN:
                    note(member)
                else:
                    note(_FOLLOWS)
                    pending.append(member)

    def is_stale(self) -> bool:
        """Whether something has changed that a user's fused method reads."""
        changed = [method for method, before in self._snapshots if method.snapshot() != before]
        for method in changed:
            method.is_volatile = True
        return bool(changed)

    def _foreign(self, method: Foreign) -> list[object]:
        if method.is_volatile or not (snapshot := method.snapshot()).is_complete:
            return []
        self._snapshots.append((method, snapshot))
        self.structure.append(tuple(snapshot.structure))
        return [snapshot.tensors]

    def _visit(self, item: object) -> list[object]:
        """Note one object, and return what it holds."""
        note = self.structure.append
        if isinstance(item, (Tensor, Opaque)):
            self.positions[id(item)] = len(self.things)
            self.things.append(item)
        if isinstance(item, Tensor):
            note(Form(item.shape, item.dtype, item.device))
            return []
        if isinstance(item, Opaque):
            note((item.label, item.form, item.sizes, item.may_round))
            return self._foreign(item) if isinstance(item, Foreign) else []
        if isinstance(item, types.MethodType):
            return [item.__self__, item.__func__]
        if isinstance(item, slice) or item is Ellipsis:
            note(repr(item))
            return []
        is_function = isinstance(item, types.FunctionType)
        if not ((item if is_function else type(item)).__module__ or "").startswith("torchpd."):
            self.is_complete = False
            return []
        if isinstance(item, types.FunctionType):
            note(item.__code__)
            return [cell.cell_contents for cell in item.__closure__ or ()]
        note(type(item))
        attributes = vars(item)
        note(names := _public(tuple(attributes)))
        held = [attributes[name] for name in names]
        if "_modules" in attributes:
            held += filter(None, (attributes[k] for k in ("_parameters", "_buffers", "_modules")))
        return held


@functools.lru_cache(maxsize=1024)
def _public(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if not name.startswith("_"))
