"""Warnings, each once and on one line."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class _Choice(UserWarning):
    """No fault, but the user should know."""


def inform(message: str) -> None:
    warnings.warn(message, _Choice, stacklevel=1)


@contextmanager
def noting() -> Iterator[list[str]]:
    """The list is filled at the end."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", module=r"torchpd\.(io|cli)")
        # The command counts missing pixels itself, over the whole file.
        warnings.filterwarnings("ignore", ".*which count as missing")
        yield notes
    lines = (f"{'' if w.category is _Choice else 'warning: '}{w.message}" for w in caught)
    notes += dict.fromkeys(" ".join(line.split()) for line in lines)


def repeat(notes: list[str]) -> None:
    """Raise again what `noting` has caught in another call or process."""
    for note in notes:
        is_warning = note.startswith("warning: ")
        warnings.warn(note.removeprefix("warning: "), UserWarning if is_warning else _Choice, 1)


def show(notes: list[str], subject: str = "") -> None:
    """It empties the list."""
    while notes:
        tqdm.write(f"torchpd: {subject}{notes.pop(0)}", sys.stderr)


@contextmanager
def telling(subject: str = "") -> Iterator[None]:
    """After an error, only the error matters."""
    with noting() as notes:
        yield
    show(notes, subject)
