"""Finding inputs, and writing outputs whole or not at all."""

from __future__ import annotations

import io
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

#: For each module of `formats`, the endings that it writes.
SUFFIXES = {
    "photograph": (".png", ".jpg", ".jpeg", ".jp2", ".bmp", ".webp"),
    "tiff": (".tif", ".tiff"),
    "npy": (".npy",),
    "netpbm": (".pgm", ".ppm", ".pfm"),
    "fits": (".fits", ".fit", ".fts", ".fits.gz"),
    "nifti": (".nii", ".nii.gz"),
    "mrc": (".mrc", ".mrcs", ".map", ".mrc.gz", ".map.gz"),
}
IMAGE_SUFFIXES = tuple(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
MAX_PIXELS = 250_000_000


class FileError(ValueError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Gives whatever a decoder raises the file's name, on one line."""
    try:
        yield
    except FileError:
        raise
    except FileNotFoundError:
        raise FileError(path, "no such file or folder") from None
    except EOFError as error:
        raise FileError(path, "the file is truncated") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise FileError(path, " ".join(cause.split())) from error


def tell(message: str) -> None:
    """Something that the user should know, but that does not stop the work."""
    warnings.warn(message, UserWarning, stacklevel=2)


def suffix_of(path: Path) -> str:
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def check_size(pixels: int, limit: int, what: str = "pixels") -> None:
    if pixels > limit:
        raise ValueError(f"{pixels:,} {what} exceed the limit of {limit:,}; see --max-pixels")
    if pixels == 0:
        raise ValueError("the image is empty")


def expand(paths: Iterable[Path]) -> list[Path]:
    """Each folder is replaced by its images, with `f2` before `f10`."""
    found = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        entries = by_number(file for file in path.iterdir() if not file.name.startswith("."))
        is_image = {
            file: suffix_of(file) in IMAGE_SUFFIXES and not file.is_dir() for file in entries
        }
        if not any(is_image.values()):
            raise FileError(path, f"the folder holds no image ({', '.join(IMAGE_SUFFIXES)})")
        if skipped := [file.name for file in entries if not is_image[file]]:
            tell(f"{path}: skipped {', '.join(skipped)}")
        found += filter(is_image.get, entries)
    return found


def by_number(paths: Iterable[Path]) -> list[Path]:
    def key(path: Path) -> list[str | int]:
        pieces = re.split(r"(\d+)", str(path).casefold())
        return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]

    return sorted(paths, key=key)


def check_target(target: Path, inputs: Iterable[Path]) -> None:
    if target.is_dir():
        raise FileError(target, "is a folder")
    if not target.parent.is_dir():
        raise FileError(target, f"the folder {target.parent} does not exist")
    if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
        raise FileError(target, "is an input; it will not be overwritten")
    if target.exists() and not (target.is_file() and _is_writable(target)):
        raise FileError(target, "is read-only, or no plain file; it will not be replaced")
    # Permissions do not tell of a file system that is read-only, or of a name that it refuses.
    with naming(target):
        begin(draft := draft_of(target, os.getpid()), target)
        draft.unlink()


def _is_writable(path: Path) -> bool:
    # The administrator may write anything, so the mode has to allow it too.
    return os.access(path, os.W_OK) and bool(path.stat().st_mode & 0o222)


def draft_of(target: Path, owner: int) -> Path:
    """Return a hidden name beside the file that the target is, or that it links to."""
    name = f".{target.stem[:100]}.{owner}.partial{target.suffix.lower()}"
    return target.resolve().with_name(name)


def begin(draft: Path, target: Path) -> None:
    """Make an empty draft, which nobody may read who may not read the target."""
    draft.touch()
    if target.exists():
        shutil.copymode(target, draft)


@contextmanager
def whole_or_nothing(target: Path) -> Iterator[Path]:
    """A hidden file to write, which takes the target's place only once it is complete."""
    draft = draft_of(target, os.getpid())
    try:
        with naming(target):
            begin(draft, target)
            yield draft
            draft.replace(target.resolve())
    finally:
        draft.unlink(missing_ok=True)


class StrictFile(io.BufferedRandom):
    """A draft for writers that would hand its descriptor to NumPy, which overlooks short writes."""

    def __init__(self, draft: Path) -> None:
        super().__init__(io.FileIO(str(draft), "w+"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation
