"""What a model does with torchvision's `tv_tensors`, and with a batch that is empty."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def called(model: Callable[..., Any], takes: int, /, *args: Any, **named: Any) -> Any:
    """Call the model on its first `takes` arguments. Later annotations only travel along."""
    # Who has such tensors has imported them, and everyone else need not wait for that.
    kinds = sys.modules.get("torchvision.tv_tensors")
    if kinds is None or not any(isinstance(x, kinds.TVTensor) for x in (*args, *named.values())):
        return _on_any_batch(model, args, named)

    def plain(x: Any) -> Any:
        # Kernels cannot know a subclass's arithmetic, so they would leave it to torch.
        return x.as_subclass(Tensor) if isinstance(x, kinds.TVTensor) else x

    first = args[0] if args else None
    is_image = isinstance(first, (kinds.Image, kinds.Video))
    travels = [
        isinstance(x, kinds.TVTensor) or (is_image and isinstance(x, (int, str, dict)))
        for x in args[takes:]
    ]
    count = takes + (travels.index(True) if any(travels) else len(travels))
    answer = _on_any_batch(
        model, tuple(map(plain, args[:count])), {k: plain(x) for k, x in named.items()}
    )
    if args[count:] and answer.shape[-2:] != args[0].shape[-2:]:
        raise ValueError(
            "the model changes the image's size, so what travels along would not fit it"
        )
    answer = (
        kinds.wrap(answer, like=first)
        if is_image and answer.shape[:-2] == args[0].shape[:-2]
        else answer
    )
    return (answer, *args[count:]) if args[count:] else answer


def _on_any_batch(model: Callable[..., Any], args: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """Call the model. An empty batch goes as one blank sample, so parameters get gradients."""
    if not (args and _is_empty(args[0]) and args[0].ndim > 3):
        return model(*args, **named)

    def filled(x: Any) -> Any:
        return torch.cat([x, x.new_ones(1, *x.shape[1:])]) if _is_empty(x) else x

    return model(*map(filled, args), **{k: filled(x) for k, x in named.items()})[:0]


def _is_empty(x: Any) -> bool:
    return isinstance(x, Tensor) and x.ndim > 0 and x.shape[0] == 0
