"""The fitted arrays that ship beside this file."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from importlib import resources

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import has_values

Weights = Mapping[str, Tensor]


def arrays(name: str, like: Tensor) -> Weights:
    """Return those of one file, on the device and in the precision of `like`."""
    return (_kept if has_values(like) else _converted)(name, like.dtype, like.device)


def _converted(name: str, dtype: torch.dtype, device: torch.device) -> Weights:
    with resources.files(__package__).joinpath(name).open("rb") as file, np.load(file) as found:
        weights = dict(found)
    # One copy takes all of them to a GPU.
    joined = np.concatenate([x.ravel() for x in weights.values()])
    sizes = [x.size for x in weights.values()]
    parts = torch.tensor(joined, dtype=dtype, device=device).split(sizes)
    return {key: part.view(x.shape) for (key, x), part in zip(weights.items(), parts, strict=True)}


# What is made in inference mode could not serve a later call with gradients.
_kept = functools.cache(torch.inference_mode(False)(_converted))
