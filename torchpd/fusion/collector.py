"""Holds Python's cycle collector back while a graph is built or a kernel is written.

Their many small objects would set off a walk through all that torch has imported, which takes as
long as compiling an iteration.
"""

from __future__ import annotations

import gc
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Whoever holds it has switched the collector off.
_pausing = threading.Lock()


@contextmanager
def collector_paused() -> Iterator[None]:
    if not (gc.isenabled() and _pausing.acquire(blocking=False)):
        yield
        return
    try:
        gc.disable()
        yield
    finally:
        _resume()


def _resume() -> None:
    if _pausing.locked():
        gc.enable()
        _pausing.release()


if hasattr(os, "register_at_fork"):
    # The thread that would resume does not exist in a child.
    os.register_at_fork(after_in_child=_resume)
