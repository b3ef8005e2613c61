"""Minimises `KL(blur @ u + background, f) + Roughness(u, weight)`, with some TV if asked.

The energy's curvature goes with `1 / u`, and a dim sky lies beside peaks that are thousands of
times brighter. No one step size suits both, but Richardson and Lucy's step grows with `u`. A step
here minimises their separable bound on `KL` plus De Pierro's (1995) on the roughness. It has a
closed form in `v = √u`, where the curvature is even, so that Nesterov's momentum applies.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._progress import counted
from torchpd._tensors import per_sample, safe_divide
from torchpd.fusion import Engine
from torchpd.operators import Gradient, Operator
from torchpd.operators.base import Plan
from torchpd.solvers.first_order import FirstOrderSolver
from torchpd.solvers.methods.base import Tensors

# A sample is done once so many steps move it by this share of its contrast.
# `benchmarks/microscopy.py --fit` checks that.
_INTERVAL, _SHORT_MOVE = 10, 0.025
# In units of the start's mean. A multiplicative step could not leave zero, and denormals are slow.
_DIMMEST = 1e-6
# TV is rounded off below this relative slope. A sharper corner would slow the steps.
_TV_CORNER = 0.2


class Counts(NamedTuple):
    """All are shaped like the blurred scene, or broadcast to it."""

    f: Tensor
    background: Tensor
    trust: Tensor
    #: One where the light may be any brighter than `f`.
    clipped: Tensor


@full_precision()
def minimiser(
    blur: Operator,
    counts: Counts,
    start: Tensor,
    weight: Tensor,
    spacing: Sequence[float],
    share_of_tv: float,
    solver: FirstOrderSolver,
) -> Tensor:
    """`weight` is `(B,)`. Of `start` only the shape counts. `solver` lends its count."""
    plan, (f, background, trust, _) = blur.plan(start), counts
    seen = plan.adjoint(trust.expand_as(f).contiguous()).clamp(min=0)
    light = plan.adjoint(trust * (f - background).clamp(min=0))
    level = per_sample(safe_divide(light.flatten(1).sum(1), seen.flatten(1).sum(1)), f)
    # What the frame hardly sees starts from the mean.
    root = safe_divide(light + 1e-3 * level, seen + 1e-3).clamp(min=1e-3 * level).sqrt()
    least = (_DIMMEST * level).clamp(min=torch.finfo(f.dtype).tiny ** 0.5)
    fixed = {"seen": seen, "least": least, "weight": per_sample(weight, f), **counts._asdict()}
    point = {"v": root, "ahead": root.clone(), "u": root * root, "count": torch.zeros_like(level)}
    engine = Engine((plan, Gradient(len(spacing), spacing), share_of_tv), f, solver.compilation)

    answer, is_done = root * root, torch.zeros_like(level, dtype=torch.bool)
    for done in counted(range(0, solver.max_iter, _INTERVAL), "check"):
        last, point = (
            point,
            engine.iterate(_step, point, fixed, min(_INTERVAL, solver.max_iter - done)),
        )
        before, answer = answer, torch.where(is_done, answer, point["v"] ** 2)
        if solver.tol is not None:
            parts = answer - before, answer - level
            move, size = ((seen * x * x).flatten(1).sum(1) for x in parts)
            is_done = is_done | ~per_sample(move > _SHORT_MOVE**2 * size, f)
            if is_done.all():
                break
        engine.release(last)
    return answer * level.sign()


def _step(energy: tuple[Plan, Gradient, float], point: Tensors, fixed: Tensors) -> Tensors:
    """From the point `ahead` that the momentum has led to, whose square is `u`."""
    (blur, gradient, share_of_tv), v, u, least = energy, point["ahead"], point["u"], fixed["least"]
    explained = (blur.forward(u) + fixed["background"]).maximum(least)
    ratio = fixed["trust"] * (fixed["f"] / explained).maximum(fixed["clipped"])
    light = u * blur.adjoint(ratio).clamp(min=0)

    differences, ties = gradient.plan(v), 2 * sum(step**-2 for step in gradient.spacing)
    force = differences.adjoint(differences.forward(v))
    if share_of_tv:
        slope = differences.forward(u)
        corner = _TV_CORNER * (u[:, :, None] + slope.mean(2, keepdim=True) / 2)
        normal = (
            slope
            * (slope.square().sum(2, keepdim=True) + corner * corner + least[:, None] ** 2).rsqrt()
        )
        force = force + share_of_tv * v * differences.adjoint(normal)
        # Within its corner, TV is a roughness.
        ties *= 1 + 2 * share_of_tv / _TV_CORNER

    # The new `v` is the positive root of `stiffness v² - 2 pull v - light`.
    pull = fixed["weight"] * (ties * v - force / 2)
    stiffness = (fixed["seen"] + 2 * ties * fixed["weight"]).clamp(min=1e-12)
    new = ((pull + (pull * pull + stiffness * light).sqrt()) / stiffness).maximum(least.sqrt())
    momentum = point["count"] / (point["count"] + 3)
    ahead = (new + momentum * (new - point["v"])).maximum(new / 2)
    return {"v": new, "ahead": ahead, "u": ahead * ahead, "count": point["count"] + 1}
