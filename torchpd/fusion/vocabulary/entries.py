"""The tables, and how an entry gets into them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.fusion.graph import Unknown

VOCABULARY: dict[Any, Callable[..., Any]] = {}
#: The methods that overwrite their tensor, each with the entry that gives the new value.
IN_PLACE: dict[Any, Callable[..., Any]] = {}
#: The entries for calls with a complex argument.
COMPLEX: dict[Any, Callable[..., Any]] = {}


def functions(names: str) -> list[Any]:
    homes = (torch, Tensor, F, torch.linalg)
    found = (getattr(home, name, None) for name in names.split() for home in homes)
    return list(filter(callable, found))


def define(names: str, entry: Callable[..., Any]) -> None:
    VOCABULARY.update(dict.fromkeys(functions(names), entry))
    for name in names.split():
        if method := getattr(Tensor, f"{name}_", None):
            IN_PLACE[method] = entry


def defines(names: str) -> Callable[[Any], Any]:
    def decorate(entry: Callable[..., Any]) -> Callable[..., Any]:
        define(names, entry)
        return entry

    return decorate


def refuse_if(refused: object) -> None:
    if refused:
        raise Unknown
