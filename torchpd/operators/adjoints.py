"""The adjoint of an operator that has only `forward`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpd._tensors import Shape, is_in_torch_func


def autograd_adjoint(
    forward: Callable[[Tensor], Tensor], y: Tensor, shape: Shape, dtype: torch.dtype
) -> Tensor:
    """The adjoint of a linear function, as its vector-Jacobian product."""
    if is_in_torch_func():
        return torch.func.vjp(forward, y.new_zeros(shape, dtype=dtype))[1](y)[0]
    record, (x, image) = torch.is_grad_enabled(), _traced(forward, shape, dtype, y.device)
    with torch.inference_mode(False):
        return torch.autograd.grad(image, x, y.to(image.dtype), create_graph=record)[0]


def kept_adjoint(forward: Callable[[Tensor], Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
    """The same without a graph of its own. It runs `forward` only once."""
    traced = functools.cache(
        functools.partial(_traced, forward, like.shape, like.dtype, like.device)
    )

    def adjoint(y: Tensor) -> Tensor:
        x, image = traced()
        with torch.inference_mode(False):
            return torch.autograd.grad(image, x, y.to(image.dtype), retain_graph=True)[0]

    return adjoint


def _traced(
    forward: Callable[[Tensor], Tensor], shape: Shape, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    with ordinary_autograd():
        image = forward(x := torch.zeros(shape, dtype=dtype, device=device, requires_grad=True))
    if not image.requires_grad:
        raise ValueError("autograd cannot see through forward; give the operator an adjoint")
    return x, image


@contextmanager
def ordinary_autograd() -> Iterator[None]:
    """Record a graph of its own, whatever modes the caller is in."""
    # Activation checkpointing must not take this graph for a part of the caller's.
    kept = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach)
    with torch.inference_mode(False), torch.enable_grad(), _OrdinaryTensors(), kept:
        yield


class _OrdinaryTensors(TorchFunctionMode):
    """Copies what was made under `inference_mode`, as autograd refuses to save that."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        keywords = {name: _ordinary(value) for name, value in (kwargs or {}).items()}
        return function(*map(_ordinary, args), **keywords)


def _ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_ordinary, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
