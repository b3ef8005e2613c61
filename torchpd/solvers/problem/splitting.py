"""Decides which terms stay in the primal step, and gives their joint prox."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpd._tensors import Shape, blend, inner, per_sample, safe_divide, sample_sum, squared_norm
from torchpd.expressions import Values
from torchpd.fusion import FourierFilter
from torchpd.solvers.problem.shapes import Problem, Summand, total
from torchpd.terms import Entropy, Simplex
from torchpd.terms.entropy import conjugate_on_simplex, prox_on_simplex


class Bare:
    """A term of `factor * x - target`, seen as a function of `x`."""

    def __init__(self, summand: Summand, factor: float) -> None:
        self.summand, self.factor = summand, factor
        self.axes: Shape = summand.term.axes
        target = summand.target
        self.centre = target if target is None or factor == 1 else target / factor
        polynomial = summand.term.polynomial
        self.curvature = polynomial[0] if polynomial else None
        self.slope = polynomial[1] if polynomial else None

    def prox(self, v: Tensor, tau: Tensor, steps: Values) -> tuple[Tensor, Tensor]:
        """The prox, and the step that is left for the terms after this one."""
        step = self.summand.weight(steps) * self.to_step(tau)
        step = step if self.factor == 1 else step * self.factor**2
        if self.curvature and self.slope is None:
            step = step if self.curvature == 1 else step * self.curvature
            keep = (1 + step).reciprocal()
            x = v * keep if self.centre is None else blend(v, self.centre, step * keep)
            return x, tau * keep
        x = self.from_argument(self.summand.term_at(steps).prox(self.to_argument(v), step))
        return x, tau / (1 + step * self.curvature) if self.curvature else tau

    def describe(self) -> str:
        return self.summand.describe()

    def to_argument(self, x: Tensor) -> Tensor:
        x = x if self.centre is None else x - self.centre
        return x if self.factor == 1 else x * self.factor

    def from_argument(self, z: Tensor) -> Tensor:
        z = z if self.factor == 1 else z / self.factor
        return z if self.centre is None else z + self.centre

    def to_step(self, tau: Tensor) -> Tensor:
        return tau

    def to_dual(self, p: Tensor) -> Tensor:
        """The term's dual `y` with `Kᵀy = p`."""
        return p / self.factor

    def conjugate(self, p: Tensor) -> Tensor:
        values = sample_sum(self.summand.term.conjugate(self.to_dual(p)))
        return values if self.centre is None else values + sample_sum(inner(p, self.centre))


class Rotated(Bare):
    """A term of an orthogonal operator. With one step per sample, its prox turns along."""

    def __init__(self, summand: Summand, factor: float, x: Tensor) -> None:
        super().__init__(summand, factor)
        (self.block,), self.axes = summand.blocks, tuple(range(1, x.ndim))
        self.curvature = self.slope = None
        if summand.target is not None:
            target = summand.target.to(summand.like.dtype).expand(summand.like.shape)
            self.centre = self.block.adjoint(target) / factor**2

    def describe(self) -> str:
        return f"{self.summand.describe()} by its exact prox"

    def to_argument(self, x: Tensor) -> Tensor:
        return self.summand.argument({self.block.name: x})

    def from_argument(self, z: Tensor) -> Tensor:
        x = self.block.adjoint(z if self.factor == 1 else z / self.factor**2)
        return x if self.centre is None else x + self.centre

    def to_step(self, tau: Tensor) -> Tensor:
        return per_sample(tau, self.summand.like)

    def to_dual(self, p: Tensor) -> Tensor:
        return self.block.forward(p) / self.factor**2


class OnSimplex(Bare):
    """`Entropy`, whose prox takes the simplex on the same variable along."""

    def __init__(self, entropy: Bare, simplex: Bare) -> None:
        super().__init__(entropy.summand, 1)
        self.axes = simplex.axes

    @staticmethod
    def suits(entropy: Bare, simplex: Bare) -> bool:
        kinds = type(entropy.summand.function), type(simplex.summand.function)
        are_bare = all(b.factor == 1 and b.centre is None for b in (entropy, simplex))
        is_even = _is_uniform(entropy.summand.term.weight, simplex.axes)
        return kinds == (Entropy, Simplex) and are_bare and is_even

    def prox(self, v: Tensor, tau: Tensor, steps: Values) -> tuple[Tensor, Tensor]:
        return prox_on_simplex(v, self.summand.weight(steps) * tau, *self.axes), tau

    def conjugate(self, p: Tensor) -> Tensor:
        return sample_sum(conjugate_on_simplex(p, self.summand.term.weight, *self.axes))


class Met(Bare):
    """A constraint that the prox before it has met."""

    def prox(self, v: Tensor, tau: Tensor, steps: Values) -> tuple[Tensor, Tensor]:
        return v, tau


