"""The stop of `tol="picture"`: once the picture is done, which is long before the energy is.

In the norms of the steps, the squared displacements of the variables and of the duals have the
units of the energy. The picture is done when both are a small share of the energy. This is a fit,
and proves nothing.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchpd._tensors import safe_divide, sample_max
from torchpd.operators.padding import zero_pad
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.pdhg import PDHG
from torchpd.solvers.problem.domain import Domain
from torchpd.solvers.problem.shapes import Summand
from torchpd.solvers.steps.blurs import blurring
from torchpd.solvers.steps.stepper import Displacement, Position, Stepper
from torchpd.solvers.termination.criterion import Criterion
from torchpd.solvers.termination.history import Check, History
from torchpd.solvers.termination.verdict import Verdict

#: The `tol` that asks for this stop.
PICTURE = "picture"
#: That share: under a preconditioner with a Gaussian blur and with any other, and for each
#: iteration under diagonal steps. `python benchmarks/picture.py --fit` repeats their fit.
GAUSSIAN, PRECONDITIONED, DIAGONAL = 0.11, 0.01, 2e-4
#: Up to a preconditioner's second check, most of a displacement is of modes that have died by then.
#: So it may be so many times longer.
EARLY, _SECOND_CHECK = 1.6, 8
#: The errors of the energy, and the backward solve's residual, that a gradient within 1% allows:
#: under diagonal steps, and under a sharp kernel. `benchmarks/yardsticks.py` has the errors.
DIAGONAL_AIM, SHARP_AIM, RESIDUAL = 1e-6, 1e-5, 2e-3
# A disc has less ringing than this, and a shake has more.
_SHARP = 4
# Most pictures are done before this clock. The others may stall, or need the policy.
_JUDGED_IN_FULL = 97


class PictureCriterion(Criterion):
    """A sample also stops for any reason that `Criterion` knows."""

    is_rough = True

    @functools.cached_property
    def _shares(self) -> dict[Stepper, Tensor]:
        return {}

    @torch.no_grad()
    def judge(
        self, at: Position, history: History, due: Tensor, intervals: tuple[float, float]
    ) -> tuple[Verdict, History]:
        if not isinstance(at.stepper.method, PDHG) or at.stepper.method.smooth:
            return super().judge(at, history, due, intervals)
        if at.stepper not in self._shares:
            self._shares[at.stepper] = _share(at.stepper)
        count = (
            (EARLY if at.clock <= _SECOND_CHECK else 1)
            if at.stepper.method.solves
            else intervals[0]
        )
        given = {"due": due, "allowed": count * self._shares[at.stepper]}
        early = at.engine.call(_judge, at.point | at.carried, at.displacement, given)
        if at.clock < _JUDGED_IN_FULL and at.stepper.problem.zeros.dtype == self.dtype:
            return early, history
        verdict, history = super().judge(at, history, due, intervals)
        verdict = verdict._replace(converged=verdict.converged | early.converged)
        return verdict, history._replace(next_clock=at.stepper.problem.zeros)


class GradientCriterion(Criterion):
    """The stop of a picture that needs an implicit gradient, which is then right to about 1%."""

    def _for_samples(self, check: Check, at: Position) -> Check:
        if not at.stepper.method.solves:
            return check._replace(aim=check.aim.clamp(min=DIAGONAL_AIM))
        # Under a smooth kernel the energy is all but flat, and a few kinks decide the gradient.
        is_sharp = _ringing_of(at.stepper) > _SHARP
        return check._replace(aim=check.aim.maximum(SHARP_AIM * is_sharp.to(check.aim)))


def ringing(kernel: Tensor, ndim: int) -> Tensor:
    """Twice the kernel's variance times that of its spectrum, along the axis where that is most.

    By the uncertainty principle it is least for a Gaussian: one. Sharp edges and thin paths have
    more, and carry the errors of the unknown border far into the picture.
    """
    axes, found = tuple(range(-ndim, 0)), []
    mass = kernel.abs() / kernel.abs().sum(axes, True)
    for axis in axes:
        at = torch.arange(kernel.shape[axis], device=kernel.device).reshape(-1, *(1,) * (-1 - axis))
        variance = (mass * (at - (mass * at).sum(axes, True)) ** 2).sum(axes)
        steps = zero_pad(kernel, axis, 1, 1).diff(dim=axis)
        found.append(2 * variance * steps.square().sum(axes) / kernel.square().sum(axes))
    return sample_max(torch.stack(found, -1)).nan_to_num(torch.inf)


def _share(stepper: Stepper) -> Tensor:
    if not stepper.method.solves:
        return stepper.problem.zeros + DIAGONAL
    spread = _ringing_of(stepper)
    return torch.where(spread > 0, GAUSSIAN / spread**2, 0).clamp(min=PRECONDITIONED)


def _ringing_of(stepper: Stepper) -> Tensor:
    """Return that of a blur under squares, from one up, or zero if there is none."""
    problem, zeros = stepper.problem, stepper.problem.zeros
    # TGV's field settles more slowly, and so do points of light under other data terms.
    squares = [s for s in problem.summands if s.term.polynomial and len(stepper.method.solves) == 1]
    for block in (block for summand in squares for block in summand.blocks):
        if found := blurring(block, x := problem.x0[block.name]):
            return zeros + ringing(found.blur._kernel(x), found.blur.ndim).clamp(min=1)
    return zeros


def _usual_value(summand: Summand, z: Tensor, domain: Domain) -> Tensor:
    """The value if each entry had the mean of the roots, which a hot pixel does not dominate."""
    values = summand.term.value(z).abs()
    # Unlike the answer, the point may lie just outside a term's domain.
    sides = torch.where(values.isinf(), 0, values).sqrt(), torch.ones_like(values)
    roots, count = (domain.combine_sum(domain.sum(side, summand)) for side in sides)
    return roots * (roots / count)


def _argument(method: PDHG, summand: Summand, point: Tensors) -> Tensor:
    """A square's dual tends to its gradient, and so tells its argument without the operator."""
    curvature, slope = summand.term.polynomial or (0.0, None)
    if curvature and slope is None and summand in method.duals:
        return safe_divide(point[f"y/{summand.index}"], curvature * summand.term.weight)
    return method.argument(summand, method.pair(point)[0])


def _judge(stepper: Stepper, point: Tensors, moved: Displacement, given: Tensors) -> Verdict:
    method, problem, due = stepper.method, stepper.problem, given["due"]
    assert isinstance(method, PDHG)
    terms = (s for s in problem.summands if not s.function.is_constraint)
    magnitude = sum(
        (_usual_value(s, _argument(method, s, point), problem.domain) for s in terms), problem.zeros
    )
    length, unknown = moved.primal.maximum(moved.dual), problem.zeros + torch.inf
    # The first displacement has no rate, and is of steps that have not adapted yet.
    is_short = (length <= given["allowed"] * magnitude) & (moved.rate.isfinite() | (length == 0))
    broken, never = due & ~(length + magnitude).isfinite(), due & ~due
    done = due & ~broken & is_short
    return Verdict(done, broken, broken, never, never, never, never, unknown, unknown)
