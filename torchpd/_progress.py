"""Progress bars. They show within `showing()`, on a terminal, once their loop has run a while."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from torchpd._tensors import is_transformed

Item = TypeVar("Item")

#: Seconds before a bar appears, so that the many short solves of a job draw none.
DELAY = 0.5

_is_wanted = ContextVar("is_wanted", default=False)


@contextmanager
def showing() -> Iterator[None]:
    token = _is_wanted.set(sys.stderr.isatty())
    try:
        yield
    finally:
        _is_wanted.reset(token)


def is_shown() -> bool:
    return not is_transformed() and _is_wanted.get()


def counted(items: Collection[Item], unit: str) -> Iterable[Item]:
    if len(items) < 2 or not is_shown():
        return items
    from tqdm import tqdm

    return tqdm(items, unit=unit, leave=False, delay=DELAY)
