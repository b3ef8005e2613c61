"""A term fixed to the shapes and precision of one solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

from torchpd._tensors import (
    Scalar,
    Shape,
    cast,
    fits,
    is_users,
    safe_divide,
    sample_max,
    sample_sum,
    squared_norm,
    with_rank,
)
from torchpd.fusion import Foreign, Opaque
from torchpd.terms.base import Part, Term, check_weight
from torchpd.terms.prior import Prior, warn_of_idle_weights
from torchpd.terms.smooth import Smooth

_METHODS = ("prox", "conjugate_prox", "gradient", "value", "conjugate", "violation")


def bound_rounds(part: Part, z: Tensor, wait: bool = False) -> list[BoundTerm]:
    """Return the term once for each iteration that has one of its own. The last serves the rest."""
    terms = part.term.rounds() if isinstance(part.term, Prior) else [part.term]
    return [BoundTerm(replace(part, term=term), z, wait) for term in terms]


class BoundTerm:
    """`weight * h(z)`, with the weight and the data checked and shaped against `z`."""

    def __init__(self, part: Part, z: Tensor, wait: bool = False) -> None:
        term, self.label = part.term, part.label
        self.has_prox = term.can("prox") or term.can("conjugate_prox")
        if not (self.has_prox or term.can("gradient")):
            raise TypeError(
                f"{self.label} must define prox, conjugate_prox or gradient; Smooth takes the "
                "gradient of any function from autograd"
            )
        if z.is_complex() and not term.accepts_complex:
            more = "; set accepts_complex = True in its class if it can take one" * is_users(term)
            raise ValueError(
                f"{self.label} needs a real argument, but its expression is complex{more}"
            )
        self.axes = term.axes(z)
        self.shape = tuple(1 if axis in self.axes else n for axis, n in enumerate(z.shape))
        optional = () if part.component_axis is None else (part.component_axis % z.ndim,)
        self._optional_axes = tuple(sorted({*self.axes, *optional}))
        self.weight = self._weight(part, z, wait)
        if isinstance(term, Prior):
            warn_of_idle_weights(term, part.weights)
        self._function = function = self._prepared(term, z, wait)
        #: Asked here, as a user's `polynomial` may read values, which a recording cannot.
        self.polynomial = function.polynomial()
        #: What a recording sees of the function: ours as it is, a user's only through its methods.
        self.methods: Term | dict[str, Opaque] = function
        self.is_foreign = is_users(function) or isinstance(term, (Prior, Smooth))
        if self.is_foreign:
            self.methods = {name: Foreign(function, name) for name in _METHODS}
            if isinstance(term, Smooth):
                # A recording cannot follow autograd.
                self.methods["gradient"] = Opaque(function.gradient, "Smooth.gradient")
            self.traits = (
                type(function),
                term.is_constraint,
                term.is_nonnegative,
                term.can("lipschitz"),
            )

    @property
    def function(self) -> Term:
        return self._function

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        """This and the next two are the function's own, without the weight."""
        return self._call("prox", z, z, step)

    def conjugate_prox(self, y: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return self._call("conjugate_prox", y, y, step, weight)

    def gradient(self, z: Tensor) -> Tensor:
        return self._call("gradient", z, z)

    def unweighted_value(self, z: Tensor) -> Tensor:
        return self._pointwise_call("value", z)

    def value(self, z: Tensor) -> Tensor:
        """The weighted pointwise values. A zero weight switches even an infinite one off."""
        values = self.unweighted_value(z)
        if self.function.can("violation"):
            values = torch.where(self.weight == 0, 0, values)
        return self.weight * values

    def total(self, z: Tensor, add_up: Callable[[Tensor], Tensor] = sample_sum) -> Tensor:
        """The value per sample."""
        if self.weight.shape[1:].numel() > 1 or self.function.can("violation"):
            return add_up(self.value(z))
        return self.weight.flatten() * add_up(self.unweighted_value(z))

    def conjugate(self, y: Tensor) -> Tensor:
        """The pointwise conjugate of the weighted function."""
        values = self._pointwise_call("conjugate", safe_divide(y, self.weight))
        switched_off = torch.where(squared_norm(y, self.axes) == 0, 0, torch.inf)
        return torch.where(self.weight == 0, switched_off, self.weight * values)

    def feasible_share(self, y: Tensor) -> Tensor:
        """Per sample, a factor up to one that brings `y` into a bounded domain of the conjugate."""
        tiny = torch.full_like(self.weight, torch.finfo(self.weight.dtype).eps ** 2)
        nearest = self.conjugate_prox(y.clone(), tiny, self.weight)
        return (-sample_max(-safe_divide(nearest.abs(), y.abs(), 1.0))).clamp(max=1)

    def violation(self, z: Tensor) -> Tensor:
        violation = self._call("violation", None, z)
        return violation if self.function.is_constraint else violation * (self.weight > 0)

    def data(self) -> list[Tensor]:
        held = (getattr(self.function, name) for name in self.function.data_names)
        return [self.weight, *(tensor for tensor in held if tensor is not None)]

    def _call(self, name: str, like: Tensor | None, *tensors: Tensor) -> Tensor:
        if isinstance(self.methods, dict):
            return self.methods[name](*tensors, like=like)
        return getattr(self.methods, name)(*tensors)

    def _pointwise_call(self, name: str, z: Tensor) -> Tensor:
        like = self.weight.expand(self.shape) if isinstance(self.methods, dict) else None
        return self._call(name, like, z).reshape(self.shape)

    def _weight(self, part: Part, z: Tensor, wait: bool) -> Tensor:
        name, number, tensors = f"the weight of {self.label}", 1.0, []
        for weight in () if part.term.is_constraint else part.weights:
            check_weight(weight, name, wait)
            if isinstance(weight, Tensor):
                tensors.append(self._pointwise(weight, z, name))
            else:
                number *= weight
        total = tensors.pop() if tensors and number == 1 else self._pointwise(number, z, name)
        for tensor in tensors:
            total = total * tensor
        if total.requires_grad:
            # A derivative would divide by a weight that is all but subnormal, and overflow.
            total = total - (total * (total < torch.finfo(total.dtype).tiny ** 0.9)).detach()
        # With a weight for each sample, one sample has the same kernels as many.
        return total.expand(z.shape[0], *total.shape[1:])

    def _prepared(self, term: Term, z: Tensor, wait: bool) -> Term:
        """A shallow copy of the term that holds its data as tensors like `z`."""
        # Not `copy.copy`, which a module with parametrisations refuses.
        function: Term = object.__new__(type_before_parametrizations(term))
        attributes = function.__dict__
        attributes |= vars(term)
        attributes["_modules"] = {
            k: m for k, m in term._modules.items() if k not in ("expression", "parametrizations")
        }
        attributes |= {k: getattr(term, k) for k in getattr(term, "parametrizations", ())}
        for store in ("_buffers", "_parameters"):
            held = attributes[store].items()
            attributes[store] = {k: t for k, t in held if k not in ("weight", *term.data_names)}
        attributes["weight"] = None
        for key in term.data_names:
            value, name = getattr(term, key), f"{key} of {self.label}"
            if value is not None and key in term.pointwise_data:
                value = self._pointwise(value, z, name)
            elif value is not None:
                value = cast(value, z, name)
                if not fits(value.shape, z.shape):
                    raise ValueError(
                        f"{name} has shape {tuple(value.shape)}, which does not broadcast "
                        f"against the expression's {tuple(z.shape)}"
                    )
                value = with_rank(value, z.ndim)
            attributes[key] = value
        function.prepare(z, wait)
        return function

    def _pointwise(self, value: Scalar, z: Tensor, name: str) -> Tensor:
        """A number, a `(B,)` tensor or a per-pixel tensor, with the rank of `z`."""
        tensor = cast(value, z, name)
        given: Shape = tuple(tensor.shape)
        if tensor.ndim <= 1:
            tensor = tensor.reshape((-1,) + (1,) * (z.ndim - 1))
        elif tensor.ndim < z.ndim:
            tensor = with_rank(tensor, max(tensor.ndim, z.ndim - len(self._optional_axes)))
            for axis in self._optional_axes[len(self._optional_axes) + tensor.ndim - z.ndim :]:
                tensor = tensor.unsqueeze(axis)
        if not fits(tensor.shape, self.shape):
            raise ValueError(
                f"{name} has shape {given}; it must be a number, one per sample ({z.shape[0]},), "
                f"or broadcast against the pointwise values {self.shape}"
            )
        return tensor
