"""A table of numbers from text, as people, spreadsheets, R and pandas write it."""

from __future__ import annotations

import csv
import json
import re
import unicodedata

import numpy as np

from torchpd.io.files import tell

_NUMBER = re.compile(r"[-+.\d][-+.\deE]*|[-+]?(nan|inf)", re.IGNORECASE)
# Comments, R's indices and Markdown's fences. A spreadsheet's #N/A or #DIV/0! is a faulty cell.
_IGNORED = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|\[,\d+\]|\[\d+,\]|^```.*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_INTEGER = re.compile(r"[-+]?\d+")
_NAME = re.compile(r"(?!n/?a$|nan$|inf$|null$)[^\W\d].*", re.IGNORECASE)

Cells = list[list[str]]


def read_table(data: bytes) -> np.ndarray:
    # Numbers need no more than JSON's encodings. A code page differs only in titles and comments.
    text = unicodedata.normalize("NFKC", data.decode(json.detect_encoding(data), "replace"))
    lines = [
        (number, _IGNORED.sub("", line).replace("−", "-").strip("\x1a").strip())
        for number, line in enumerate(text.splitlines(), 1)
    ]
    lines, title = [(number, line) for number, line in lines if line.strip(',;"\t ')], ""
    while lines and _is_title(lines[0][1], lines[-1][1]):
        title = lines.pop(0)[1]
    if not lines:
        raise ValueError("the file holds no numbers")
    delimiter = _delimiter([line for _, line in lines])
    cells = [_cells(line, delimiter) for _, line in lines]
    quotes_first = all(line.startswith('"') and line.count('"') == 2 for _, line in lines)
    top, left = _labels(cells, _cells(title, delimiter), quotes_first)
    rows: list[list[float]] = []
    for (number, line), row in zip(lines[top:], cells[top:], strict=True):
        try:
            rows.append([float(cell.replace(",", ".")) for cell in row[left:]])
        except ValueError:
            raise ValueError(f"line {number} holds more than numbers: {line[:60]!r}") from None
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(f"line {number} has {len(rows[-1])} values, not {len(rows[0])}")
    return np.array(rows)


def _cells(line: str, delimiter: str) -> list[str]:
    found = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter), [])
    cells = [cell.strip().strip('"') for cell in found]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _labels(cells: Cells, title: list[str], quotes_first: bool) -> tuple[int, int]:
    """How many rows at the top, and how many columns at the left, only name the others."""
    head, width = cells[0], len(cells[-1])
    if width < 2:
        return 0, 0
    names = [row[0] for row in cells]
    has_corner = len(head) == width - 1 or (len(head) == width and not _NUMBER.fullmatch(head[0]))
    if has_corner and _rises_evenly(head[1 - width :]) and _are_names(names[1:]):
        return 1, 1
    has_free_corner = len(title) == width - 1 or (len(title) == width and not title[0])
    if quotes_first or (has_free_corner and _are_names(names)):
        return 0, 1
    if len(names) > 1 and all(map(_NAME.fullmatch, names)):
        return 0, 1
    if _numbers_the_others(cells, "row"):
        return 1, 0
    is_whole = all(len(row) == width for row in cells)
    return 0, int(
        is_whole and _numbers_the_others([*map(list, zip(*cells, strict=True))], "column")
    )


def _rises_evenly(cells: list[str]) -> bool:
    """As indices and coordinates do."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return len(cells) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], 0.01, 0)


def _are_names(cells: list[str]) -> bool:
    is_text = bool(cells) and all(map(_NAME.fullmatch, cells))
    return is_text or cells in (["0"], ["1"]) or _rises_evenly(cells)


def _numbers_the_others(cells: Cells, kind: str) -> bool:
    """Without a corner, 0, 1, 2 may be labels or taps, so the user is told the choice."""
    if len(cells[0]) > 2 and not _INTEGER.fullmatch(cells[0][0]):
        # NumPy writes whole numbers with all their decimals.
        cells = [[_as_whole(cell) for cell in row] for row in cells]
    first, others = cells[0], [cell for row in cells[1:] for cell in row]
    counts = [[str(start + k) for k in range(len(first))] for start in (0, 1)]
    if len(first) < 2 or not others or first not in counts:
        return False
    whole = sum(bool(_INTEGER.fullmatch(cell)) and cell != "0" for cell in others)
    if (not whole and set(others) != {"0"}) or (len(cells) == len(first) + 1 and len(first) > 2):
        tell(f"its first {kind} is left out, as it only numbers the others")
        return True
    if len(first) > 2:
        tell(f"its first {kind} counts up like labels, but is taken as values")
    return False


def _as_whole(cell: str) -> str:
    number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else 0.5
    return str(int(number)) if number.is_integer() else cell


def _is_title(line: str, last_row: str) -> bool:
    """A row with a faulty cell must be refused, not skipped: it has numbers, and a row's width."""
    cells, row = (re.findall(r'[^\s,;|"]+', text) for text in (line, last_row))
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return numbers == 0 or (2 * numbers <= len(cells) and len(cells) != len(row))


def _delimiter(lines: list[str]) -> str:
    for delimiter in ";\t|":
        if any(delimiter in line for line in lines) and ",\t" not in lines[0]:
            return delimiter
    words = [line.split() for line in lines]
    if not any("," in line for line in lines):
        return " "
    if not all(_DECIMAL_COMMA.fullmatch(word) for row in words for word in row):
        return ","
    if len(words[0]) == 1 and all(re.match(r"[-+]?0(,|$)", line) for line in lines):
        raise ValueError(
            f"{lines[0]!r} may be one number or two; write decimal points, or semicolons"
        )
    return " " if len(words[0]) > 1 else ","
