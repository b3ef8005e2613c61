"""Writes images with their depth, axes and metadata, or says why a format cannot."""

from __future__ import annotations

import gzip
import shutil
from pathlib import Path

from torchpd.io import formats
from torchpd.io.files import (
    IMAGE_SUFFIXES,
    SUFFIXES,
    begin,
    naming,
    suffix_of,
    tell,
    whole_or_nothing,
)
from torchpd.io.header import Header
from torchpd.io.stack import Stack


def check_format(path: Path, header: Header) -> None:
    """Refuse a format that would lose some of the pixels."""
    with naming(path):
        _format_of(path).check(header, path)
    if header.own and suffix_of(path) not in SUFFIXES.get(header.own[0], header.own[:1]):
        tell(f"{path.name} cannot hold its {header.own[1]}; only the input's own format does")


def can_hold(path: Path, header: Header) -> bool:
    try:
        _format_of(path).check(header, path)
    except ValueError:
        return False
    return True


def write_stack(path: Path, stack: Stack) -> None:
    check_format(path, stack.header)
    with whole_or_nothing(path) as draft:
        if path.suffix.lower() != ".gz":
            return _format_of(path).write(draft, stack, path)
        plain = draft.with_suffix(".plain")
        try:
            begin(plain, path)
            _format_of(path).write(plain, stack, path)
            _compress(plain, draft, path.name)
        finally:
            plain.unlink(missing_ok=True)


def _compress(plain: Path, draft: Path, name: str) -> None:
    # Noisy values hardly pack better at the slower levels.
    with (
        draft.open("wb") as file,
        gzip.GzipFile(name, "wb", 1, file) as packed,
        plain.open("rb") as source,
    ):
        shutil.copyfileobj(source, packed)


def _format_of(path: Path) -> formats.Format:
    for name, suffixes in SUFFIXES.items():
        if suffix_of(path) in suffixes:
            return formats.load(name)
    raise ValueError(f"the name must end in one of {', '.join(IMAGE_SUFFIXES)}")
