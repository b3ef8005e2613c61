"""Networks as the regulariser of a model: those that ship, and any denoiser of the user's."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpd._tensors import Scalar, hypot, per_sample, safe_divide
from torchpd.expressions import Variable
from torchpd.models.estimation import rules
from torchpd.models.estimation.degradation import Burst, Degradation
from torchpd.models.estimation.levels import positive
from torchpd.models.estimation.noise import count_precision
from torchpd.models.images import filters, tiles
from torchpd.models.images.tiles import Needs, Tile
from torchpd.models.learned.conditions import Conditions, holes_of
from torchpd.models.learned.prior.unet import PERIOD
from torchpd.models.learned.regularizer import LearnedRegularizer, situations
from torchpd.models.regularizers import Regularizer, Values
from torchpd.solvers import HalfQuadraticSolver, PrimalDualSolver
from torchpd.terms import TV, Energy, Prior, SquaredL2
from torchpd.terms.base import Objective

if TYPE_CHECKING:
    from torchpd.models.base import Model

# A solve holds so many copies of its image. The U-Net holds so many planes, in grey as in colour;
# `benchmarks/memory.py` shows about 105.
_COPIES, _PLANES = 60, 120
# The weight of TV beside an L1 norm, where it only has to remove outliers.
_OUTLIER_WEIGHTS = {"noise": 0.7, "blur": 0.1}
# Beyond this many deviations of the noise from that result, a pixel is an outlier.
_OUTLIER = 3
# In deviations of the noise. In a window of 50 pixels, no noise reaches that by chance.
_MOST_CHANGE = 1.5
# A few conjugate gradients cannot follow weights that spread further above the usual one.
_MOST_TRUST = 2
# The penalty of the last round is that of Zhang et al. (2021). Filling in takes twice the rounds.
# `benchmarks/learned.py --fit` checks these and the next two.
_ROUNDS, _LAST_PENALTY = 12, 0.23
# As shares of the contrast: the least noise that the data are taken to have, and the level at which
# a denoiser ends where it fills in what was never measured.
_LEAST_NOISE, _FINEST_DETAIL = 0.004, 0.04


class Network(Regularizer):
    """A regulariser that was trained on photographs. The weight is a factor on the noise."""

    takes_linear_light = False

    def __init__(self, model: Model, degradation: Degradation, network: Any = None) -> None:
        super().__init__(model, degradation)
        self.network: Any = network or model.learned
        if degradation.slab:
            raise ValueError("a learned regulariser does not run on slabs")
        weight, ones = model.current_weight(lambda: 1.0), torch.ones_like(degradation.sigma)
        if isinstance(weight, Tensor) and weight.numel() not in (1, ones.shape[0]):
            raise ValueError(
                f"a learned regulariser takes one weight per sample, not {tuple(weight.shape)}"
            )
        self.factor = ones * (weight.to(ones).flatten() if isinstance(weight, Tensor) else weight)

    @property
    def needs(self) -> Needs:
        return Needs(_COPIES, tiles.margins([1] * (self.degradation.image.pixels.ndim - 2)))

    @cached_property
    def delta(self) -> Tensor:
        return self.degradation.delta(self.factor)

    @property
    def _sigma(self) -> Tensor:
        """The noise that the network is told."""
        degradation = self.degradation
        if isinstance(degradation, Burst):
            return degradation.merged_sigma
        if degradation.task == "holes" or degradation.image.noise is not None:
            return degradation.sigma
        return self._leaning * degradation.sigma

    @property
    def _leaning(self) -> Scalar:
        """The factor on an estimated noise that gives the best picture and the least harm."""
        return rules.factor(f"learned, {self.degradation.task}", self.degradation)

    def _conditions(self, like: Tensor, known: Tensor | None) -> Conditions:
        task, contrast = self.degradation.task, self.degradation.levels.contrast
        holes = None if known is None else holes_of(known, like)
        found = Conditions(task, self._sigma, contrast, self.degradation.severity, holes)
        if task == "holes":
            return found._replace(contrast=self.factor * contrast)
        if task in ("samples", "burst"):
            return found._replace(strength=self.factor)
        return found._replace(noise=self.factor * found.noise)

    def _as_steep_as_squares(self, data: Objective) -> Objective:
        """Scale a fidelity so that near the answer it is the squared error of the training."""
        fidelity, gain = self.degradation.fidelity, self.degradation.data_gain
        if fidelity == "poisson":
            return data * self.degradation.levels.brightness.abs()
        return data * (gain if fidelity == "l2" else gain * self.delta)

    def _without_outliers(self, data: Objective, start: Values) -> Values:
        """Solve with a weak TV. A network would take the outliers for detail."""
        weight = _OUTLIER_WEIGHTS[self.degradation.task] * math.sqrt(start["u"].shape[1])
        rough = TV(Variable("u"), weight * self.delta, ndim=start["u"].ndim - 2)
        solver = self.model.given_solver or PrimalDualSolver(60, None)
        return solver(self._as_steep_as_squares(data) + rough, start)


class Reweighted(Network):
    """`LearnedRegularizer`: a few convex solves, each weighted by the answer of the last."""

    @property
    def _precision_power(self) -> float:
        return 1.5 * (self.degradation.fidelity == "l2" and self.degradation.task != "holes")

    @property
    def _leaning(self) -> Scalar:
        # The rule of enlarging is that of the unrolled network. This one loses more by too much.
        noise, leaning = self.degradation.noise, super()._leaning
        is_enlarging = self.degradation.task == "samples"
        return leaning * safe_divide(noise.sure, noise.strength) if is_enlarging else leaning

    @property
    def _sigma(self) -> Tensor:
        burst = self.degradation
        return super()._sigma * (1 + burst.noisiness if isinstance(burst, Burst) else 1)

    def solve(
        self, data: Objective, start: Values, tile: Tile, known: Tensor | None = None
    ) -> Tensor:
        network, solver, degradation = self.network, self.model.given_solver, self.degradation
        assert isinstance(network, LearnedRegularizer)
        if degradation.has_outliers:
            start = self._without_outliers(data, start)
        if degradation.task == "blur" and degradation.fidelity in ("l1", "poisson"):
            # Its own solver is forward-backward, which needs a smooth data term.
            solver = solver or PrimalDualSolver(50, None)
        situation = situations.of(self._conditions(start["u"], known))
        stages = int(degradation.has_outliers), 1.5 if degradation.task == "burst" else None
        return network.solve(self._as_steep_as_squares(data), start, situation, solver, *stages)[
            "u"
        ]


class Splitting(Network):
    """A denoiser that takes turns with the data step. That step is fast only for squares of `u`."""

    takes_extra_variables, invents_texture = False, True

    @property
    def needs(self) -> Needs:
        return super().needs._replace(period=PERIOD, planes=_PLANES)

    @property
    def _precision_power(self) -> float:
        return 2.0 * (self.degradation.fidelity == "l2" and self.degradation.task != "holes")

    def precision(self, f: Tensor) -> Tensor:
        precision = super().precision(f)
        return precision.clamp(max=_MOST_TRUST) if self.degradation.task == "blur" else precision

    def solve(
        self, data: Objective, start: Values, tile: Tile, known: Tensor | None = None
    ) -> Tensor:
        degradation, u = self.degradation, start["u"]
        terms: list[Any] = data.summands()
        if degradation.has_outliers:
            rough, (fit, *constraints) = self._without_outliers(data, start)["u"], terms
            is_inlier = fit.expression({"u": rough}).abs() <= _OUTLIER * per_sample(self.delta, u)
            inliers = SquaredL2(fit.expression, fit.weight * is_inlier.to(u.dtype))
            if degradation.task == "noise":
                rough = u.where(is_inlier, rough)
                known = is_inlier if known is None else is_inlier & known
            return self._restored(Energy(inliers, *constraints), rough, tile, known)
        if degradation.fidelity != "huber":
            return self._restored(self._as_steep_as_squares(data), u, tile, known)
        # Squares stand in for Huber's norms, and would follow a burst's wrong flows. So a first
        # answer shows where the norms are linear, and there the squares count less.
        squares = Energy(*(SquaredL2(term.expression, term.weight) for term in terms))
        first = self._restored(squares * degradation.data_gain, u, tile, known)
        if degradation.task != "burst":
            return first
        delta = per_sample(self.delta, u)
        shares = (delta / term.expression({"u": first}).abs().maximum(delta) for term in terms)
        pairs = zip(terms, shares, strict=True)
        squares = Energy(*(SquaredL2(term.expression, term.weight * x) for term, x in pairs))
        return self._restored(squares * degradation.data_gain, u, tile, known)

    def _restored(self, data: Objective, start: Tensor, tile: Tile, known: Tensor | None) -> Tensor:
        """Return the answer of the rounds, for data that are as steep as squares."""
        raise NotImplementedError

    @property
    def _compilation(self) -> bool | str:
        return getattr(self.model.solver, "compilation", "auto")


class Unrolled(Splitting):
    """`LearnedPrior`, which has learned its rounds for each task."""

    def _restored(self, data: Objective, start: Tensor, tile: Tile, known: Tensor | None) -> Tensor:
        if self.degradation.task == "noise":
            return self.denoised(start, tile, known)
        conditions, solver = self._conditions(start, known), self.model.given_solver
        return self.network._solve(data, start, conditions, solver, self._compilation)

    def denoised(self, start: Tensor, tile: Tile, known: Tensor | None) -> Tensor:
        """Return the answer of one round. A map of the noise takes the place of the data step."""
        network, conditions = self.network, self._conditions(start, known)
        f, is_counted = tile.of(self.degradation.image.pixels), self.is_nonnegative
        if is_counted or self.weighs_pixels:
            brightness = self.degradation.levels.brightness
            precision = (
                count_precision(filters.smooth(f, 1.5), brightness)
                if is_counted
                else self.precision(f)
            )
            conditions = conditions._replace(unevenness=precision.reciprocal().mean(1, True).sqrt())
        u = _within_noise(network._denoised(start, conditions), start, conditions)
        return u.relu() if is_counted else u


class PlugAndPlay(Splitting):
    """A user's denoiser, whose noise level falls from the contrast to the noise of the data."""

    @property
    def _leaning(self) -> Scalar:
        # No rule is fitted to it. Too little noise ruins a deblurring, and too much the others.
        noise = self.degradation.noise
        return 1.0 if self.degradation.task == "blur" else safe_divide(noise.sure, noise.strength)

    @property
    def _precision_power(self) -> float:
        # Denoising is one call, which takes one level.
        return super()._precision_power * (self.degradation.task != "noise")

    def _restored(self, data: Objective, start: Tensor, tile: Tile, known: Tensor | None) -> Tensor:
        denoiser: Any = self.model.regularizer
        task, contrast = self.degradation.task, self.degradation.levels.contrast
        if task == "noise" and known is None and not self.is_nonnegative:
            return Prior(Variable("u"), denoiser, 1.0)._denoised(start, self.factor * self._sigma)
        sigma = positive(self.factor * hypot(self._sigma, _LEAST_NOISE * contrast))
        fills_in = task in ("holes", "samples")
        last = sigma.maximum(self.factor * _FINEST_DETAIL * contrast) if fills_in else sigma
        rounds = _ROUNDS * (2 if fills_in else 1)
        way = torch.linspace(1, 0, rounds, dtype=start.dtype, device=start.device)[:, None]
        levels = last * (contrast / last).clamp(min=1) ** way
        weight = _LAST_PENALTY * sigma**2
        solver = HalfQuadraticSolver(weight / levels**2, self.model.given_solver, self._compilation)
        return solver(data + Prior(Variable("u"), denoiser, weight), start)


def _within_noise(u: Tensor, f: Tensor, conditions: Conditions) -> Tensor:
    """Take back a change that is larger than the noise, as on pictures unlike any of the training.

    If the change has the power `p` and holds noise of `σ²` at most, `σ² / p` of it is right.
    """
    sigma, holes = per_sample(_MOST_CHANGE * conditions.noise, f), conditions.holes
    sigma = sigma if conditions.unevenness is None else sigma * conditions.unevenness
    squares = (u - f).square().mean(1, keepdim=True) * (1 if holes is None else holes == 0)
    share = safe_divide(sigma**2, filters.smooth(squares, 2.0), 1.0).clamp(max=1)
    return f.lerp(u, share if holes is None else share.maximum(holes.sign()))
