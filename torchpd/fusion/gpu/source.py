"""The text of a Triton function, and several of those side by side in one launch.

All arguments are integers, addresses too. Triton then has nothing to inspect at a launch.
"""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

_POINTED = {"i1": "tl.uint8", "i64": "tl.int64", "f32": "tl.float32", "f64": "tl.float64"}
# One access takes both parts of a small complex number.
_POINTED |= {"c32": "tl.int64", "c64": "tl.float64"}


class Source(NamedTuple):
    text: str
    #: The names of the arguments, each with `"i32"` or `"i64"`.
    arguments: tuple[tuple[str, str], ...]

    @property
    def signature(self) -> dict[str, str]:
        return dict(self.arguments)


def as_source(signature: dict[str, str], lines: list[str]) -> Source:
    text = "\n    ".join([f"def stage({', '.join(signature)}):", *lines]) + "\n"
    return Source(text, tuple(signature.items()))


def pointer(address: str, dtype: str) -> str:
    """Return the expression that turns an address into a pointer to entries of this dtype."""
    return f"({address}).to(tl.int64).to(tl.pointer_type({_POINTED[dtype]}))"


@functools.lru_cache(maxsize=1024)
def side_by_side(*sources: Source) -> Source:
    """Join sources, so that the `k`-th gets the programs from `end{k - 1}` up to `end{k}`.

    Its arguments get the prefix `k{k}_`.
    """
    signature, lines = {f"end{k}": "i32" for k in range(len(sources))}, []
    for k, source in enumerate(sources):
        signature |= {f"k{k}_{name}": kind for name, kind in source.arguments}
        first, names = f"end{k - 1}" if k else "0", rf"\b({'|'.join(source.signature)})\b"
        lines.append(f"if (tl.program_id(0) >= {first}) & (tl.program_id(0) < end{k}):")
        text = source.text.replace("tl.program_id(0)", f"(tl.program_id(0) - {first})")
        lines += re.sub(names, rf"k{k}_\1", text).splitlines()[1:]
    return as_source(signature, lines)
