"""What the models share: images in any form, and weights that can be learned."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpd import fusion
from torchpd._tensors import is_transformed
from torchpd.solvers import PrimalDualSolver

Weight = float | Tensor


class Model(nn.Module):
    """An energy with its solver.

    With `learnable=True` the weight is multiplied by `exp(log_gain)`, a parameter that starts
    at zero. It thus stays positive, and `weight=None` still follows each image's noise.
    """

    weight: Weight | None

    def __init__(self, weight: Weight | None, solver: nn.Module | None, learnable: bool) -> None:
        super().__init__()
        if weight is not None and not isinstance(weight, Tensor) and not 0 <= weight < math.inf:
            raise ValueError(f"weight must be finite and not negative, not {weight}")
        if isinstance(weight, Tensor) and not isinstance(weight, nn.Parameter):
            self.register_buffer("weight", weight)
        else:
            self.weight = weight
        self.solver = PrimalDualSolver() if solver is None else solver
        self.log_gain = nn.Parameter(torch.zeros(())) if learnable else None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # What a model computes around its solves is plain if they are.
        if getattr(self.solver, "compilation", True) or is_transformed():
            return super().__call__(*args, **kwargs)
        with fusion.plain():
            return super().__call__(*args, **kwargs)

    def current_weight(self, automatic: Callable[[], Weight]) -> Weight:
        weight = automatic() if self.weight is None else self.weight
        return weight if self.log_gain is None else weight * self.log_gain.exp()


def as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, (np.ndarray, list)):
        array = np.asarray(value)
        value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor or a NumPy array, not {type(value).__name__}")
    return value


def as_batch(image: Any, name: str = "f", ndim: int = 2) -> tuple[Tensor, int]:
    """`(B, C, *spatial)` in floats, and how many axes were added. Integers scale to [0, 1]."""
    x = as_tensor(image, name)
    if not ndim <= x.ndim <= ndim + 2 or x.numel() == 0:
        axes = ", ".join("DHW"[-ndim:])
        raise ValueError(
            f"{name} must have shape ({axes}), (C, {axes}) or (B, C, {axes}), not {tuple(x.shape)}"
        )
    if x.is_complex():
        raise TypeError(f"{name} must be real")
    if not x.is_floating_point():
        x = x.float() / (1 if x.dtype == torch.bool else torch.iinfo(x.dtype).max)
    added = ndim + 2 - x.ndim
    return x.to(torch.promote_types(x.dtype, torch.float32))[(None,) * added], added


def as_pair(first: Any, second: Any, names: tuple[str, str]) -> tuple[Tensor, Tensor, int]:
    (a, added), (b, _) = as_batch(first, names[0]), as_batch(second, names[1])
    if a.shape != b.shape:
        raise ValueError(f"{names[0]} has shape {tuple(a.shape)}, but {names[1]} {tuple(b.shape)}")
    return a, b.to(a.dtype), added


def like_input(x: Tensor, added: int) -> Tensor:
    """Undoes `as_batch`. A channel axis that has grown stays."""
    for _ in range(added):
        x = x.squeeze(0)
    return x


def choose(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def positive(scale: Tensor, like: Tensor) -> Tensor:
    """A scale that may be divided by, also for an image without noise."""
    return scale.clamp(min=torch.finfo(like.dtype).tiny ** 0.25)


def span(x: Tensor) -> Tensor:
    """Per sample, the range of the values; one for a constant image."""
    extent = x.flatten(1).amax(1) - x.flatten(1).amin(1)
    return torch.where(extent > 0, extent, 1)
