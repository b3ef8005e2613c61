"""Finding inputs, and writing outputs whole or not at all."""

from __future__ import annotations

import io
import os
import re
import shutil
import warnings
from collections.abc import Collection, Iterable, Iterator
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
    "zarr": (".zarr",),
}
IMAGE_SUFFIXES = tuple(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
MAX_PIXELS = 250_000_000


class TooLarge(ValueError):
    """Something would exceed `--max-pixels` or `--memory`."""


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


def is_zarr(path: Path) -> bool:
    """Return whether it is the folder of a Zarr group or array, of either version."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def check_size(pixels: int, limit: int, what: str = "pixels") -> None:
    if pixels > limit:
        raise TooLarge(f"{pixels:,} {what} exceed the limit of {limit:,}; see --max-pixels")
    if pixels == 0:
        raise ValueError("the image is empty")


def expand(paths: Iterable[Path]) -> list[Path]:
    """Each folder is replaced by its images, with `f2` before `f10`."""
    found = []
    for path in paths:
        if not path.is_dir() or is_zarr(path):
            found.append(path)
            continue
        entries = by_number(file for file in path.iterdir() if not file.name.startswith("."))
        is_image = {
            file: suffix_of(file) in IMAGE_SUFFIXES and (not file.is_dir() or is_zarr(file))
            for file in entries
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


def check_target(target: Path, inputs: Collection[Path]) -> None:
    # Only a folder that is an image is ever replaced.
    is_image = _is_folder(target) and is_zarr(target)
    if target.is_dir() and not (is_image or (_is_folder(target) and not any(target.iterdir()))):
        raise FileError(target, "is a folder")
    if not target.parent.is_dir():
        raise FileError(target, f"the folder {target.parent} does not exist")
    if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
        raise FileError(target, "is an input; it will not be overwritten")
    for path in (x.resolve() for x in inputs if _is_folder(target) or is_zarr(x)):
        if path.is_relative_to(target.resolve()) or target.resolve().is_relative_to(path):
            raise FileError(target, "holds an input, or lies in one")
    is_plain = target.is_dir() if _is_folder(target) else target.is_file()
    if target.exists() and not (is_plain and _is_writable(target)):
        raise FileError(target, "is read-only, or no plain file; it will not be replaced")
    # Permissions do not tell of a file system that is read-only, or of a name that it refuses.
    with naming(target):
        begin(draft := draft_of(target, os.getpid()), target)
        _remove(draft)


def _is_folder(path: Path) -> bool:
    return suffix_of(path) in SUFFIXES["zarr"]


def _remove(draft: Path) -> None:
    shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)


def _is_writable(path: Path) -> bool:
    # The administrator may write anything, so the mode has to allow it too.
    return os.access(path, os.W_OK) and bool(path.stat().st_mode & 0o222)


def draft_of(target: Path, owner: int) -> Path:
    """Return a hidden name beside the file that the target is, or that it links to."""
    name = f".{target.stem[:100]}.{owner}.partial{target.suffix.lower()}"
    return target.resolve().with_name(name)


def begin(draft: Path, target: Path) -> None:
    """Make an empty draft, which nobody may read who may not read the target."""
    draft.mkdir(exist_ok=True) if _is_folder(target) else draft.touch()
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
            _replace(target.resolve(), draft)
    finally:
        _remove(draft)


def _replace(target: Path, draft: Path) -> None:
    """A folder cannot take another's place in one step, so the old one steps aside first."""
    if not target.is_dir():
        draft.replace(target)
        return
    shutil.copymode(target, draft)
    aside = draft.with_suffix(".old")
    try:
        target.rename(aside)
        draft.rename(target)
    finally:
        if aside.exists():
            _remove(aside) if target.exists() else aside.rename(target)


class StrictFile(io.BufferedRandom):
    """A draft for writers that would hand its descriptor to NumPy, which overlooks short writes."""

    def __init__(self, draft: Path) -> None:
        super().__init__(io.FileIO(str(draft), "w+"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation
