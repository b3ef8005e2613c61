"""New tensors and conversions."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import given_sizes
from torchpd.fusion import graph
from torchpd.fusion.graph import Node, pointwise
from torchpd.fusion.vocabulary.entries import VOCABULARY, define, defines, refuse_if


def _define_filled(name: str, value: float) -> None:
    define(f"{name}_like", lambda x, dtype=None: graph.full(x.shape, value, dtype or x.dtype))
    define(f"new_{name}", lambda x, *sizes: graph.full(given_sizes(sizes), value, x.dtype))


_define_filled("zeros", 0)
_define_filled("ones", 1)
define("full_like", lambda x, value, dtype=None: graph.full(x.shape, value, dtype or x.dtype))
define("new_full", lambda x, sizes, value: graph.full(sizes, value, x.dtype))
define("full", lambda sizes, value, *, dtype, device: graph.full(sizes, value, dtype))
define("clone", lambda x: pointwise("clone", x))
define("conj resolve_conj real contiguous", lambda x: x)
define("type_as", lambda x, other: graph.cast(x, other.dtype))
VOCABULARY[Tensor.real.__get__] = lambda x: x  # type: ignore[attr-defined]
VOCABULARY[Tensor.float] = lambda x: graph.cast(x, torch.float32)
VOCABULARY[Tensor.double] = lambda x: graph.cast(x, torch.float64)


@defines("to")
def _to(x: Node, *targets: Any, dtype: torch.dtype | None = None, device: Any = None) -> Node:
    """The recorder has seen to it that there is only one device."""
    for target in targets:
        refuse_if(not isinstance(target, (Node, torch.dtype, torch.device)))
        dtype = target if isinstance(target, torch.dtype) else getattr(target, "dtype", dtype)
    return graph.cast(x, dtype or x.dtype)
