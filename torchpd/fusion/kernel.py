"""What an emitter gets: one nest of loops, as stages of instructions on single numbers.

A kernel holds no size. Loop `k` has a size `n[k]` that is given at the launch, and every extent
in the kernel is `n[k] + growth`. The `outer` loops come first. They are never shifted, so each
of their positions is a task of its own.

| `op` | meaning | `detail` |
| --- | --- | --- |
| `constant`, `number` | a number in the code; one given at the launch | its value; its position |
| `inside` | whether an index lies within its extent | an `Index` |
| `load`, `store` | an entry of a buffer. A load outside of it gives any value | an `Access` |
| `sum`, `amax` | accumulates over the inner loops, and over outer ones of stride 0 | an `Access` |
| the rest | as in torch; `select` is `where` | |
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple


class Index(NamedTuple):
    """`position[loop] + offset` on an axis of size `n[loop] + growth`, or else just `offset`."""

    loop: int | None
    offset: int
    growth: int = 0


class Access(NamedTuple):
    buffer: int
    indices: tuple[Index, ...]


class Instruction(NamedTuple):
    """Operands are positions of earlier instructions. `dtype` is `i1`, `f32` or `f64`, or else
    `c32` or `c64` for a pair of those floats, which is only loaded, split, joined and stored."""

    op: str
    dtype: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Stage(NamedTuple):
    """It may read what earlier stages stored, also at other positions."""

    growths: tuple[int, ...]
    code: tuple[Instruction, ...]

    def accesses(self, *ops: str) -> Iterator[Access]:
        return (line.detail for line in self.code if line.op in ops)

    @property
    def totals(self) -> list[Instruction]:
        return [line for line in self.code if line.op in ("sum", "amax")]


class Buffer(NamedTuple):
    """`role` is `input`, `output`, `total` for an accumulated output, or `temporary`."""

    role: str
    dtype: str
    ndim: int


class Kernel(NamedTuple):
    outer: int
    inner: int
    buffers: tuple[Buffer, ...]
    numbers: int
    stages: tuple[Stage, ...]
    #: If the kernel can repeat itself: each output, with the input that it replaces if any.
    feeds: tuple[tuple[int, int | None], ...] = ()
    #: Whether it runs in every iteration, so that it is worth a longer compile.
    is_iterated: bool = False
