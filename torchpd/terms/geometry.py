"""Projections and indicators that several terms share."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd._tensors import (
    Shape,
    is_differentiated,
    magnitude,
    safe_divide,
    safe_sqrt,
    squared_norm,
)
from torchpd.fusion import long_threshold

# Up to this many entries, a threshold is a part of the kernel around it, at a quadratic cost.
_SMALL_GROUP = 24


def project_ball(y: Tensor, radius: Tensor, axes: Shape) -> Tensor:
    """The nearest point with norm at most `radius` along `axes`."""
    if not axes and not y.is_complex():
        return torch.clamp(y, -radius, radius)
    return y * _ball_factor(y, radius, axes)


def project_diamond(z: Tensor, radius: Tensor, axes: Shape) -> Tensor:
    """The nearest point whose magnitudes along `axes` sum to at most `radius`."""
    if not axes:
        return project_ball(z, radius, axes)
    sizes = magnitude(z)
    # Far from the ball, the threshold would lose the digits that matter.
    below = sizes - sizes.detach().amax(axes, keepdim=True)
    if len(axes) == 1:
        threshold = simplex_threshold(below, radius, axes[0])
    else:
        last = tuple(range(-len(axes), 0))
        flat, total = (x.movedim(axes, last).flatten(last[0]) for x in (below, radius))
        threshold = simplex_threshold(flat, total, flat.ndim - 1)
        threshold = threshold.reshape([1 if a in axes else n for a, n in enumerate(z.shape)])
    shrunk = z * safe_divide((below - threshold).clamp(min=0), sizes)
    return torch.where(sizes.sum(axes, keepdim=True) <= radius, z, shrunk)


def shrink(z: Tensor, amount: Tensor, axes: Shape) -> Tensor:
    """`z` with its norm along `axes` reduced by `amount`, down to zero."""
    return z - project_ball(z, amount, axes)


def simplex_threshold(z: Tensor, total: Tensor | float, axis: int) -> Tensor:
    """The `t` for which `max(z - t, 0)` sums to `total` along `axis`."""
    if z.shape[axis] <= _SMALL_GROUP:
        means = ((x - total) * (1 / k) for k, x in enumerate(_largest_sums(z, axis), 1))
        threshold = functools.reduce(torch.maximum, means)
    else:
        shape = [1 if a == axis else n for a, n in enumerate(z.shape)]
        totals = total * z.new_ones(()).expand(shape)
        threshold = long_threshold(z.detach(), totals.detach(), axis)
    if not is_differentiated(*(x for x in (z, total) if isinstance(x, Tensor))):
        return threshold
    # The same from the entries that are kept, whose derivative is far shorter.
    is_dropped = (z <= threshold) & (z < z.amax(axis, keepdim=True))
    count = (~is_dropped).to(z.dtype).sum(axis, keepdim=True)
    return (torch.where(is_dropped, 0, z).sum(axis, keepdim=True) - total) / count


def indicator(excess: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    """Zero where `excess` is not positive, up to rounding at `scale`; else infinite."""
    inside = excess <= 8 * torch.finfo(excess.dtype).eps * scale
    return torch.where(inside, torch.zeros_like(excess), torch.inf)


def positive_root(d: Tensor, c: Tensor) -> Tensor:
    """The root of `x² - d x - c` that is not negative, free of cancellation."""
    spread = safe_sqrt(d * d + 4 * c)
    return torch.where(d >= 0, (d + spread) / 2, safe_divide(2 * c, spread + d.abs()))


def _largest_sums(z: Tensor, axis: int) -> list[Tensor]:
    """Of 1, 2, … entries along `axis`. They are updated as the entries come in one by one."""
    first, *others = (z.narrow(axis, k, 1) for k in range(z.shape[axis]))
    largest = [first]
    for entry in others:
        with_it = [entry, *(x + entry for x in largest)]
        largest = [*map(torch.maximum, largest, with_it), with_it[-1]]
    return largest


def _ball_factor(y: Tensor, radius: Tensor, axes: Shape) -> Tensor:
    """`min(1, radius / norm)`, and zero for a zero radius."""
    if is_differentiated(y, radius):
        # Inside, a quotient of the radius by itself would have a derivative that overflows.
        is_outside = (norm := magnitude(y, axes)) > radius
        return torch.where(is_outside, radius / torch.where(is_outside, norm, 1), radius.sign())
    # Faster, but its derivative overflows for tiny norms.
    squared, inside = squared_norm(y, axes), radius.sign()
    return torch.where(squared <= radius * radius, inside, radius * squared.rsqrt())
