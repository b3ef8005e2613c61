"""Keeps a sample with bad data out of the gradients that it shares with the others.

A loss that leaves it out sends zeros back, but zero times NaN is NaN. So the graph comes from a
second solve, in which zeros stand for all that is not finite.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from torchpd._tensors import chosen
from torchpd.solvers.methods.base import Tensors
from torchpd.terms.base import Objective
from torchpd.terms.evaluation import Start


@contextmanager
def mended(energy: Objective, x0: Start) -> Iterator[Start]:
    """Within it, the energy holds finite tensors. It gives a finite start."""
    held = [
        (store, name, x, getattr(module, "is_constraint", False))
        for module in energy.modules()
        for store in (module._buffers, module._parameters)
        for name, x in store.items()
        if x is not None and x.layout == torch.strided
    ]
    try:
        for store, name, x, is_bound in held:
            store[name] = _finite(x, is_bound)  # type: ignore[assignment]
        if isinstance(x0, Mapping):
            yield {name: _finite(x) for name, x in x0.items()}
        else:
            yield None if x0 is None else _finite(x0)
    finally:
        for store, name, x, _ in held:
            store[name] = x  # type: ignore[assignment]


def with_values_of(found: Tensors, twin: Tensors, is_bad: Tensor) -> Tensors:
    """Return the twin's answer, but with the values that were `found` for the bad samples."""
    return {
        name: x + chosen(is_bad, found[name] - x, torch.zeros_like(x)).detach()
        for name, x in twin.items()
    }


def _finite(x: Tensor, is_bound: bool = False) -> Tensor:
    is_bad = x.isnan() if is_bound else ~x.isfinite()
    return torch.where(is_bad, 0, x) if is_bad.any() else x
