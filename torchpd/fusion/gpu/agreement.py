"""Compares the first results of a kernel with torch's, on a part of their entries."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

# Rounding can flip a comparison, so this share of so many entries may be far off.
_STRAYS, _CHECKED = 0.01, 2**16


def part(x: Tensor) -> Tensor:
    """Copy entries from all over a tensor. An odd step meets every lane of a tile."""
    return x.detach().flatten()[:: x.numel() // _CHECKED | 1].clone()


def agree(
    results: Sequence[Tensor], expected: Sequence[Tensor], operands: Sequence[Tensor]
) -> bool:
    """Tell whether the results have the `expected` parts. It synchronises once."""
    # A result can be all rounding, so the operands count towards its scale.
    sizes = [_size(part(x)) for x in operands if x.is_floating_point() or x.is_complex()]
    pairs = zip(map(part, results), expected, strict=True)
    strays = [_differs(*pair, sizes).float().mean() for pair in pairs]
    # A float is read, which keeps a call with a new kernel from being captured in a CUDA graph.
    return torch.stack(strays).amax().item() <= _STRAYS


def _differs(found: Tensor, expected: Tensor, sizes: list[Tensor]) -> Tensor:
    if not (found.is_floating_point() or found.is_complex()):
        return found != expected
    scale = torch.stack([_size(expected), *sizes]).amax()
    allowed = torch.finfo(found.dtype).eps ** 0.5 * (scale + expected.abs().nan_to_num(0.0, 0.0))
    is_same = (found == expected) | (found.isnan() & expected.isnan())
    return ~(is_same | ((found - expected).abs() <= allowed))


def _size(x: Tensor) -> Tensor:
    return x.abs().nan_to_num(0.0, 0.0, 0.0).amax().double()
