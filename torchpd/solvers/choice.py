"""Chooses the weight of an energy from the noise in its data."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._tensors import (
    Scalar,
    cast,
    fits,
    inner,
    noise,
    per_sample,
    refuse,
    require_choice,
    sample_sum,
    squared_norm,
)
from torchpd.solvers.primal_dual import PrimalDualSolver
from torchpd.terms.base import Objective
from torchpd.terms.evaluation import Start

# The search goes out from the noise's deviation by this factor, at most so many times.
_STRIDE, _MOST_STRIDES = math.log(8), 12
# Then it ends within 2% of the weight. Near its minimum the risk is flat, so there 10% will do.
_CLOSE, _FLAT = 0.02, 0.1
# The risk's minimum is looked for between these multiples of the discrepancy principle's weight,
# which is known to be too large.
_LEAST_RISKY, _MOST_RISKY = 1 / 32, 2
# The divergence comes from data that are moved by this share of their noise. A smaller move would
# drown in the solver's error.
_MOVE = 0.2


@torch.no_grad()
def choose_weight(
    energy: Callable[[Tensor, Tensor], Objective],
    f: Tensor,
    noise: Scalar,
    predict: Callable[[Any], Tensor] | None = None,
    x0: Start = None,
    method: str = "discrepancy",
    solver: nn.Module | None = None,
) -> Tensor:
    """Return the weight of the regulariser that suits the noise, for each sample.

    All samples are searched together, so each trial is one solve of the batch.

    Args:
        energy: It takes the data and a weight for each sample, and gives the energy.
        f: The data, with the batch first.
        noise: The standard deviation of the Gaussian noise in `f`: a number, one for each sample,
            or a map, which is zero where there are no data.
        predict: It turns the solver's answer into the data without noise, as an operator does.
            None takes the answer itself.
        x0: The start. None is `f`.
        method: `"discrepancy"` leaves a residual as large as the noise (Morozov), and takes about
            seven solves. `"sure"` minimises Stein's unbiased estimate of the prediction's error
            (Ramani et al., 2008). It gives a better picture, and takes about twenty more.
        solver: The default is `PrimalDualSolver()`.

    Examples:
        >>> u, f = Variable("u"), torch.ones(2, 1, 32, 32).triu() + 0.1 * torch.randn(2, 1, 32, 32)
        >>> weight = choose_weight(lambda f, w: SquaredL2(u - f) + TV(u, w), f, noise=0.1)
        >>> bool(((0.05 < weight) & (weight < 0.5)).all())
        True
    """
    require_choice("method", method, ("discrepancy", "sure"))
    sigma, solve = _deviations(noise, f), solver or PrimalDualSolver()
    energy_of_noise = sample_sum(sigma.square())

    def predicted(data: Tensor, log_weight: Tensor) -> Tensor:
        x = solve(energy(data, log_weight.exp()), f if x0 is None else x0)
        found = x if predict is None else predict(x)
        if not isinstance(found, Tensor) or found.shape != f.shape:
            raise ValueError(f"predict must turn the answer into data of shape {tuple(f.shape)}")
        return found

    def discrepancy(log_weight: Tensor) -> Tensor:
        residual = squared_norm(predicted(f, log_weight) - f) * (sigma > 0)
        return (sample_sum(residual) / energy_of_noise).clamp(min=1e-12).log()

    def risk(log_weight: Tensor) -> Tensor:
        found = predicted(f, log_weight)
        change = predicted(f + _MOVE * probe, log_weight) - found
        residual = squared_norm(found - f) * (sigma > 0)
        return sample_sum(residual + 2 / _MOVE * inner(probe, change))

    guess = (energy_of_noise / sample_sum(sigma > 0)).log() / 2
    found = _root(discrepancy, guess, is_needed=method == "discrepancy")
    if method == "discrepancy":
        return found.exp()
    probe = sigma * _signs(f)
    return _minimiser(risk, found + math.log(_LEAST_RISKY), found + math.log(_MOST_RISKY)).exp()


def _deviations(given: Scalar, f: Tensor) -> Tensor:
    """Return the noise's deviation at each entry of `f`."""
    if not (isinstance(f, Tensor) and f.ndim > 1 and (f.is_floating_point() or f.is_complex())):
        raise ValueError("f must be a tensor of floats, with a batch axis and at least one more")
    sigma = cast(given, f.real, "noise")
    sigma = per_sample(sigma, f) if sigma.ndim == 1 else sigma
    if not fits(sigma.shape, f.shape):
        raise ValueError(f"noise must be a number, one for each sample, or fit {tuple(f.shape)}")
    sigma = sigma.expand(f.shape)
    refuse(
        ~f.isfinite(), "f holds NaN or infinity; put zeros there and in a map of noise", wait=True
    )
    is_valid = (sigma >= 0).all() & sigma.isfinite().all() & (sample_sum(sigma) > 0).all()
    refuse(
        ~is_valid, "noise must be finite and not negative, and each sample needs some", wait=True
    )
    return sigma


def _signs(like: Tensor) -> Tensor:
    """Return seeded noise of size one, which has the least variance in a trace."""
    return noise(like, 7).sgn()


def _root(function: Callable[[Tensor], Tensor], guess: Tensor, is_needed: bool) -> Tensor:
    """Of a rising function, by false position with the Illinois rule.

    Unless a root `is_needed`, a function that has none gives the point where it stops changing.
    """
    a, at_a = guess, function(guess)
    b, at_b, is_flat = a, at_a, torch.zeros_like(a, dtype=torch.bool)
    for _ in range(_MOST_STRIDES):
        if not (is_open := (at_a * at_b > 0) & ~is_flat).any():
            break
        a, at_a = b.where(is_open, a), at_b.where(is_open, at_a)
        b = b - _STRIDE * at_b.sign() * is_open
        at_b = function(b).where(is_open, at_b)
        is_flat = is_flat | (is_open & (at_b.abs() < 1) & ((at_b - at_a).abs() < _CLOSE**2))
    # Noise is itself random, so a flat picture may leave a little less than is expected.
    if is_needed and (is_lost := (at_a * at_b > 0) & (at_b.abs() > _FLAT)).any():
        raise ValueError(
            f"no weight leaves a residual as large as the noise in samples "
            f"{is_lost.nonzero().flatten().tolist()}; check noise and predict"
        )
    while (is_open := (at_a * at_b < 0) & ((a - b).abs() > _CLOSE)).any():
        c = (b - at_b * (b - a) / (at_b - at_a)).where(is_open, b)
        at_c = function(c).where(is_open, at_b)
        crosses = is_open & (at_c * at_b < 0)
        a, at_a = b.where(crosses, a), at_b.where(crosses, at_a / 2)
        # Once its own next step is that short, a sample is done.
        is_done = (at_c * (c - b)).abs() <= _CLOSE / 4 * (at_c - at_b).abs()
        b, at_b = c, at_c.masked_fill(is_open & is_done, 0)
    return b


def _minimiser(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """By golden sections."""
    share = (3 - math.sqrt(5)) / 2
    best = low.lerp(high, 1 - share)
    at_best = function(best)
    while ((high - low) > 2 * _FLAT).any():
        trial = low + high - best
        is_better = (at_trial := function(trial)) < at_best
        worse = best.where(is_better, trial)
        best, at_best = trial.where(is_better, best), at_trial.where(is_better, at_best)
        low, high = worse.where(worse < best, low), worse.where(worse > best, high)
    return best
