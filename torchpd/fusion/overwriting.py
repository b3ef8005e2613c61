"""A unitary FFT stays in torch, but writes over an operand that nothing else reads.

On a CPU, new pages for its result would cost as much as the transform.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchpd.fusion.cpu import fourier
from torchpd.fusion.graph import Node

_TRANSFORMS = (torch.fft.fftn, torch.fft.ifftn)


def overwriting(
    node: Node, readers: Mapping[Node, int], device: torch.device
) -> Callable[..., Tensor] | None:
    """What computes the node from its operand, where no gradient is needed."""
    if not (_is_transform(node) and node.detail.is_flat and device.type == "cpu"):
        return None
    call, (operand,), ndim = node.detail, node.operands, len(node.detail.keywords.get("dim", ()))
    is_spent = (operand.op == "complex" or _is_transform(operand)) and readers[operand] == 1
    is_unitary = call.keywords == {"dim": tuple(range(-ndim, 0)), "norm": "ortho"}
    if not (is_spent and is_unitary and min(node.shape[-ndim:]) > 1 and fourier.is_available()):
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


def _is_transform(node: Node) -> bool:
    return node.op == "call" and node.detail.function in _TRANSFORMS
