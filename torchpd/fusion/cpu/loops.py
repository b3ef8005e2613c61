"""How the kernels that are written by hand get their arguments.

The first word is the counter from which threads draw their work. The others have names.
"""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd.fusion.cpu import threads
from torchpd.fusion.cpu.ir import Function, Value


def arguments(f: Function, pointers: Sequence[str], sizes: Sequence[str]) -> dict[str, Value]:
    """What `run` passes, with the number of `threads`."""
    bases = {"threads": "i64"} | dict.fromkeys(pointers, "ptr") | dict.fromkeys(sizes, "i64")
    return {name: f.word(k, base) for k, (name, base) in enumerate(bases.items(), 1)}


def run(work: Any, tensors: Sequence[Tensor], sizes: Sequence[int], count: int = 0) -> None:
    """On `count` threads, or on all of torch's."""
    count = count or torch.get_num_threads()
    words = array("q", (0, count, *(x.data_ptr() for x in tensors), *sizes))
    threads.run(work, words.buffer_info()[0], count)


def lane_type(dtype: torch.dtype) -> str:
    return "float" if dtype == torch.float32 else "double"
