"""What a model asks of its regulariser, and the convex ones that denoise and deblur."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Scalar, can_read, cast, per_sample
from torchpd.expressions import Expression, Variable
from torchpd.models.estimation import weights
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.estimation.noise import count_precision, local_level
from torchpd.models.images import tiles
from torchpd.models.images.tiles import Needs, Tile
from torchpd.operators import Hessian, Operator
from torchpd.solvers import RichardsonLucySolver
from torchpd.terms import KL, L1, L21, TGV, TV, Energy, Huber, Roughness, SquaredL2, Term
from torchpd.terms.base import Objective

if TYPE_CHECKING:
    from torchpd.models.base import Model

Values = dict[str, Tensor]

FIDELITIES = ("l2", "l1", "huber", "poisson")
SMOOTHNESSES = ("tv", "huber", "tgv", "hessian", "roughness")
# Huber-TV is quadratic up to this share of the noise.
_HUBER_DELTA = 0.3
# With these shares of the weight for TV and for the Hessian's norm, both together want TV's weight.
_HESSIAN_SHARES = 0.5, 0.25
# A pixel's data weight goes with this power of its noise, for each fidelity that needs one.
_PRECISION_POWERS = {"l2": 1.5, "huber": 1.0}


def unnamed(weight: Scalar | None, best: str, enlarges: bool = False) -> str:
    """Return the regulariser of a model for which the user has named none.

    A number means something else to each regulariser. So a given weight is always that of TV, or
    of Huber-TV in enlarging. Only the automatic weight takes the `best` one for the task.
    """
    return best if weight is None else "huber" if enlarges else "tv"


def couples_channels(weight: Scalar, ndim: int = 2) -> bool:
    """Return whether a norm may span the channels, which needs one weight for all of them."""
    return not (isinstance(weight, Tensor) and weight.ndim > ndim and weight.shape[-ndim - 1] > 1)


class Regularizer:
    """A model's regulariser with its strength for one image. It completes an energy and solves it.

    A model asks it what it can do, and never what it is.
    """

    #: Whether it suits linear light as well as the values of a photograph.
    takes_linear_light = True
    #: Whether the data term may have other variables than the image.
    takes_extra_variables = True
    #: Whether it may take faint ringing for texture, and draw that out.
    invents_texture = False

    def __init__(self, model: Model, degradation: Degradation) -> None:
        self.model, self.degradation = model, degradation

    def solve(
        self, data: Objective, start: Values, tile: Tile, known: Tensor | None = None
    ) -> Tensor:
        """Return the `u` that minimises `data` plus the regulariser, on one tile.

        `data` holds the fidelity and the constraints. `known` is false where no data see `u`.
        """
        raise NotImplementedError

    def enlarged(self, f: Tensor, camera: Operator, tile: Tile) -> Tensor:
        """Return the scene that the camera shows as the frame `f`, on one tile."""
        data = self.fidelity(camera @ Variable("u"), f, self.trust(tile))
        start = F.interpolate(f, scale_factor=tile.scale, mode="bicubic")
        return self.solve(data, {"u": start}, tile)

    @property
    def needs(self) -> Needs:
        """The memory and the margins that a solve needs, not counting a blur."""
        raise NotImplementedError

    @property
    def is_nonnegative(self) -> bool:
        """Whether the energy is defined only for `u >= 0`."""
        return self.degradation.fidelity == "poisson"

    @property
    def delta(self) -> Tensor:
        """The error at which a Huber fidelity turns linear."""
        return self.degradation.delta()

    def fidelity(self, prediction: Expression, f: Tensor, trust: Scalar) -> Term:
        """Return the term that compares the prediction with `f`, weighted by `trust`."""
        name = self.degradation.fidelity
        if name == "poisson":
            return KL(prediction, f, trust)
        if name == "huber":
            return Huber(prediction - f, trust, self.delta)
        return (SquaredL2 if name == "l2" else L1)(prediction - f, trust)

    def trust(self, tile: Tile) -> Scalar:
        """Return the weight of each pixel in the fidelity: low where noisy, and zero if missing."""
        image = self.degradation.image
        precision = self.precision(tile.of(image.pixels)) if self.weighs_pixels else None
        if image.known is None:
            return 1.0 if precision is None else precision
        known = tile.of(image.known).to(image.pixels.dtype)
        return known if precision is None else known * precision

    def precision(self, f: Tensor) -> Tensor:
        """Return the weight that each pixel has for its own noise."""
        return self.degradation.noise.precision(f, self._precision_power)

    @cached_property
    def weighs_pixels(self) -> bool:
        """Whether pixels count by their own noise. They need not if that is the same all over."""
        if not self._precision_power:
            return False
        profile = self.degradation.noise.profile
        return not can_read(profile, self.degradation.may_wait) or bool(profile.any())

    @property
    def _precision_power(self) -> float:
        return 0.0


class Convex(Regularizer):
    """A convex term with a rule for its weight. The model's solver minimises the sum."""

    def term(self, u: Variable, weight: Scalar) -> Objective:
        """Return the regulariser with this weight."""
        raise NotImplementedError

    def automatic_weight(self) -> Scalar:
        """Return the weight that suits the image."""
        raise NotImplementedError

    @cached_property
    def weight(self) -> Scalar:
        survey = self.degradation.image.survey
        return self.model.current_weight(lambda: survey.once("weight", self.automatic_weight))

    def solve(
        self, data: Objective, start: Values, tile: Tile, known: Tensor | None = None
    ) -> Tensor:
        term = self.term(Variable("u"), self._weight_on(tile))
        # `LearnedSteps` numbers the terms: the fidelity, the regulariser, and then all others.
        terms = data.summands()
        terms.insert(0 if getattr(terms[0], "is_constraint", False) else 1, term)
        return self._minimiser(Energy(*terms), start)

    def _weight_on(self, tile: Tile) -> Scalar:
        return tile.of(self.weight, is_enlarged=True)

    def _minimiser(self, energy: Energy, start: Values, solver: Any = None) -> Tensor:
        solver, slab = solver or self.model.solver, self.degradation.slab
        x0 = start if len(start) > 1 else start["u"]
        x = solver(energy, x0, slab=slab) if slab else solver(energy, x0)
        return x["u"] if len(start) > 1 else x


