"""What happens at a check, as two pure functions, so that each runs as a few kernels."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd._tensors import safe_divide
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.stopping.error import estimate, measure
from torchpd.solvers.stopping.schedule import checks_to_skip

#: The entries of the memory that `review` reads: always, and to follow the pace of the ways.
LASTING, PACING = ("omega", "curvature"), ("last_way", "pace")
#: Those that `judge` keeps. The others are the last interval's travel.
RECORDS = ("largest", "rest", "energy", "push", "error", "least", "calm", "idle", "level")

# An error that falls by this factor from check to check may be covering a slower one.
_FALLING = 2.5
# After the energy has fallen by this factor, a part of the point may still be on its way.
_FAR = 1e4
# On a plateau, this many times the last change of the energy is left, or this share of the hope.
_CHANGES, _DOUBT, _SHORTEST_PLATEAU = 8, 1 / 30, 15
# After this many checks within rounding and without progress, a sample has stalled.
_PATIENCE, _IDLE = 3, 0.7
# Rounding that may keep an error at this many times a usual `tol` is too coarse for an estimate.
_COARSE, _USUAL = 128, 1e-4


def blank_records(zeros: Tensor) -> Tensors:
    unknown = dict.fromkeys(("error", "least", "pace", "last_pace"), zeros + torch.inf)
    return dict.fromkeys((*RECORDS, "last_way"), zeros) | unknown


def review(
    method: Method, point: Tensors, anchor: Tensors, memory: Tensors
) -> tuple[Tensors, Tensors, Tensors]:
    """The way since the anchor, the entries of the memory that adapt to it, and the new steps."""
    combine = method.problem.domain.combine_sum
    travel = {key: combine(x) for key, x in method.travel(point, anchor).items()}
    adapted = method.adapt(memory := {**memory, **travel})
    if "pace" not in memory:
        return travel, adapted, method.steps({**memory, **adapted})
    way = method.distances(memory).way.detach()
    pace = safe_divide(way, memory["last_way"], torch.inf).sqrt()
    # In the metric in which the next way will be measured.
    last_way = method.distances(memory := {**memory, **adapted}).way.detach()
    return (
        {**travel, "pace": pace, "last_pace": memory["pace"].clone()},
        {**adapted, "last_way": last_way},
        method.steps(memory),
    )


def judge(
    method: Method, point: Tensors, steps: Tensors, memory: Tensors, terms: Tensors
) -> tuple[Tensors, Tensors]:
    """The verdict on the samples that are `due`, and the new records.

    A sample is `solved`, or `likely` so but for slow modes; `broken` by values that are not
    finite; `faint` if its energy may be zero; or `stalled` within the rounding of the iteration.
    """
    due, tol, sums = terms["due"], terms["tol"], measure(method, point, steps)
    terms = {**terms, "strides": terms["interval"] * steps.get("rho", 1)}
    error, bound, hope, sensitivity, is_stuck = estimate(method, sums, memory, terms)
    eps = torch.finfo(error.dtype).eps
    # A violation that outlasts float64 is not rounding: the constraints may conflict.
    is_feasible = sums["violation"] <= tol.clamp(min=eps**0.5)
    is_noise = (is_stuck | (error <= tol + eps * sensitivity)) & is_feasible
    if error.dtype != torch.float64:
        is_noise = is_noise | is_stuck
    largest = torch.maximum(memory["largest"], sums["size"].nan_to_num(0.0, 0.0))
    is_near, level = largest <= _FAR * sums["size"], memory["level"].clone()
    if method.has_metrics and not method.may_hide_slow_modes:
        plateau = _plateau(sums, memory, hope, terms["interval"])
        level = torch.where((plateau <= tol) & is_near, level + 1, 0)
        error = torch.where(level >= 2, error.fmin(plateau), error)
    # Under a metric, an error falls fast to the very end.
    is_falling = (error * _FALLING < memory["error"]) & (not method.has_metrics)
    calm = torch.where((error <= tol) & ~is_falling, memory["calm"] + 1, 0)
    if method.may_hide_slow_modes:
        # In float32, such a mode may be too slow to move the point at all.
        is_sure = torch.where(is_stuck, error.dtype == torch.float64, calm >= 2)
    else:
        # Only steps that adapt speed up a part that lags behind, and so reveal it.
        is_sure = is_stuck | (calm >= 2) | (is_near & method.adapts)
    if error.dtype != torch.float64:
        # An estimate far below the rounding may be luck. The sample stalls, and goes on in float64.
        is_sure = is_sure & (eps * sensitivity <= _COARSE * tol.clamp(min=_USUAL))
    solved = (error <= tol) & (is_sure | (bound <= tol))
    is_idle = (error >= _IDLE * memory["error"]) & (sums["push"] >= _IDLE**2 * memory["push"])
    idle = torch.where(is_noise, memory["idle"] + is_idle, 0)
    is_vanishing = sums["size"] <= terms["resolution"] * largest
    is_faint = is_stuck | is_vanishing | (terms["resolution"] * sensitivity >= 1)
    verdict = {
        "broken": ~sums["push"].isfinite(),
        "solved": solved,
        "likely": ~solved & (hope <= tol) & method.may_hide_slow_modes,
        "faint": ~solved & (sums["violation"] <= tol) & is_faint,
        "stalled": ~solved & (idle >= _PATIENCE),
    }
    verdict = {key: due & x for key, x in verdict.items()}
    doubts = (x for key, x in verdict.items() if key != "solved")
    verdict["doubtful"] = functools.reduce(torch.logical_or, doubts)
    rest = torch.where(is_noise, 0, checks_to_skip(hope, tol).minimum(terms["rests"]))
    least = torch.fmin(error, memory["least"])
    found = (largest, rest, sums["energy"], sums["push"], error, least, calm, idle, level)
    records = {k: torch.where(due, x, memory[k]) for k, x in zip(RECORDS, found, strict=True)}
    return {**verdict, "proved": bound <= tol, "hope": hope}, records


def _plateau(sums: Tensors, memory: Tensors, hope: Tensor, interval: Tensor) -> Tensor:
    """The error as the energy's own course tells it.

    A circulant metric takes long steps where the energy is all but flat, so the point goes on
    wandering when nothing is left to gain.
    """
    rounding = 4 * torch.finfo(hope.dtype).eps * sums["size"]
    change = (sums["energy"] - memory["energy"]).abs().maximum(rounding)
    left = safe_divide(_CHANGES * change + 2 * sums["slack"], sums["energy"].abs(), torch.inf)
    error = left.maximum(_DOUBT * hope).maximum(sums["violation"])
    return torch.where(interval >= _SHORTEST_PLATEAU, error, torch.inf)
