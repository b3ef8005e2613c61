"""Complex arithmetic and FFTs stay in torch, but write over an operand that nothing else reads.

On a CPU, new pages for each result would cost several times as much as the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchpd.fusion.cpu import fourier
from torchpd.fusion.graph import Node
from torchpd.fusion.recording import Call, Hole

_ARITHMETIC = {getattr(Tensor, name): getattr(torch, name) for name in ("add", "sub", "mul")}
_TRANSFORMS = (torch.fft.fftn, torch.fft.ifftn)
# Their results share no memory with anything.
_FRESH = {*_ARITHMETIC, *_TRANSFORMS}


def overwriting(
    node: Node, readers: Mapping[Node, int], device: torch.device
) -> Callable[..., Tensor] | None:
    """What computes the node from its operands, where no gradient is needed."""
    if node.op != "call" or node.detail.function not in _FRESH:
        return None
    spent = [
        position
        for position, x in enumerate(node.operands)
        if x.op == "call" and x.detail.function in _FRESH and readers[x] == 1
        if (x.shape, x.dtype) == (node.shape, node.dtype)
    ]
    call: Call = node.detail
    if not spent or any(type(argument) is not Hole for argument in call.arguments):
        return None
    if call.function in _TRANSFORMS:
        return _transform(node) if device.type == "cpu" else None
    function = _ARITHMETIC[call.function]
    return None if call.keywords else lambda *operands: function(*operands, out=operands[spent[0]])


def _transform(node: Node) -> Callable[[Tensor], Tensor] | None:
    call, ndim = node.detail, len(node.detail.keywords.get("dim", ()))
    is_unitary = call.keywords == {"dim": tuple(range(-ndim, 0)), "norm": "ortho"}
    if not (is_unitary and min(node.shape[-ndim:]) > 1 and fourier.is_available()):
        return None
    # By the number of threads, which a plan keeps.
    plans: dict[int, fourier.Unitary] = {}

    def transform(x: Tensor) -> Tensor:
        if not x.is_contiguous():
            return call([x])
        if (threads := torch.get_num_threads()) not in plans:
            plans[threads] = fourier.Unitary(x, ndim)
        return plans[threads](x, inverse=call.function is torch.fft.ifftn)

    return transform
