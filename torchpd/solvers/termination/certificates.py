"""Proofs that an energy has no minimiser, as in OR-Tools' PDLP.

Then the `moves` of the point between two checks do not shrink, but tend to a ray, which is a
certificate. It has to hold so nearly that changing the operators by `CERTIFIED` makes it exact.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import inner, noise, noise_level, per_sample, safe_divide
from torchpd.solvers.methods.base import Tensors, adjoint
from torchpd.solvers.problem.shapes import Problem, Summand, total
from torchpd.solvers.termination import parameters as P

# A length beyond all data, whose square is still finite.
_FAR = torch.finfo(torch.float64).max ** 0.25
# A ray's entries below one of these shares of its largest may be its error. Those that are left are
# then good to `CERTIFIED` over that share, which the share that a row may miss has room for.
_CUTS, _ROW_SHARE = (1e-6, 1e-4, 1e-2), 0.02


def is_infeasible(problem: Problem, x: Tensors, moves: Tensors) -> Tensor:
    """Farkas's lemma. Let each constraint have a normal `y` at a point `c` of its set. Then

        s = Σ <y, K x - target - c>  <=  <Σ Kᵀy, x - x*>

    for every feasible `x*`. So there is none if `s > 0` and `Σ Kᵀy = 0`.
    """
    domain, zeros = problem.domain, problem.zeros
    arguments = {s: s.argument(x) for s in problem.summands if s.function.can("violation")}
    rays = {s: moves[key] for s in arguments if not _factor(s) and (key := f"y/{s.index}") in moves}
    radius = total(domain.largest(v.abs()) for v in x.values())
    violations = {s: s.term.violation(z) / s.row_norms for s, z in arguments.items()}
    size = sum((domain.largest(rows, s) for s, rows in violations.items()), radius)
    force = sum((domain.largest(y.abs() * s.row_norms, s) for s, y in rays.items()), zeros)
    # So long that a bounded set takes up all but a certified share of what pushes against it.
    length = safe_divide(size / P.CERTIFIED**1.25, force, 1.0)

    normals: dict[Summand, Tensor] = {}
    sums = torch.stack([zeros] * 3)
    # Constraints on a bare variable come last, and cancel what they can.
    for s in sorted(arguments, key=lambda s: s not in rays):
        z, ray = arguments[s], rays.get(s, 0.0)
        if factor := _factor(s):
            ray = -adjoint(normals).get(s.blocks[0].name, 0) / factor
        reach = per_sample(length, z) * s.row_norms**2
        nearest = s.term.prox(z + reach * ray, s.term.weight / _FAR)
        y = normals[s] = (z + reach * ray - nearest) / reach
        parts = inner(y, z - nearest), y.abs() * (z.abs() + nearest.abs()), y.abs() * s.row_norms
        sums = sums + torch.stack([domain.sum(part, s) for part in parts])
    separation, products, norm = domain.combine_sum(sums)
    residual = domain.combine_sum(
        sum((domain.sum(q.abs()) for q in adjoint(normals).values()), zeros)
    )
    separation = separation - noise_level(torch.float64) * (products + norm * radius)
    return (residual <= P.CERTIFIED * norm) & (P.CERTIFIED**0.5 * separation > residual * radius)


def is_unbounded(problem: Problem, moves: Tensors) -> Tensor:
    """Whether the energy falls without end along the variables' move `d`: `Σ h∞(K d) < 0`.

    The recession function `h∞(e) = lim h(t e) / t` is infinite for most directions of a quadratic
    or a constraint. A prox far out gives the nearest `e` at which it is finite.
    """
    domain, d = problem.domain, {name: moves[f"x/{name}"] for name in problem.x0}
    length = total(domain.largest(v.abs()) for v in d.values())
    d = {name: v * per_sample(safe_divide(_FAR, length), v) for name, v in d.items()}
    residual = slope = size = problem.zeros
    for s in problem.summands:
        z = total(block.forward(d[block.name]) for block in s.blocks)
        nearest = s.term.prox(z, s.term.weight * _FAR**0.5)
        distance, values = (z - nearest).abs() / s.measure_rows(problem.x0), s.term.value(nearest)
        residual = residual.maximum(domain.largest(distance, s))
        slope, size = slope + domain.sum(values, s), size + domain.sum(values.abs(), s)
    slope, size = domain.combine_sum(slope), domain.combine_sum(size)
    # A slope that is the small difference of large terms may be the rounding of the data, and a
    # logarithm has none.
    is_falling = (slope < -(P.CERTIFIED**0.5) * size) & (size > _FAR**0.75)
    is_ray = (residual <= P.CERTIFIED * _FAR) & is_falling
    if not is_ray.any():
        return is_ray
    return is_ray & torch.stack([_holds_in_each_row(problem, d, x) for x in _CUTS]).any(0)


def _holds_in_each_row(problem: Problem, d: Tensors, cut: float) -> Tensor:
    """Whether `d` is still a ray without its faint entries, with each row in its own scale.

    In a chain of bounds that each double the last, the first is rounding beside the last, yet it
    holds them all. Wherever such a chain is cut, one row then fails by all of its size.
    """
    domain, excess = problem.domain, problem.zeros
    d = {name: v * (v.abs() > cut * _FAR) for name, v in d.items()}
    for s in (s for s in problem.summands if s.function.is_constraint):
        z = total(block.forward(d[block.name]) for block in s.blocks)
        distance = (z - s.term.prox(z, s.term.weight)).abs()
        responses = (b.forward(d[b.name] * noise(d[b.name], k)) for b in s.blocks for k in range(4))
        size = total(response.abs() for response in responses)
        size = size.amax(s.term.axes, keepdim=True) if s.term.axes else size
        allowed = _ROW_SHARE * size + noise_level(torch.float64) ** 0.75 * _FAR * s.row_norms
        excess = excess.maximum(domain.largest(distance - allowed, s))
    return excess <= 0


def _factor(summand: Summand) -> float | None:
    """Of a term on one bare variable."""
    return summand.blocks[0].operator.identity_factor() if len(summand.blocks) == 1 else None
