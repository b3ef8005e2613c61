"""The iteration of Richardson and Lucy, with a regulariser and a momentum.

The curvature of a Poisson likelihood goes with `1 / u`, and a dim sky lies beside peaks that are
thousands of times brighter. No one step size suits both, but this step grows with `u`. It minimises
Richardson and Lucy's separable bound on `KL` plus De Pierro's (1995) on the roughness. That has a
closed form in `v = √u`, where the curvature is even, so that Nesterov's momentum applies.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd import graphs
from torchpd._precision import full_precision
from torchpd._progress import counted
from torchpd._tensors import (
    cast,
    has_values,
    per_sample,
    refuse,
    safe_divide,
    safe_sqrt,
    sample_max,
    sample_sum,
    untraced,
)
from torchpd.expressions import Variable
from torchpd.fusion import Engine
from torchpd.operators import Gradient, Multiply
from torchpd.operators.base import Plan
from torchpd.solvers.base import IterativeSolver, answer, uncertified
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.solution import Solution, Status, warn_of_failures
from torchpd.solvers.termination.picture import PICTURE
from torchpd.terms import KL, TV, NonNegative, Roughness
from torchpd.terms.base import Objective
from torchpd.terms.bound import BoundTerm
from torchpd.terms.evaluation import Start, public_names, starting_values

# A sample is done once so many steps move it by this share of its contrast.
# `benchmarks/microscopy.py --fit` checks that.
_INTERVAL, _SHORT_MOVE = 10, 0.025
# In units of the start's mean. A multiplicative step could not leave zero, and denormals are slow.
_DIMMEST = 1e-6
# A pixel is hardly seen if the data get less than this share of the most that they get of any.
_HARDLY_SEEN = 1e-3
# TV is rounded off below this relative slope. A sharper corner would slow the steps.
_TV_CORNER = 0.2


class RichardsonLucySolver(IterativeSolver):
    """Minimises `KL(A @ u + background, f) + Roughness(u, weight)` over `u >= 0`.

    It reaches the picture many times sooner than `PrimalDualSolver`, but takes no other energy
    and proves no tolerance. `A` must have no negative entry, as a blur or `Radon` has none. The
    roughness may be left out. A `TV(u, weight, couple_channels=False)` may be added, whose corner
    is then rounded off. Their weights are numbers, or one for each sample. Where the sensor has
    saturated, subtract `mask * excess` in `KL`, and add `NonNegative(excess)`.

    A multiplicative step cannot leave zero, so where `x0` is zero it starts from the data's
    back-projection. Gradients flow through the iterations that ran. It has no state or callback.

    Args:
        max_iter: The most iterations of one call.
        tol: `"picture"` stops once the image no longer changes visibly. With None, exactly
            `max_iter` iterations run, and a GPU is not synchronised.
        compile: Whether to fuse the iteration into kernels, as in `PrimalDualSolver`.

    Examples:
        >>> u, A = Variable("u"), Blur(torch.ones(3, 3) / 9)
        >>> counts = torch.full((1, 1, 8, 8), 30.0)
        >>> energy = KL(A @ u + 10, counts) + Roughness(u, 0.1)
        >>> RichardsonLucySolver()(energy, counts).mean().round()
        tensor(20.)
    """

    tol: str | None

    def __init__(
        self, max_iter: int = 10_000, tol: str | None = PICTURE, compile: bool | str = "auto"
    ) -> None:
        super().__init__(compile)
        self.max_iter = max_iter
        self._choose("tol", tol, (PICTURE, None))

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, tol={self.tol!r}"

    @untraced
    @graphs.replayed
    def forward(self, energy: Objective, x0: Start = None) -> Any:
        """Return the minimiser: a tensor for a tensor, and a dict by name for a dict."""
        return answer(public_names(list(energy.parts())), self._run(energy, x0)[0], x0)

    @untraced
    def solve(self, energy: Objective, x0: Start = None) -> Solution:
        """Return the minimiser with its diagnosis."""
        x, iterations, codes = self._run(energy, x0)
        return uncertified(energy, x, x0, iterations, codes)

    @full_precision()
    def _run(self, energy: Objective, x0: Start) -> tuple[Tensors, Tensor, Tensor]:
        values = starting_values(list(energy.parts()), x0)
        name, structure, fixed = _parsed(energy, values)
        if self.tol is not None and not has_values(values[name]):
            raise ValueError("under torch.export, torch.func and fake tensors, set tol=None")
        root, level, fixed = _started(structure.operator, values[name], fixed)
        point = {"v": root, "ahead": root.clone(), "u": root * root, "count": 0 * level.detach()}
        engine = Engine(structure, root, self.compilation)

        u, is_done = root * root, torch.zeros_like(level, dtype=torch.bool)
        iterations = torch.zeros_like(is_done, dtype=torch.long)
        for done in counted(range(0, self.max_iter, _INTERVAL), "check"):
            count = min(_INTERVAL, self.max_iter - done)
            last, point = point, engine.iterate(_step, point, fixed, count)
            before, u = u, torch.where(is_done, u, point["v"] ** 2)
            iterations = iterations.add(~is_done, alpha=count)
            if self.tol is not None:
                move, size = (sample_sum(fixed["seen"] * x * x) for x in (u - before, u - level))
                is_done = is_done | ~per_sample(move > _SHORT_MOVE**2 * size, u)
                if is_done.all():
                    break
            engine.release(last)

        x = {name: u * level.sign()}
        for slack in set(values) - {name}:
            explained = structure.operator.forward(x[name]) + fixed["background"]
            x[slack] = safe_divide((explained - fixed["f"]).relu(), fixed["slack"])
        unfinished = Status.FIXED_COUNT if self.tol is None else Status.MAX_ITER
        codes = torch.where(is_done.flatten(), Status.CONVERGED.code, unfinished.code)
        if self.tol is not None:
            codes = codes.where(sample_sum(u).isfinite(), Status.BAD_DATA.code)
            warn_of_failures(type(self).__name__, codes)
        return x, iterations.flatten(), codes


class _Structure(NamedTuple):
    """What a step reads besides its tensors."""

    operator: Plan
    #: None without a regulariser.
    gradient: Gradient | None
    has_tv: bool


def _parsed(energy: Objective, values: Tensors) -> tuple[str, _Structure, Tensors]:
    """Return the image's name, and the energy as `_step` takes it."""
    terms: dict[type, Any] = {}
    weights: dict[type, BoundTerm] = {}
    bounded = set()
    for summand in energy.summands():
        term = next(m for m in summand.modules() if hasattr(m, "expression"))
        is_bare = isinstance(term.expression, Variable)
        if type(term) is NonNegative and is_bare:
            bounded.add(term.expression.name)
            continue
        is_known = type(term) is KL or (type(term) in (Roughness, TV) and is_bare)
        _require(is_known and type(term) not in terms, f"cannot take this {type(term).__name__}")
        part = next(summand.parts())
        terms[type(term)] = term
        weights[type(term)] = BoundTerm(part, part.argument(values, blank=True))
    _require(KL in terms, "needs a KL term")

    likelihood, expression = weights.pop(KL), terms.pop(KL).expression
    operators, target = expression.operators(values), expression.target(values)
    name, *slack = operators
    u, f = values[name], likelihood.data()[1].expand(likelihood.shape)
    zero = u.new_zeros(())
    fixed = {"f": f, "trust": likelihood.weight, "slack": zero, "roughness": zero, "tv": zero}
    fixed["background"] = zero if target is None else -cast(target, u, "the background")
    _require(set(values) == set(operators) and len(slack) < 2, "takes one image")
    for excess in slack:
        leaves = (leaf for leaf, _ in operators[excess].leaves(values[excess]))
        is_excess = excess in bounded and all(isinstance(leaf, Multiply) for leaf in leaves)
        _require(is_excess, "takes a second variable only as an excess")
        fixed["slack"] = -operators[excess](torch.ones_like(values[excess]))
        refuse(fixed["slack"] < 0, "RichardsonLucySolver needs the excess to be subtracted")

    for kind, term in terms.items():
        weight = weights[kind].weight
        _require(term.expression.name == name, "regularises only the image")
        _require(weight.shape[1:].numel() == 1, "takes one weight for each sample, and no map")
        fixed["tv" if kind is TV else "roughness"] = per_sample(weight, u)
    gradients = [Gradient(term.ndim, term.spacing) for term in terms.values()]
    _require(len({g.spacing for g in gradients}) < 2, "needs one spacing for both regularisers")
    if tv := terms.get(TV):
        is_plain = tv.isotropic and tv.delta is None and tv.boundary == "neumann"
        is_apart = u.shape[1] == 1 or not tv.couple_channels
        _require(is_plain and is_apart, "takes TV only as TV(u, weight, couple_channels=False)")
    gradient = gradients[0] if gradients else None
    return name, _Structure(operators[name].plan(u), gradient, TV in terms), fixed


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise ValueError(f"RichardsonLucySolver {complaint}; PrimalDualSolver takes any energy")


