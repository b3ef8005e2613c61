"""Lists the tensors that an object of this package can reach, and describes the rest of it.

Two objects with equal structure run the same operations on their tensors, so one recording
serves both. Attributes that start with `_` are left out: recorded code must not depend on them.
"""

from __future__ import annotations

import types
from typing import Any

from torch import Tensor, nn

from torchpd.fusion.calls import Foreign, Opaque
from torchpd.fusion.snapshot import PLAIN, Snapshot

_PLAIN = frozenset(PLAIN)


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
            if kind in _PLAIN:
                note(item)
            elif kind is list or isinstance(item, tuple):
                note(len(item))
                pending += item
            elif kind is dict:
                note(tuple(item))
                pending += item.values()
            elif id(item) in seen:
                note(("again", seen[id(item)]))
            else:
                seen[id(item)] = len(seen)
                pending += self._visit(item)

    def is_stale(self) -> bool:
        """Whether something has changed that a user's fused method reads."""
        return any(method.snapshot() != before for method, before in self._snapshots)

    def _visit(self, item: object) -> list[object]:
        """Note one object, and return what it holds."""
        note = self.structure.append
        if isinstance(item, (Tensor, Opaque)):
            self.positions[id(item)] = len(self.things)
            self.things.append(item)
            note(
                (item.shape, item.dtype, item.device)
                if isinstance(item, Tensor)
                else (item.label, item.form)
            )
            if isinstance(item, Foreign) and (snapshot := item.snapshot()).is_complete:
                self._snapshots.append((item, snapshot))
                note(tuple(snapshot.structure))
                return [snapshot.tensors]
            return []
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
        held: list[object] = [{k: v for k, v in vars(item).items() if k[0] != "_"}]
        if isinstance(item, nn.Module):
            held += [store for store in (item._parameters, item._buffers, item._modules) if store]
        return held
