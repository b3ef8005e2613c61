"""Compiled kernels in the user's cache folder. Whatever goes wrong there costs only a compile."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

_DIGEST_BYTES = 32
_MOST_FILES = 4096


def folder() -> Path:
    return Path(os.environ.get("TORCHPD_CACHE") or platformdirs.user_cache_dir("torchpd"))


def cached(name: str, build: Callable[[], bytes]) -> bytes:
    """`name` is a hash. A file starts with a digest, as damaged code would crash the process."""
    with contextlib.suppress(OSError, RuntimeError):
        stored = (folder() / f"{name}.kernel").read_bytes()
        if stored[:_DIGEST_BYTES] == _digest(name, stored[_DIGEST_BYTES:]):
            return stored[_DIGEST_BYTES:]
    code = build()
    with contextlib.suppress(OSError, RuntimeError):
        _store(folder() / f"{name}.kernel", _digest(name, code) + code)
        # One write in 256 looks at the folder's size.
        if name.startswith("00"):
            _prune(folder())
    return code


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _store(path: Path, contents: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(".draft", dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(contents)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _prune(place: Path) -> None:
    files = sorted(place.glob("*.kernel"), key=lambda file: file.stat().st_atime)
    for file in files[:-_MOST_FILES]:
        file.unlink(missing_ok=True)
