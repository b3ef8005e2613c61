"""Keeps the values that were used last, up to a total size."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")

# A node takes up to 1 KB. Optical flow at 512², the largest of the models, needs a third of these.
_MOST_NODES = 2**15
#: A burst makes 60 recordings. However many frames it has, the next call must find them all.
RECORDINGS_OF_A_CALL = 128


class Recent(Generic[Value]):
    """The default size is in the nodes of recorded graphs. It holds the last `fewest` anyway."""

    def __init__(self, most: int = _MOST_NODES, fewest: int = 1) -> None:
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._most, self._fewest, self._size, self._lock = most, fewest, 0, threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                return None
            self._entries.move_to_end(key)
        return entry[0]

    def values(self) -> list[Value]:
        """Return all of them. The one that was used last comes last."""
        with self._lock:
            return [value for value, _ in self._entries.values()]

    def put(self, key: Hashable, value: Value, size: int) -> None:
        with self._lock:
            self._size += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self._size > self._most and len(self._entries) > self._fewest:
                self._size -= self._entries.popitem(last=False)[1][1]
