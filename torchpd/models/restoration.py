"""Denoising, and what deconvolution shares with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchpd._tensors import can_read, per_sample
from torchpd.distributed import Slab
from torchpd.expressions import Expression, Variable
from torchpd.models import legacy, tiles
from torchpd.models.base import (
    Tiled,
    Weight,
    checked_strength,
    couples_channels,
    per_sample_factor,
    positive,
)
from torchpd.models.counts import SHARE_OF_TV, read_noise_shift, shot_noise
from torchpd.models.degradation import Degradation
from torchpd.models.inputs import Image
from torchpd.models.noise import Noise, count_precision, measure_noise
from torchpd.models.regularizer import LearnedRegularizer, situations
from torchpd.models.statistics import Levels, levels
from torchpd.models.tiles import Needs, Tile
from torchpd.models.trained import Trained
from torchpd.operators import Gradient, Hessian
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import KL, L1, L21, TGV, TV, Huber, NonNegative, Roughness, SquaredL2, Term

FIDELITIES = ("l2", "l1", "huber", "poisson")
REGULARIZERS = ("tv", "huber", "tgv", "hessian", "roughness", "learned")
_HUBER_DELTA = 0.3
# With these shares of the weight for TV and for the Hessian's norm, both together want TV's weight.
_HESSIAN_SHARES = 0.5, 0.25
# Of TV beside an L1 norm, where it only has to remove outliers.
_OUTLIER_WEIGHTS = {"noise": 0.7, "blur": 0.1}
# Beyond this many deviations of the noise from that result, a pixel is an outlier.
_OUTLIER = 3
# As shares of the noise and of the contrast. `benchmarks/learned.py --fit` checks both.
_PLAIN_NOISE, _FAULTS = 0.8, 0.006
# A pixel's data weight goes with this power of its noise, for each fidelity that needs one.
_PRECISION_POWERS = {"l2": 1.5, "huber": 1.0}


#: Gives the automatic weight for one channel and two axes.
Rule = Callable[[Noise, Levels], Tensor]


class Balance(NamedTuple):
    """What the data say of the energy's terms."""

    #: Of the regulariser; with the learned one, of the fidelity.
    weight: Weight
    #: Per sample; zero if no term needs it.
    noise: Tensor
    #: Gives the fidelity's weight for each pixel of an image, where the noise is uneven.
    precision: Callable[[Tensor], Tensor] | None = None
    #: For the learned regulariser.
    degradation: Degradation | None = None
    #: Of the fidelity, per pixel of a tile.
    trust: Tensor | None = None

    def within(self, tile: Tile, f: Tensor, known: Tensor | None) -> Balance:
        """`f` is the tile's part of the image."""
        balance = self._replace(weight=tile.of(self.weight))
        if known is not None:
            balance = balance.trusting(tile.of(known).to(f.dtype))
        return balance.trusting(self.precision(f)) if self.precision else balance

    def trusting(self, share: Tensor) -> Balance:
        return self._replace(trust=share if self.trust is None else self.trust * share)


