"""Squares of circular blurs, of which one may be downsampled. Fourier's basis separates them.

The terms at full size add up to `‖x - z‖²_D` with a diagonal `D`. A term `w ‖S K x - f‖²` that
keeps every s-th pixel couples only the frequencies that alias, so by Woodbury's identity

    x = z + D⁻¹ Kᴴ Sᵀ (S K D⁻¹ Kᴴ Sᵀ + 1 / w)⁻¹ (f - S K z)

is a division on the coarse grid (Zhao et al., 2016). In this form nothing cancels for a small `D`.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import noise_level, per_sample, sample_max, squared_norm, with_rank
from torchpd.operators import Downsample
from torchpd.operators.algebra import compose, factors
from torchpd.solvers.closed_forms.exact import Exact
from torchpd.solvers.methods.conjugate_gradients import is_least_squares
from torchpd.solvers.problem.shapes import Problem, Summand, total


class _Square(NamedTuple):
    """`weight / 2 * ‖S K x - target‖²`. Without axes, the multiplier of `K` is a plain factor."""

    weight: Tensor
    multiplier: Tensor
    ndim: int
    stride: int
    target: Tensor


def of_circular_blurs(problem: Problem) -> Exact | None:
    """Return the minimiser if the energy has this form.

    A blur alone is left to the iteration, as rounding would decide its inverse.
    """
    (x,), summands = problem.x0.values(), problem.summands
    if len(summands) < 2 or not is_least_squares(problem):
        return None
    squares = []
    for summand in summands:
        if (square := _as_square(summand, x)) is None:
            return None
        squares.append(square)
    ndims, strided = {s.ndim for s in squares} - {0}, [s for s in squares if s.stride > 1]
    if len(ndims) != 1 or len(strided) > 1:
        return None
    (ndim,) = ndims
    if any(size != 1 for s in squares for size in s.weight.shape[-ndim:]):
        return None
    return Exact("a division of spectra", _minimiser(_normalised(squares), x, ndim))


def _as_square(summand: Summand, x: Tensor) -> _Square | None:
    (block,), term = summand.blocks, summand.term
    parts = factors(block.operator)
    samplers = [k for k, part in enumerate(parts[:-1]) if type(part) is Downsample]
    is_outermost = samplers and all(part.identity_factor() for part in parts[: samplers[0]])
    sampler: Any = parts.pop(samplers[0]) if is_outermost else None
    if summand.like.dtype != x.dtype or not (found := functools.reduce(compose, parts).spectrum(x)):
        return None
    multiplier, ndim = found
    if sampler:
        if sampler.ndim != ndim or (window := sampler.window_spectrum(x)) is None:
            return None
        multiplier = multiplier * window
    assert term.polynomial
    target = summand.like if summand.target is None else summand.target.to(x.dtype)
    given = with_rank(multiplier, x.ndim), ndim, sampler.factor if sampler else 1, target
    return _Square(term.polynomial[0] * term.weight, *given)


def _normalised(squares: list[_Square]) -> list[_Square]:
    """Scale the weights so that each sample's largest curvature is about one."""
    with torch.no_grad():
        peak = total(sample_max(s.weight) * sample_max(squared_norm(s.multiplier)) for s in squares)
        peak = torch.where(peak > 0, peak, 1)
    return [s._replace(weight=s.weight / per_sample(peak, s.weight)) for s in squares]


def _minimiser(squares: list[_Square], x0: Tensor, ndim: int) -> Tensor:
    axes, sizes = tuple(range(-ndim, 0)), x0.shape[-ndim:]
    strided = next((s for s in squares if s.stride > 1), None)
    is_halved = not (strided or x0.is_complex())
    forth = functools.partial(torch.fft.rfftn if is_halved else torch.fft.fftn, dim=axes)

    zero = x0.real.new_zeros(())
    curvature, pull = zero, zero.expand(x0.shape)
    for s in (s for s in squares if not s.ndim):
        curvature = curvature + s.weight * s.multiplier**2
        pull = pull + s.weight * s.multiplier * s.target
    if blurs := [s for s in squares if s.ndim and s is not strided]:
        pull = forth(pull)
        for s in blurs:
            k = s.multiplier[..., : pull.shape[-1]]
            curvature = curvature + s.weight * squared_norm(k)
            pull = pull + s.weight * k.conj() * forth(s.target.expand(x0.shape))
    # What no term sees, down to rounding, stays at its start.
    lacking = (noise_level(x0.dtype) ** 2 - curvature).relu()
    curvature = curvature + lacking
    centre = (pull + lacking * (forth(x0) if blurs else x0)) * curvature.reciprocal()
    spectrum = centre if blurs else forth(centre)
    if strided:
        spectrum = _with_samples(spectrum, curvature, strided)
    if is_halved:
        return torch.fft.irfftn(spectrum, sizes, axes)
    x = torch.fft.ifftn(spectrum, dim=axes)
    return x if x0.is_complex() else x.real.contiguous()


def _with_samples(z: Tensor, curvature: Tensor, square: _Square) -> Tensor:
    """Return the spectrum of the formula above, from that of `z`."""
    ndim, stride, k = square.ndim, square.stride, square.multiplier
    aliases, share = tuple(range(-2 * ndim, 0, 2)), square.weight / curvature
    split = [size for n in z.shape[-ndim:] for size in (stride, n // stride)]

    def grouped(x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:-ndim], *split)

    def folded(x: Tensor) -> Tensor:
        return grouped(x).mean(aliases, keepdim=True)

    f = square.target.expand(*z.shape[:-ndim], *split[1::2])
    seen = folded(k * z)
    residual = torch.fft.fftn(f, dim=tuple(range(-ndim, 0))).reshape(seen.shape) - seen
    coarse = residual * (1 + folded(share * squared_norm(k))).reciprocal()
    return z + (grouped(share * k.conj()) * coarse).reshape(z.shape)
