"""Blur kernels from images, arrays and text."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from torchpd.io.files import IMAGE_SUFFIXES, MAX_PIXELS, FileError, naming
from torchpd.io.reading import read_picture

_NUMBER = re.compile(r"[-+.\d][-+.\deE]*|[-+]?(nan|inf)", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! is a faulty cell.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


def read_kernel(path: Path, max_pixels: int = MAX_PIXELS) -> np.ndarray:
    """`(H, W)` or `(D, H, W)`, scaled to sum to one."""
    with naming(path):
        if path.suffix.lower() == ".npy":
            kernel = np.atleast_2d(np.load(path, allow_pickle=False)).astype(float, casting="safe")
        elif path.suffix.lower() in IMAGE_SUFFIXES:
            pages = read_picture(path, max_pixels).pixels.mean(-1, dtype=np.float64)
            kernel = pages[0] if len(pages) == 1 else pages
        else:
            kernel = _parse(path, _decoded(path.read_bytes()))
    if kernel.ndim > 3:
        raise FileError(path, f"a kernel has two or three axes, not shape {kernel.shape}")
    if not np.isfinite(kernel).all():
        raise FileError(path, "the kernel holds NaN or infinity")
    if not kernel.sum() > 1e-6 * np.abs(kernel).sum():
        raise FileError(path, "the kernel must have a positive sum")
    return kernel / kernel.sum()


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    # Any other code page differs only in the title, which is skipped.
    return data.decode("utf-8-sig", errors="replace")


def _parse(path: Path, text: str) -> np.ndarray:
    lines = [
        (number, _COMMENT.sub("", line).replace("−", "-").strip("\x1a").strip())
        for number, line in enumerate(unicodedata.normalize("NFKC", text).splitlines(), 1)
    ]
    lines = [(number, line) for number, line in lines if line.strip(',;"\t ')]
    while lines and _is_title(lines[0][1], lines[-1][1]):
        del lines[0]
    if not lines:
        raise FileError(path, "the file holds no numbers")
    delimiter = _delimiter(path, [line for _, line in lines])
    rows: list[list[float]] = []
    for number, line in lines:
        cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter))
        while cells and not cells[-1].strip():
            cells.pop()
        try:
            rows.append([float(cell.strip().strip('"').replace(",", ".")) for cell in cells])
        except ValueError:
            raise FileError(path, f"line {number} holds more than numbers: {line[:60]!r}") from None
        if len(rows[-1]) != len(rows[0]):
            raise FileError(path, f"line {number} has {len(rows[-1])} values, not {len(rows[0])}")
    return np.array(rows)


def _is_title(line: str, last_row: str) -> bool:
    """A row with a faulty cell must be refused, not skipped: it has numbers, and a row's width."""
    cells, row = (re.findall(r'[^\s,;|"]+', text) for text in (line, last_row))
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return numbers == 0 or (2 * numbers <= len(cells) and len(cells) != len(row))


def _delimiter(path: Path, lines: list[str]) -> str:
    for delimiter in ";\t|":
        if any(delimiter in line for line in lines) and ",\t" not in lines[0]:
            return delimiter
    words = [line.split() for line in lines]
    if not any("," in line for line in lines):
        return " "
    if not all(_DECIMAL_COMMA.fullmatch(word) for row in words for word in row):
        return ","
    if len(words[0]) == 1 and all(re.match(r"[-+]?0(,|$)", line) for line in lines):
        raise FileError(
            path, f"{lines[0]!r} may be one number or two; write decimal points, or semicolons"
        )
    return " " if len(words[0]) > 1 else ","