class Smoothness(Convex):
    """The convex regularisers of `Denoise` and `Deconvolve`."""

    def __init__(self, model: Model, degradation: Degradation) -> None:
        super().__init__(model, degradation)
        self.name = model.regularizer or unnamed(model.weight, self._best)
        self._is_automatic = model.weight is None
        # The automatic weight is made for pixels, so it takes the finest spacing as one.
        spacing: Any = model.spacing
        self._spacing = tuple(x / min(spacing) if self._is_automatic else x for x in spacing)

    @property
    def _best(self) -> str:
        if self.degradation.task != "blur":
            return "tv"
        if self.degradation.fidelity == "poisson":
            return "roughness"
        # In a signal, any steps that rise one way have the same TV, so it would not stop stairs.
        return "hessian" if self.degradation.image.pixels.ndim == 3 else "tv"

    def term(self, u: Variable, weight: Scalar) -> Objective:
        ndim, finest = len(self._spacing), min(self._spacing)
        options: dict[str, Any] = {"ndim": ndim, "spacing": self._spacing}
        if self.name == "roughness":
            roughness = Roughness(u, weight, **options)
            if not (self._is_automatic and ndim == 2):
                return roughness
            # Alone, the roughness would round a flat image's edges.
            return roughness + TV(u, weights.SHARE_OF_TV * weight, couple_channels=False, **options)
        options["couple_channels"] = couples = couples_channels(weight, ndim)
        if self.name == "tgv":
            return TGV(u, weight, **options)
        if self.name == "hessian":
            first, second = (share * weight for share in _HESSIAN_SHARES)
            curvature = Hessian(ndim, self._spacing) @ u * finest
            return TV(u, first, **options) + L21(curvature, second, (1, 2) if couples else 2)
        delta = _HUBER_DELTA * self.delta / finest if self.name == "huber" else None
        return TV(u, weight, delta=delta, **options)

    def automatic_weight(self) -> Tensor:
        channels, axes = self.degradation.image.pixels.shape[1], sum(x**-2 for x in self._spacing)
        # The roughness is a sum, and a norm grows with the root of the number of its entries.
        if self.name == "roughness":
            return len(self._spacing) / axes * weights.for_roughness(self.degradation)
        return math.sqrt(2 * channels / axes) * weights.for_restoring(self.degradation)

    @property
    def needs(self) -> Needs:
        n = len(self._spacing)
        more = {"tgv": n + n * (n + 1) // 2, "hessian": n * (n + 1) // 2, "roughness": n}
        return Needs(
            tiles.copies_for(1 + n + more.get(str(self.name), 0)), tiles.margins(self._spacing)
        )

    @property
    def is_nonnegative(self) -> bool:
        return super().is_nonnegative or self.name == "roughness"

    @property
    def _precision_power(self) -> float:
        return _PRECISION_POWERS.get(self.degradation.fidelity, 0.0) * self._is_automatic

    def _weight_on(self, tile: Tile) -> Scalar:
        weight, degradation = super()._weight_on(tile), self.degradation
        is_counted = (degradation.task, degradation.fidelity) == ("noise", "poisson")
        if not (is_counted and self._is_automatic) or self.name == "roughness":
            return weight
        # This makes it the norm of the counts' root, whose noise is even. One weight for all would
        # either leave the single photons of the ground, or take the light of every spot.
        level = local_level(tile.of(degradation.image.pixels))
        precision = count_precision(level, degradation.levels.brightness)
        return per_sample(cast(weight, level, "weight"), level) * precision.sqrt()

    def _minimiser(self, energy: Energy, start: Values, solver: Any = None) -> Tensor:
        degradation, solver = self.degradation, self.model.solver
        is_lucys = (degradation.task, degradation.fidelity, self.name) == (
            "blur",
            "poisson",
            "roughness",
        )
        is_plain = not degradation.slab and getattr(self.weight, "ndim", 0) < 2
        if is_lucys and is_plain and getattr(solver, "tol", None) == "picture":
            solver = RichardsonLucySolver(solver.max_iter, compile=solver.compilation)
        if isinstance(solver, RichardsonLucySolver):
            # It then starts from the back-projection, which is smoother than the data.
            start = {name: torch.zeros_like(x) for name, x in start.items()}
        return super()._minimiser(energy, start, solver)
