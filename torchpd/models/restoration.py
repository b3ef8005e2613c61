"""Denoising, and what deconvolution shares with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import per_sample, safe_divide, safe_sqrt, untraced
from torchpd.distributed import Slab
from torchpd.expressions import Expression, Variable
from torchpd.models import legacy, tiles
from torchpd.models.base import Tiled, Weight, checked_strength, per_sample_factor, positive
from torchpd.models.degradation import Degradation, holes_of
from torchpd.models.flux import Flux
from torchpd.models.inputs import Image, as_image, can_read
from torchpd.models.noise import Noise, count_precision, measure_noise
from torchpd.models.prior import LearnedPrior
from torchpd.models.regularizer import LearnedRegularizer, situations
from torchpd.models.statistics import Levels, levels
from torchpd.models.tiles import Needs, Tile
from torchpd.models.trained import Trained
from torchpd.operators import Gradient
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import KL, L1, TGV, TV, Huber, NonNegative, SquaredL2, Term

FIDELITIES = ("l2", "l1", "huber", "poisson")
REGULARIZERS = ("tv", "huber", "tgv", "learned")
_HUBER_DELTA = 0.3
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
    def _steps(self) -> tuple[float, ...]:
        """The automatic weight is made for pixels, so it takes the finest spacing as one."""
        unit = min(self.spacing) if self.weight is None else 1
        return tuple(step / unit for step in self.spacing)

    def _balance(self, image: Image, rule: Rule, is_blurred: bool, slab: Slab | None) -> Balance:
        f = image.pixels
        if self.learned:
            return self._learned_balance(image, is_blurred, slab)
        if self.weight is not None and "huber" not in (self.fidelity, self.regularizer):
            return Balance(self.current_weight(float), f.new_zeros(len(f)))
        if self._is_legacy:
            sigma = legacy.white_noise(f, slab)
            given = f, sigma, self.fidelity, is_blurred, slab
            return Balance(self.current_weight(lambda: legacy.restoration_weight(*given)), sigma)

        scene = levels(f, slab)
        noise = self._noise(image, scene, slab)
        gain = math.sqrt(2 * f.shape[1] / sum(step**-2 for step in self._steps))
        weight = self.current_weight(lambda: gain * rule(noise, scene))
        power = _PRECISION_POWERS.get(self.fidelity) if self.weight is None else None
        precision = self._precision(noise, power)
        # A clean image has no noise, but Huber's threshold must not vanish with it.
        return Balance(weight, noise.strength.maximum(1e-3 * scene.contrast), precision)

    def _noise(self, image: Image, scene: Levels, slab: Slab | None) -> Noise:
        return measure_noise(image.pixels, scene, image.known, slab)

    def _learned_balance(self, image: Image, is_blurred: bool, slab: Slab | None) -> Balance:
        if slab:
            raise ValueError("the learned regulariser does not run on slabs")
        scene = levels(image.pixels)
        noise = self._noise(image, scene, None)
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
        components = 1 + n + (n + n * (n + 1) // 2) * (self.regularizer == "tgv")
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

    def _smoothness(self, f: Tensor, balance: Balance) -> Term:
        u, weight, noise = Variable("u"), balance.weight, balance.noise
        options: dict[str, Any] = {"ndim": self.ndim, "spacing": self._steps}
        if self.regularizer == "tgv":
            return TGV(u, weight, **options)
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
        own_rules = [NonNegative(Variable("u"))] * (self.fidelity == "poisson")
        if self.learned:
            data = balance.weight * data
            if self._is_unrolled and self._has_outliers:
                start = self._without_outliers(data, start, balance)
                balance = balance.trusting(_is_inlier(prediction(start), f, balance).to(f.dtype))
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
    def _keeps_flux(self) -> bool:
        return self.fidelity == "poisson" and self.weight is None and not self._is_legacy


class Denoise(Restoration):
    """`fidelity(u, f) + weight * regularizer(u)`.

    Fidelities: `"l2"` for Gaussian noise, `"l1"` for outliers, `"huber"` for both, `"poisson"`
    for counts. Regularisers: `"tv"`, `"huber"`, `"tgv"`, and `"learned"` for photographs, whose
    weight is a factor on the noise that it finds. `weight=None` follows the noise, also where
    that differs between channels and levels, and `strength` is a factor on it. `spacing` is the
    size of a voxel, per axis. Pixels where `known` is false are filled in. An image whose solve
    would take over `memory` bytes goes through in tiles.

    Examples:
        >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
        >>> bool(Denoise()(noisy).std() < 0.03)
        True
    """

    @untraced
    def forward(self, f: Any, known: Any = None, *, slab: Slab | None = None) -> Tensor:
        image = as_image(f, "f", self.ndim, known, self._may_wait)
        f, balance = image.pixels, self._balance(image, self._rule, False, slab)
        answer, flux = None, Flux(slab)
        for tile in counted(self._tiles(f, self._needs, "a slab" if slab else None), "tile"):
            own = balance.within(tile, part := tile.of(f), image.known)
            if self._is_unrolled:
                u = self._by_network(part, tile.of(image.known), own)
            else:
                u = self._solve(Variable("u"), part, own, {"u": part}, slab)
            answer = tile.added(answer, u)
            if self._keeps_flux:
                flux.add(tile, part, u, own.trust)
        assert answer is not None
        return image.answer(flux.restored(answer))

    def _by_network(self, f: Tensor, known: Tensor | None, balance: Balance) -> Tensor:
        assert isinstance(self.learned, LearnedPrior) and balance.degradation
        if self._has_outliers:
            data = balance.weight * self._fidelity(Variable("u"), f, balance)
            rough = self._without_outliers(data, {"u": f}, balance)["u"]
            is_inlier = _is_inlier(rough, f, balance)
            f, known = f.where(is_inlier, rough), is_inlier if known is None else is_inlier & known
        found = balance.degradation._replace(holes=None if known is None else holes_of(known, f))
        if balance.precision:
            variance = balance.precision(f).reciprocal().mean(1, keepdim=True)
            found = found._replace(unevenness=variance.sqrt())
        u = self.learned._denoised(f, found)
        return u.relu() if self.fidelity == "poisson" else u

    def _rule(self, noise: Noise, scene: Levels) -> Tensor:
        # The constants were fitted on photographs with white, correlated and camera noise.
        if self.fidelity == "poisson":
            sigma = shot_noise(noise, scene)
            return (
                safe_divide(sigma, scene.brightness.abs()) * (sigma / scene.contrast + 1e-6) ** 0.25
            )
        share = (noise.strength / noise.detail).clamp(1e-6, 1.2) ** 1.1
        if self.fidelity != "l2":
            # Below this, outliers would stay however far off they are.
            return share.clamp(min=0.55)
        return 1.04 * noise.strength * share * noise.correlation**0.27


def _beside_faults(sigma: Tensor, scene: Levels) -> Tensor:
    """The network expects a camera's faults to grow with the noise. They go with the contrast."""
    return sigma.minimum((_PLAIN_NOISE * sigma).hypot(_FAULTS * scene.contrast))


def _is_inlier(explained: Tensor, f: Tensor, balance: Balance) -> Tensor:
    return (explained - f).abs() <= _OUTLIER * per_sample(balance.noise, f)


def shot_noise(noise: Noise, scene: Levels) -> Tensor:
    """The deviation of counts where the light is, however much of the image is black."""
    return safe_sqrt((noise.gain * scene.brightness).relu())
