"""Keeps the graphs that were used last, up to a total size."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")

# A node takes up to 1 KB. Optical flow at 512², the largest of the models, needs a third of these.
_MOST_NODES = 2**15


class Recent(Generic[Value]):
    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._nodes, self._lock = 0, threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                return None
            self._entries.move_to_end(key)
        return entry[0]

    def put(self, key: Hashable, value: Value, nodes: int) -> None:
        with self._lock:
            self._nodes += nodes - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, nodes
            while self._nodes > _MOST_NODES and len(self._entries) > 1:
                self._nodes -= self._entries.popitem(last=False)[1][1]
