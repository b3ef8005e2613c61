"""Gives every variable of an energy a tensor, and evaluates the energy there."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import cast, sample_max, working_dtype
from torchpd.expressions import Values, Variable
from torchpd.operators import Operator
from torchpd.terms.base import Objective, Part
from torchpd.terms.bound import BoundTerm

Start = Tensor | Mapping[Any, Tensor] | None

# A constraint counts as met up to this share of the variables' size: the solvers' default.
_FEASIBLE = 1e-4


def public_names(parts: Sequence[Part]) -> list[str]:
    hidden = {name for part in parts for name in part.hidden}
    names = (name for part in parts for name in part.term.expression.names())
    return [name for name in dict.fromkeys(names) if name not in hidden]


def starting_values(parts: Sequence[Part], start: Start) -> dict[str, Tensor]:
    """All variables in one precision and batch size; those left out are zero."""
    values = _given_values(public_names(parts), start)
    names = list(dict.fromkeys(name for part in parts for name in part.term.expression.names()))
    if len(values) == len(names):
        return {name: values[name] for name in names}
    # The surest source comes first: operators can hide a shape, and a term's data may broadcast.
    by_depth = sorted(parts, key=_operator_count)
    for use_data in (False, True):
        count = -1
        while count != len(values):
            count = len(values)
            for part in by_depth:
                if not part.term.expression.is_known(values):
                    part.term.expression.infer(values, _largest_data(part) if use_data else None)
    if missing := [name for name in names if name not in values]:
        raise ValueError(
            f"the shape of {missing[0]!r} does not follow from the terms; give it in x0"
        )
    return _harmonised({name: values[name] for name in names})


def evaluate(objective: Objective, x: Tensor | Values) -> Tensor:
    parts = list(objective.parts())
    names = public_names(parts)
    given = _given_values(names, x)
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"the energy needs a value for {missing[0]!r}")
    values = starting_values(parts, given)
    if len(values) > len(names):
        # The one import against the layers: a term that is defined as a minimum needs a solver.
        from torchpd.solvers.hidden import minimise

        values = {**minimise(objective, given), **{name: values[name] for name in names}}
    size = torch.stack([sample_max(value.detach().abs()) for value in values.values()]).amax(0)
    totals = []
    for part in parts:
        term = BoundTerm(part, z := part.argument(values))
        if not term.function.can("value"):
            raise TypeError(f"{term.label} has no value")
        totals.append(term.total(z))
        if term.function.can("violation"):
            allowed = _FEASIBLE * torch.maximum(size, sample_max(z.detach().abs()))
            totals.append(torch.where(sample_max(term.violation(z)) > allowed, torch.inf, 0))
    return sum(totals[1:], totals[0])


def _given_values(names: list[str], start: Start) -> dict[str, Tensor]:
    if start is None:
        return {}
    if not isinstance(start, Mapping):
        if len(names) != 1:
            raise ValueError(f"the energy has the variables {names}; give a dict by name")
        start = {names[0]: start}
    values = {key.name if isinstance(key, Variable) else key: x for key, x in start.items()}
    for name, x in values.items():
        if name not in names:
            raise ValueError(f"{name!r} is given, but the energy's variables are {names}")
        if not isinstance(x, Tensor):
            raise TypeError(f"{name!r} must be given as a tensor, not {type(x).__name__}")
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"{name!r} has dtype {x.dtype}; write .float(), and scale the weights")
        if x.ndim < 2 or x.numel() == 0:
            raise ValueError(
                f"{name!r} has shape {tuple(x.shape)}; it needs a batch axis and at least one "
                "more, none of them empty: write x[None] for a single vector"
            )
    return _harmonised(values)


def _harmonised(values: dict[str, Tensor]) -> dict[str, Tensor]:
    if not values:
        return values
    dtypes = (working_dtype(x.dtype).to_real() for x in values.values())
    first = next(iter(values.values()))
    like = first.new_empty((), dtype=functools.reduce(torch.promote_types, dtypes))
    batch = max(x.shape[0] for x in values.values())
    if any(x.shape[0] not in (1, batch) for x in values.values()):
        sizes = {name: x.shape[0] for name, x in values.items()}
        raise ValueError(f"the variables differ in batch size: {sizes}")
    return {
        name: cast(x, like, repr(name)).expand(batch, *x.shape[1:]) for name, x in values.items()
    }


def _operator_count(part: Part) -> int:
    return sum(isinstance(module, Operator) for module in part.term.expression.modules())


def _largest_data(part: Part) -> Tensor | None:
    term = part.term
    held = [getattr(term, name) for name in term.data_names if name not in term.pointwise_data]
    tensors = [x for x in held if isinstance(x, Tensor) and x.ndim > 1]
    return max(tensors, key=Tensor.numel, default=None)