class Spectral:
    """A quadratic of a circular convolution, whose prox is a division of spectra."""

    def __init__(self, summand: Summand, multiplier: Tensor, ndim: int, curvature: float) -> None:
        self.summand, self.is_real = summand, not summand.like.is_complex()
        shape = summand.like.shape
        self.axes, self.sizes = tuple(range(len(shape) - ndim, len(shape))), tuple(shape[-ndim:])
        if self.is_real:
            multiplier = multiplier[..., : shape[-1] // 2 + 1]
        self.filter = FourierFilter("Fourier prox", self.sizes, self.sizes, self.is_real)
        self.scale = multiplier.real.new_full((), 1 / math.prod(self.sizes))
        self.curvature = curvature
        self.power, self.offset = curvature * squared_norm(multiplier), None
        if summand.target is not None:
            target = summand.target.to(summand.like.dtype).expand(shape)
            self.offset = self.filter(target, curvature * self.scale * multiplier.conj())

    def prox(self, v: Tensor, tau: Tensor, steps: Values) -> tuple[Tensor, Tensor]:
        step = self.summand.weight(steps) * tau
        v = v if self.offset is None else v + step * self.offset
        return self.filter(v, self.scale / (1 + step * self.power), like=v), tau

    def describe(self) -> str:
        return f"{self.summand.describe()} by its exact Fourier prox"


class PrimalGroup:
    """The terms of one variable whose joint prox is exact.

    Polynomials shift and shorten the step of whatever follows them. One more term may come
    next. Intervals clip the result, which is exact if that term treats each entry alone.
    The `bounds` are dualised, as no denoiser has a joint prox, but the answer is projected on them.
    """

    def __init__(
        self,
        polynomials: list[Bare],
        main: Bare | Spectral | None,
        intervals: list[Bare],
        bounds: Sequence[Bare] = (),
    ) -> None:
        self.polynomials, self.bounds = polynomials, list(bounds)
        self.others: list[Bare | Spectral] = [*([main] if main else []), *intervals]
        self.members = [*polynomials, *self.others]
        self.axes = main.axes if main else ()
        curvatures = [
            p.summand.term.weight * (p.curvature * p.factor**2) for p in polynomials if p.curvature
        ]
        #: The strong convexity at each entry.
        self.curvature = total(curvatures) if curvatures else None

    def prox(self, v: Tensor, tau: Tensor, steps: Values) -> Tensor:
        for member in self.members:
            v, tau = member.prox(v, tau, steps)
        return v

    def projected(self, x: Tensor) -> Tensor:
        """Return a point that meets the constraints of the group, and its bounds."""
        for member in (*self.others, *self.bounds):
            if member.summand.function.is_constraint:
                x = _projected(member, x)
        return x

    def bounded(self, x: Tensor) -> Tensor:
        return functools.reduce(lambda x, member: _projected(member, x), self.bounds, x)

    def conjugate(self, p: Tensor) -> Tensor:
        """An upper bound on the conjugate of the group's sum, per sample."""
        unknown = p.real.new_full((len(p),), torch.inf)
        if self.curvature is not None:
            x = self._maximiser(p, self.curvature)
            values = (m.summand for m in self.members)
            value = total(s.term.total(s.argument({s.blocks[0].name: x})) for s in values)
            strict = self.curvature.flatten(1).amin(1) > 0
            return torch.where(strict, sample_sum(inner(p, x)) - value, unknown)
        constant = torch.zeros_like(unknown)
        for linear in self.polynomials:
            assert linear.slope is not None
            slope = linear.summand.term.weight * linear.slope * linear.factor
            p = p - slope
            if linear.centre is not None:
                constant = constant + sample_sum(inner(slope, linear.centre).expand(p.shape))
        if not self.others:
            return constant + torch.where(sample_sum(p.abs()) == 0, 0, unknown)
        # Dropping constraints only raises a conjugate; other terms cannot be dropped.
        first = self.others[0]
        if not isinstance(first, Bare) or not first.summand.function.can("conjugate"):
            return unknown
        return constant + first.conjugate(p)

    def feasible_share(self, p: Tensor) -> Tensor:
        """Per sample, a factor up to one that brings `p` into a bounded domain of the conjugate."""
        ones = p.real.new_ones(len(p))
        if not self.members:
            return 0 * ones
        first = self.members[0]
        if self.polynomials or not isinstance(first, Bare) or first.summand.function.is_constraint:
            return ones
        return first.summand.term.feasible_share(first.to_dual(p))

    def subgradients(self, x: Tensor, kty: Tensor, tau: Tensor) -> dict[Summand, Tensor]:
        """A dual for each member, such that together they cancel the other terms' `Kᵀy`."""
        found = {}
        for member in self.members:
            summand, (block,) = member.summand, member.summand.blocks
            z, term = summand.argument({block.name: x}), summand.term
            if isinstance(member, Spectral):
                found[summand] = term.weight * member.curvature * z
            elif isinstance(member, OnSimplex):
                # A relaxed iterate may have overshot zero.
                size = z.abs().clamp(min=torch.finfo(z.dtype).tiny)
                found[summand] = term.weight * (size.log() + 1)
            elif summand.function.can("gradient"):
                found[summand] = term.weight * term.gradient(z)
            else:
                sigma = (member.to_step(tau) * member.factor**2).reciprocal()
                wanted = sigma * z - member.to_dual(kty)
                found[summand] = term.conjugate_prox(wanted, sigma, term.weight)
            kty = kty + block.adjoint(found[summand])
        return found

    def centre(self, p: Tensor) -> Tensor:
        """Return where the polynomials have the gradient `p`. They must have a curvature."""
        assert self.curvature is not None
        for member in self.polynomials:
            weight = member.summand.term.weight * member.factor
            if member.slope is not None:
                p = p - weight * member.slope
            if member.curvature and member.centre is not None:
                p = p + weight * member.curvature * member.factor * member.centre
        return p * safe_divide(1.0, self.curvature)

    def _maximiser(self, p: Tensor, curvature: Tensor) -> Tensor:
        x, tau = self.centre(p), safe_divide(1.0, curvature)
        for other in self.others:
            x, _ = other.prox(x, tau, {})
        return x


def _projected(constraint: Bare | Spectral, x: Tensor) -> Tensor:
    assert isinstance(constraint, Bare)
    return Bare.prox(constraint, x, torch.ones_like(constraint.summand.term.weight), {})[0]


def split(
    problem: Problem, spectral: bool = False, rotated: bool = False
) -> tuple[dict[str, PrimalGroup], list[Summand]]:
    """The primal group of each variable, and the terms that are left."""
    groups = {name: _group(problem, name, spectral, rotated) for name in problem.x0}
    kept = {member.summand.index for group in groups.values() for member in group.members}
    return groups, [summand for summand in problem.summands if summand.index not in kept]


def _group(problem: Problem, name: str, spectral: bool, rotated: bool) -> PrimalGroup:
    x = problem.x0[name]
    own = [
        summand
        for summand in problem.summands
        if [block.name for block in summand.blocks] == [name] and summand.like.dtype == x.dtype
    ]
    own = [summand for summand in own if summand.has_prox]
    bare = [Bare(s, factor) for s in own if (factor := s.blocks[0].operator.identity_factor())]
    if denoisers := [b for b in bare if not b.summand.function.can("value")]:
        bounds = [b for b in bare if b.summand.function.is_constraint]
        return PrimalGroup([], denoisers[0], [], bounds)

    # Constraints come first, so that the answer meets as many as possible exactly.
    intervals = [b for b in bare if b.summand.function.is_interval]
    others = [b for b in bare if b.curvature is None and b not in intervals]
    others.sort(key=lambda b: not b.summand.function.is_constraint)
    main: Bare | Spectral | None = next(
        (b for b in others if b.summand.function.is_constraint or not (intervals and b.axes)), None
    )
    if main is None and not intervals and spectral:
        main = next(filter(None, (_spectral(s, x) for s in own)), None)
    if rotated and not intervals and (main is None or main.summand.is_smooth):
        main = next(filter(None, (_rough(s, x) for s in own)), main)
    axes = main.axes if main else ()
    polynomials = [
        b
        for b in bare
        if b.curvature == 0 or (b.curvature and _is_uniform(b.summand.term.weight, axes))
    ]
    if isinstance(main, Bare) and (entropy := [b for b in others if OnSimplex.suits(b, main)]):
        return PrimalGroup(polynomials, OnSimplex(entropy[0], main), [Met(main.summand, 1)])
    return PrimalGroup(polynomials, main, [] if axes else intervals)


def _rough(summand: Summand, x: Tensor) -> Bare | None:
    """A term that has no gradient step, if it has an exact prox."""
    operator = summand.blocks[0].operator
    if summand.is_smooth or not (factor := operator.orthogonal_factor()):
        return None
    if operator.identity_factor():
        return None if summand.term.polynomial else Bare(summand, factor)
    return Rotated(summand, factor, x)


def _spectral(summand: Summand, x: Tensor) -> Spectral | None:
    curvature, slope = summand.term.polynomial or (0.0, None)
    operator = summand.blocks[0].operator
    if not curvature or slope is not None or operator.identity_factor():
        return None
    multiplier, ndim = operator.spectrum(x) or (x, 0)
    if ndim and _is_uniform(summand.term.weight, tuple(range(-ndim, 0))):
        return Spectral(summand, multiplier, ndim, curvature)
    return None


def _is_uniform(weight: Tensor, axes: Shape) -> bool:
    return all(weight.shape[axis] == 1 for axis in axes)