def _started(operator: Plan, x0: Tensor, fixed: Tensors) -> tuple[Tensor, Tensor, Tensors]:
    """Return the root of the start, the mean of the light, and all that the steps read."""
    f, trust = fixed["f"], fixed["trust"]
    seen = operator.adjoint(trust.expand_as(f).contiguous()).clamp(min=0)
    light = operator.adjoint(trust * (f - fixed["background"]).clamp(min=0))
    level = per_sample(safe_divide(sample_sum(light), sample_sum(seen)), x0)
    faint = _HARDLY_SEEN * per_sample(sample_max(seen), x0)
    # What the data hardly see starts from the mean.
    start = safe_divide(light + faint * level, seen + faint).clamp(min=_HARDLY_SEEN * level)
    least = (_DIMMEST * level).clamp(min=torch.finfo(f.dtype).tiny ** 0.5)
    more = {"seen": seen, "least": least, "faint": faint, "clipped": fixed["slack"].sign()}
    return safe_sqrt(x0.where(x0 > 0, start)), level, fixed | more


def _step(structure: _Structure, point: Tensors, fixed: Tensors) -> Tensors:
    """Take one step from the point `ahead` that the momentum has led to, whose square is `u`."""
    (operator, gradient, has_tv), v, u, least = (
        structure,
        point["ahead"],
        point["u"],
        fixed["least"],
    )
    explained = (operator.forward(u) + fixed["background"]).maximum(least)
    ratio = fixed["trust"] * (fixed["f"] / explained).maximum(fixed["clipped"])
    light = u * operator.adjoint(ratio).clamp(min=0)

    # The regulariser's slope in `v` is twice the `force`, and `ties` bounds its curvature.
    force, ties = 0 * least, fixed["roughness"]
    if gradient:
        differences = gradient.plan(v)
        force = fixed["roughness"] * differences.adjoint(differences.forward(v))
        if has_tv:
            slope = differences.forward(u)
            corner = _TV_CORNER * (u[:, :, None] + slope.mean(2, keepdim=True) / 2)
            squares = slope.square().sum(2, keepdim=True) + corner * corner + least[:, None] ** 2
            force = force + fixed["tv"] * v * differences.adjoint(slope * squares.rsqrt())
            # Within its corner, TV is a roughness.
            ties = ties + 2 * fixed["tv"] / _TV_CORNER
        ties = ties * 2 * sum(step**-2 for step in gradient.spacing)
    # Any larger bound holds too. This one steadies pixels of which only rounding errors are seen.
    ties = ties.maximum(fixed["faint"])

    # The new `v` is the positive root of `stiffness v² - 2 pull v - light`.
    pull = ties * v - force / 2
    stiffness = (fixed["seen"] + 2 * ties).clamp(min=1e-12)
    new = ((pull + safe_sqrt(pull * pull + stiffness * light)) / stiffness).maximum(least.sqrt())
    momentum = point["count"] / (point["count"] + 3)
    ahead = (new + momentum * (new - point["v"])).maximum(new / 2)
    return {"v": new, "ahead": ahead, "u": ahead * ahead, "count": point["count"] + 1}
