"""How the entries of a stage are shared out among programs, and what its code may assume.

A program computes tiles of one task, that is, of one position of the outer loops. The inner loops
of a task are flattened into a sequence of short vectors along the rows, and a tile is a stretch of
that sequence. So no lane idles, whatever the width. A kernel without inner loops is one task.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchpd.fusion.kernel import Access, Kernel, Stage

#: The threads of a program, which is Triton's default.
THREADS = 128
#: A thread moves 16 bytes at once, which are four entries in float32.
VECTOR, ALIGNMENT = 4, 16
# A thread takes several entries, which share the arithmetic of their addresses. Its instructions
# are limited, as a long stage would run out of registers and be slow to compile.
_ENTRIES_PER_THREAD, _MOST_PER_THREAD = (2 * VECTOR, VECTOR, 1), 1000
# One row for each warp. Rows that a stencil shares then meet in one processor's cache.
_BAND = 4
# A task with totals has at most this many programs: a few for each of a large GPU's processors.
_MOST_SHARES = 2048
# Up to so many entries, indices stay below 2³⁰. The last bit is for the parts of complex numbers.
_MOST_NARROW, _INDEX_BITS = 10**9, 30


class Tiling(NamedTuple):
    """All that the code of a stage depends on. Few image sizes differ in it."""

    #: The vectors of a tile, and the entries of a vector.
    lanes: int
    vector: int
    #: The rows that a tile takes together.
    band: int
    #: Whether indices need 64 bits.
    is_wide: bool
    #: As `row_axis` names them: the rows that are contiguous, and those of them that start and end
    #: at whole vectors.
    dense: frozenset[tuple[int, int]]
    aligned: frozenset[tuple[int, int]]


class Storage(NamedTuple):
    """Where the entries of a buffer lie. Axes of size one have the stride zero."""

    shape: tuple[int, ...]
    strides: Sequence[int]
    #: Whether its address is a multiple of `ALIGNMENT`.
    is_aligned: bool


def row_axis(access: Access, columns: int | None) -> tuple[int, int] | None:
    """Return the buffer and its axis along which an access follows the loop over the columns."""
    loops = [index.loop for index in access.indices]
    return (
        None if columns is None or columns not in loops else (access.buffer, loops.index(columns))
    )


def tiling(
    kernel: Kernel, stage: Stage, sizes: Sequence[int], buffers: Sequence[Storage]
) -> Tiling:
    """Choose the tiling of a stage for these sizes of the loops."""
    columns, accesses = len(sizes) - 1, list(stage.accesses("load", "store"))
    spans = (sum(n * step for n, step in zip(*buffer[:2], strict=True)) for buffer in buffers)
    is_wide = max(math.prod(_extents(stage, sizes)), *spans) > _MOST_NARROW
    if not kernel.inner:
        return Tiling(THREADS, 1, 1, is_wide, frozenset(), frozenset())
    dense, aligned = set(), set()
    for buffer, axis in filter(None, (row_axis(access, columns) for access in accesses)):
        shape, strides, is_aligned = buffers[buffer]
        if strides[axis] == 1:
            dense.add((buffer, axis))
            steps = shape[axis], *strides[:axis], *strides[axis + 1 :]
            if is_aligned and not any(step % VECTOR for step in steps):
                aligned.add((buffer, axis))
    indices = (index for access in accesses for index in access.indices)
    has_row_shifts = any(index.loop == columns - 1 and index.offset for index in indices)
    share = next(
        n for n in _ENTRIES_PER_THREAD if n == 1 or n * len(stage.code) <= _MOST_PER_THREAD
    )
    is_whole = share >= VECTOR and (sizes[-1] + stage.growths[-1]) % VECTOR == 0
    vector, aligned = (VECTOR, aligned) if is_whole and aligned else (1, set())
    lanes, band = THREADS * share // vector, _BAND if has_row_shifts else 1
    return Tiling(lanes, vector, band, is_wide, frozenset(dense), frozenset(aligned))


def geometry(kernel: Kernel, stage: Stage, sizes: Sequence[int], own: Tiling) -> dict[str, int]:
    """Return the counts that the code of a stage takes as arguments.

    A task has `height` rows of `across` vectors, which make `tiles` for its `programs`. Each
    count that the code divides by comes with a factor and a shift that do so.
    """
    extents = _extents(stage, sizes)
    across = extents.pop() // own.vector if kernel.inner else 1
    height = math.prod(extents[kernel.outer if kernel.inner else 0 :])
    tiles = math.ceil(math.ceil(height / own.band) * own.band * across / own.lanes)
    turns = math.ceil(tiles / _MOST_SHARES) if kernel.inner and stage.totals else 1
    divisors = {"across": across, "programs": math.ceil(tiles / turns)}
    divisors |= {f"extent{loop}": extent for loop, extent in enumerate(extents)}
    found = {"height": height, "tiles": tiles, **divisors}
    for name, divisor in divisors.items():
        found[f"{name}_factor"], found[f"{name}_shift"] = reciprocal(divisor)
    return found


def reciprocal(divisor: int) -> tuple[int, int]:
    """Return `factor` and `shift` with `x * factor >> shift == x // divisor` for all `x < 2³⁰`.

    This is the method of Granlund and Montgomery (1994). A GPU has no instruction that divides.
    """
    shift = _INDEX_BITS + (divisor - 1).bit_length()
    return -(-(1 << shift) // divisor), shift


def _extents(stage: Stage, sizes: Sequence[int]) -> list[int]:
    return [size + growth for size, growth in zip(sizes, stage.growths, strict=True)]
