"""The conjugate gradients of Hestenes and Stiefel (1952), for an energy of squares alone."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import inner, noise_level, per_sample, safe_divide, sample_sum, squared_norm
from torchpd.expressions import Values
from torchpd.fusion import Opaque
from torchpd.solvers.methods.base import CARRIED, Tensors, adjoint
from torchpd.solvers.methods.fista import FISTA
from torchpd.solvers.problem.shapes import Problem, Summand, total

#: The carried gradient and direction of a variable, and two numbers per sample.
GRADIENT, DIRECTION = f"{CARRIED}gradient/", f"{CARRIED}direction/"
PRODUCT, FLOOR = f"{CARRIED}product", f"{CARRIED}floor"


def is_least_squares(problem: Problem) -> bool:
    """Such an energy has a minimiser, whatever its operators are."""
    return all(_curvature(summand) and summand.is_smooth for summand in problem.summands)


class ConjugateGradients(FISTA):
    """The point holds the variables `x/name`. The answer is one proximal gradient step further.

    A point that carries nothing takes a plain gradient step, as an implicit gradient needs.
    """

    name = "conjugate gradients"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        #: By variable, what applies a preconditioner. The others are scaled by their `τ`.
        self.preconditioners: dict[str, Opaque] = {}

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        """With the Hessian `H` and the gradient `g`:

        d⁺ = β d - T g,    β = <g, T g> over its last value
        x⁺ = x + α d⁺,     α = -<g, d⁺> / <d⁺, H d⁺>
        g⁺ = g + α H d⁺
        """
        if PRODUCT not in point:
            x, g = self._variables(point), self._gradient(point)[0]
            return self.point({name: x[name] - steps[f"tau/{name}"] * g[name] for name in x})
        g = {name: point[GRADIENT + name] for name in self.groups}
        z = {name: self._preconditioned(name, g[name], steps) for name in g}
        product, goes_on = _dot(g, z), self.squared_length(g, steps) > point[FLOOR]
        beta = torch.where(goes_on, safe_divide(product, point[PRODUCT]), 0)
        d = {name: per_sample(beta, z[name]) * point[DIRECTION + name] - z[name] for name in g}
        hd = self._times_hessian(d)
        alpha = torch.where(goes_on, safe_divide(-_dot(g, d), _dot(d, hd)), 0)
        following = {PRODUCT: torch.where(goes_on, product, 0), FLOOR: point[FLOOR]}
        for name in g:
            length = per_sample(alpha, d[name])
            following[f"x/{name}"] = point[f"x/{name}"] + length * d[name]
            following[GRADIENT + name] = g[name] + length * hd[name]
            following[DIRECTION + name] = d[name]
        return following

    def step_and_readout(self, point: Tensors, steps: Tensors) -> tuple[Tensors, Tensors]:
        return self.step(point, steps), self.readout(point, steps)

    def carried(self, point: Tensors, steps: Tensors) -> Tensors:
        """A sample rests once its gradient is down to rounding. Of that, a part lies where the
        energy is flat, and further steps would grow without bound."""
        x, (g, arguments) = self._variables(point), self._gradient(point)
        sizes = [sample_sum(squared_norm(x[name]) / steps[f"tau/{name}"]) for name in x]
        sizes += [summand.value(z, self.problem.domain) for summand, z in arguments.items()]
        floor = noise_level(self.problem.zeros.dtype) ** 2 * total(sizes)
        fresh = self.searching(g, floor)
        return fresh | {key: point[key] for key in point if key.startswith((DIRECTION, PRODUCT))}

    def searching(self, g: Values, floor: Tensor) -> Tensors:
        """What a search carries at its start."""
        found = {PRODUCT: self.problem.zeros, FLOOR: floor}
        for name in self.groups:
            found |= {GRADIENT + name: g[name], DIRECTION + name: torch.zeros_like(g[name])}
        return found

    def squared_length(self, g: Values, steps: Tensors) -> Tensor:
        return total(self.squared_t_norm(name, g[name], steps) for name in g)

    def point(self, x: Values) -> Tensors:
        return {f"x/{name}": value for name, value in x.items()}

    def pair(self, point: Tensors) -> tuple[Tensors, list[Tensor]]:
        x = self._variables(point)
        return x, self.ascend([], x, {})

    def _variables(self, point: Tensors) -> Tensors:
        return {name: point[f"x/{name}"] for name in self.groups}

    def _gradient(self, point: Tensors) -> tuple[Tensors, dict[Summand, Tensor]]:
        """With the terms' arguments."""
        arguments = {s: s.argument(self._variables(point)) for s in self.problem.summands}
        return adjoint({s: _slope(s, z) for s, z in arguments.items()}), arguments

    def _preconditioned(self, name: str, g: Tensor, steps: Tensors) -> Tensor:
        if name in self.preconditioners:
            return self.preconditioners[name](g, steps[f"inverse/{name}"], like=g)
        return steps[f"tau/{name}"] * g

    def _times_hessian(self, d: Values) -> Tensors:
        images = {s: total(b.forward(d[b.name]) for b in s.blocks) for s in self.problem.summands}
        return adjoint({summand: _slope(summand, z) for summand, z in images.items()})


def _curvature(summand: Summand) -> float:
    """Zero for any term but a square."""
    curvature, slope = summand.term.polynomial or (0.0, None)
    return curvature if slope is None else 0.0


def _slope(summand: Summand, z: Tensor) -> Tensor:
    return summand.term.weight * _curvature(summand) * z


def _dot(a: Values, b: Values) -> Tensor:
    return total(sample_sum(inner(a[name], b[name])) for name in a)