class Restoration(Trained, Tiled):
    """`fidelity(A u, f) + weight * regularizer(u)`."""

    fidelity: str
    regularizer: str
    ndim: int
    spacing: tuple[float, ...]

    def __init__(
        self,
        weight: Weight | None = None,
        fidelity: str = "l2",
        regularizer: str = "tv",
        ndim: int = 2,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        spacing: float | Sequence[float] = 1.0,
        memory: float | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(weight, solver, learnable)
        self._add_option("strength", strength, checked_strength)
        self.memory = memory
        if ndim not in (1, 2, 3):
            raise ValueError(f"ndim must be 1, 2 or 3, not {ndim!r}")
        self._choose("fidelity", fidelity, FIDELITIES)
        self._choose_regularizer(regularizer, REGULARIZERS)
        sizes = spacing.tolist() if hasattr(spacing, "tolist") else spacing
        self.spacing = Gradient(ndim, sizes).spacing
        self._freeze(ndim=ndim)
        self._choose_learned(regularizer, learnable)
        if self.learned and (ndim != 2 or len(set(self.spacing)) > 1):
            raise ValueError("the learned regulariser is made for 2-D images with square pixels")

    @property
    def _regularizer(self) -> str | None:
        """The one in use."""
        return self.regularizer

    @property
    def _share_of_tv(self) -> float:
        """Beside the roughness with its own weight, which alone rounds a flat image's edges."""
        return SHARE_OF_TV if self.weight is None and self.ndim == 2 else 0.0

    @property
    def _steps(self) -> tuple[float, ...]:
        """The automatic weight is made for pixels, so it takes the finest spacing as one."""
        unit = min(self.spacing) if self.weight is None else 1
        return tuple(step / unit for step in self.spacing)

    def _balance(
        self, image: Image, rule: Rule, kernel: Tensor | None, slab: Slab | None
    ) -> Balance:
        f, is_blurred = image.pixels, kernel is not None
        if self.learned:
            return self._learned_balance(image, kernel, slab)
        if self.weight is not None and "huber" not in (self.fidelity, self.regularizer):
            return Balance(self.current_weight(float), f.new_zeros(len(f)))
        if self._is_legacy and self._regularizer != "roughness":
            sigma = legacy.white_noise(f, slab)
            given = f, sigma, self.fidelity, is_blurred, slab
            return Balance(self.current_weight(lambda: legacy.restoration_weight(*given)), sigma)

        scene = levels(f, slab)
        noise = self._noise(image, scene, kernel, slab)
        axes = sum(step**-2 for step in self._steps)
        # A norm grows with the root of the number of its entries, and the roughness is a sum.
        gain = (
            self.ndim / axes
            if self._regularizer == "roughness"
            else math.sqrt(2 * f.shape[1] / axes)
        )
        weight = self.current_weight(lambda: gain * rule(noise, scene))
        power = _PRECISION_POWERS.get(self.fidelity) if self.weight is None else None
        precision = self._precision(noise, power)
        # A clean image has no noise, but Huber's threshold must not vanish with it.
        return Balance(weight, noise.strength.maximum(1e-3 * scene.contrast), precision)

    def _noise(
        self, image: Image, scene: Levels, kernel: Tensor | None, slab: Slab | None
    ) -> Noise:
        return measure_noise(image.pixels, scene, image.known, slab)

    def _learned_balance(self, image: Image, kernel: Tensor | None, slab: Slab | None) -> Balance:
        if slab:
            raise ValueError("the learned regulariser does not run on slabs")
        scene, is_blurred = levels(image.pixels), kernel is not None
        noise = self._noise(image, scene, kernel, None)
        sigma = shot_noise(noise, scene) if self.fidelity == "poisson" else noise.strength
        power = 2 if self._is_unrolled else _PRECISION_POWERS["l2"]
        precision = self._precision(noise, power * (self.fidelity == "l2"))
        if self._is_unrolled and self.fidelity == "poisson" and not is_blurred:
            precision = partial(count_precision, brightness=scene.brightness)
        told = _beside_faults(sigma, scene) if self._is_unrolled and is_blurred else sigma
        factor = per_sample_factor(self.current_weight(lambda: 1.0), sigma)
        known = Degradation("noise", factor * told, scene.contrast, noise.correlation)
        # Near the answer, each fidelity is then as steep as the square that it was trained with.
        least = (factor * sigma).maximum(1e-3 * scene.contrast)
        units: dict[str, Weight] = {"l2": 1.0, "poisson": scene.brightness.abs()}
        return Balance(units.get(self.fidelity, least), least, precision, known)

    def _precision(self, noise: Noise, power: float | None) -> Callable[[Tensor], Tensor] | None:
        is_even = can_read(noise.profile, self._may_wait) and not noise.profile.any()
        return partial(noise.precision, power=power) if power and not is_even else None

    @property
    def _needs(self) -> Needs:
        """Of a solve without a blur."""
        n = self.ndim
        more = {"tgv": n + n * (n + 1) // 2, "hessian": n * (n + 1) // 2, "roughness": n}
        components = 1 + n + more.get(self._regularizer or "", 0)
        # A regulariser reaches half as far in a volume, and fewer voxels along a coarser axis.
        reach = tiles.MARGIN * min(self.spacing) / (2 if n == 3 else 1)
        margins = [math.ceil(reach / step) for step in self.spacing]
        return self._learned_needs(Needs(tiles.copies_for(components), margins))

    def _fidelity(self, prediction: Expression, f: Tensor, balance: Balance) -> Any:
        share: Weight = 1.0 if balance.trust is None else balance.trust
        if self.fidelity == "poisson":
            return KL(prediction, f, share)
        if self.fidelity == "huber":
            return Huber(prediction - f, share, positive(balance.noise, f))
        return (SquaredL2 if self.fidelity == "l2" else L1)(prediction - f, share)

    def _smoothness(self, f: Tensor, balance: Balance) -> Any:
        u, weight, noise = Variable("u"), balance.weight, balance.noise
        options: dict[str, Any] = {"ndim": self.ndim, "spacing": self._steps}
        if self._regularizer == "roughness":
            rough, share = Roughness(u, weight, **options), self._share_of_tv
            return rough + TV(u, share * weight, True, False, **options) if share else rough
        options["couple_channels"] = couples = couples_channels(weight, self.ndim)
        if self.regularizer == "tgv":
            return TGV(u, weight, **options)
        if self.regularizer == "hessian":
            first, second = (share * weight for share in _HESSIAN_SHARES)
            curvature = Hessian(self.ndim, self._steps) @ u * min(self._steps)
            return TV(u, first, **options) + L21(curvature, second, (1, 2) if couples else 2)
        slope = positive(_HUBER_DELTA * noise, f) / min(self._steps)
        return TV(u, weight, delta=slope if self.regularizer == "huber" else None, **options)

    def _solve(
        self,
        prediction: Expression,
        f: Tensor,
        balance: Balance,
        start: dict[str, Tensor],
        slab: Slab | None,
        rules: Sequence[Term] = (),
    ) -> Tensor:
        data = self._fidelity(prediction, f, balance)
        own_rules = [NonNegative(Variable("u"))] * self._is_light
        if self.learned:
            data = balance.weight * data
            if self._is_unrolled and self._has_outliers:
                start = self._without_outliers(data, start, balance)
                balance = balance.trusting(is_inlier_of(prediction(start), f, balance).to(f.dtype))
                data = SquaredL2(prediction - f, balance.trust)  # type: ignore[arg-type]
            return self._by_learned(sum([*own_rules, *rules], data), start, balance)
        energy = sum(rules, sum(own_rules, data + self._smoothness(f, balance)))
        x0 = start if len(start) > 1 else start["u"]
        x = self.solver(energy, x0, slab=slab) if slab else self.solver(energy, x0)
        return x["u"] if len(start) > 1 else x

    def _by_learned(self, data: Any, start: dict[str, Tensor], balance: Balance) -> Tensor:
        known = balance.degradation
        assert known
        if not isinstance(self.learned, LearnedRegularizer):
            return self._solve_learned(data, start["u"], known)
        solver, first = self._given_solver, int(self._has_outliers)
        start = self._without_outliers(data, start, balance) if first else start
        if solver is None and known.task == "blur" and self.fidelity in ("l1", "poisson"):
            solver = PrimalDualSolver(50, None)
        return self.learned.solve(data, start, situations.of(known), solver, first)["u"]

    @property
    def _has_outliers(self) -> bool:
        return self.fidelity in ("l1", "huber")

    def _without_outliers(
        self, data: Any, start: dict[str, Tensor], balance: Balance
    ) -> dict[str, Tensor]:
        """A network would take them for detail, so TV removes them first."""
        assert balance.degradation
        strength = _OUTLIER_WEIGHTS[balance.degradation.task] * balance.noise
        rough = TV(Variable("u"), strength * math.sqrt(start["u"].shape[1]))
        return (self._given_solver or PrimalDualSolver(60, None))(data + rough, start)

    @property
    def _is_light(self) -> bool:
        """Whether the energy itself keeps the answer from being negative."""
        return self.fidelity == "poisson" or self._regularizer == "roughness"

    def _shifted(self, image: Image, slab: Slab | None) -> tuple[Image, Tensor | None]:
        """Counts that read noise has made negative, with what was added to them."""
        if self.fidelity != "poisson" or not can_read(image.pixels, self._may_wait):
            return image, None
        if (shift := read_noise_shift(image.pixels, image.known, slab)) is None:
            return image, None
        return replace(image, pixels=(image.pixels + shift).relu()), shift

    @property
    def _keeps_flux(self) -> bool:
        return self.fidelity == "poisson" and self.weight is None and not self._is_legacy


def _beside_faults(sigma: Tensor, scene: Levels) -> Tensor:
    """The network expects a camera's faults to grow with the noise. They go with the contrast."""
    return sigma.minimum((_PLAIN_NOISE * sigma).hypot(_FAULTS * scene.contrast))


def is_inlier_of(explained: Tensor, f: Tensor, balance: Balance) -> Tensor:
    return (explained - f).abs() <= _OUTLIER * per_sample(balance.noise, f)
