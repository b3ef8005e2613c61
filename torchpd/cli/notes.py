"""Warnings, each once and on one line."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def noting() -> Iterator[list[str]]:
    """The list is filled at the end."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", module=r"torchpd\.(io|cli)")
        # The command counts missing pixels itself, over the whole file.
        warnings.filterwarnings("ignore", ".*which count as missing")
        yield notes
    notes += dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught)


def show(notes: list[str], subject: str = "") -> None:
    """It empties the list."""
    while notes:
        tqdm.write(f"torchpd: {subject}warning: {notes.pop(0)}", sys.stderr)


@contextmanager
def telling(subject: str = "") -> Iterator[None]:
    """After an error, only the error matters."""
    with noting() as notes:
        yield
    show(notes, subject)
