"""Where a chunk is solved, in this process or on a worker of `dask.distributed`."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import torch


@contextmanager
def turn() -> Iterator[None]:
    """Wait until this process has room for a solve, which uses all of torch's threads or a GPU."""
    with _SLOTS, torch.no_grad():
        yield


_SLOTS = threading.Semaphore(
    1 if torch.cuda.is_available() else max((os.cpu_count() or 1) // torch.get_num_threads(), 1)
)


def device() -> torch.device:
    """Return a GPU if there is one. The workers of one machine take its GPUs in turn."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    distributed = sys.modules.get("distributed")
    try:
        address = distributed.get_worker().address if distributed else None
    except ValueError:
        address = None
    return torch.device("cuda", _number(address) if address else torch.cuda.current_device())


@functools.cache
def _number(address: str) -> int:
    addresses = sys.modules["distributed"].get_client().nthreads()
    return place_on_host(address, addresses) % torch.cuda.device_count()


def place_on_host(address: str, addresses: Iterable[str]) -> int:
    """Return how many workers of the same machine come before this one."""
    host = urlsplit(address).hostname
    return sum(x < address for x in addresses if urlsplit(x).hostname == host)
