"""Deconvolution of photographs and of microscopes' and telescopes' stacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import (
    Shape,
    can_read,
    cast,
    hold,
    refuse,
    safe_divide,
    safe_sqrt,
    untraced,
    with_rank,
)
from torchpd.distributed import Slab
from torchpd.expressions import Variable
from torchpd.models import clipping, jpeg, lucy, tiles
from torchpd.models.base import Weight, per_sample_factor
from torchpd.models.counts import roughness_weight, shot_noise
from torchpd.models.degradation import holes_of
from torchpd.models.dives import warn_of_dive
from torchpd.models.flux import Flux
from torchpd.models.grid import Grid, open_grid, varying_grid
from torchpd.models.inputs import Image, as_image, as_kernel, as_tensor
from torchpd.models.noise import Noise, measure_noise
from torchpd.models.picture_solver import PictureSolver
from torchpd.models.regularizer import situations
from torchpd.models.restoration import Balance, Restoration
from torchpd.models.statistics import Levels, filling
from torchpd.models.tiles import Tile
from torchpd.models.tone import Gamma, curve_of
from torchpd.operators import Blur, Multiply, VaryingBlur
from torchpd.terms import Box, NonNegative, Term

BOUNDARIES = ("unknown", "reflect", "mirror", "circular", "zero", "replicate")
# The light of a photograph fills at least this share of a kernel's area.
_PHOTOGRAPH = 0.85
# The copies of the scene that a blur adds to a solve: its dual, the spectra and their multipliers.
_BLUR_COPIES = 24
# A few conjugate gradients cannot follow weights that spread further above the usual one.
_MOST_TRUST = 2


class Deconvolve(Restoration):
    """`fidelity(Blur(kernel) @ u + background, f) + weight * regularizer(u)`.

    It has the options of `Denoise`. The regulariser is `"tv"`, but `"roughness"` for counts with
    the automatic weight, unless the model is `learnable` or runs a fixed count.

    By default the scene continues past the frame, unknown, so
    the border does not ring. Any boundary of `Blur` can be named instead. The kernel is used as
    given: it should sum to one. A `VaryingBlur` may take its place. `background` is in the image's
    own units. `nonnegative` keeps `u` from falling below zero, as the Poisson fidelity always
    does. In a clipped highlight, the blurred scene may be any brighter than `f`. With `gamma`,
    `"srgb"` or a power, the blur has mixed light, of which `f` is that tone curve.

    Examples:
        >>> Deconvolve()(torch.rand(3, 16, 16), torch.ones(3, 3) / 9).shape
        torch.Size([3, 16, 16])
    """

    background: Weight
    boundary: str

    _operands = 2

    def __init__(
        self,
        weight: Weight | None = None,
        fidelity: str = "l2",
        regularizer: str | None = None,
        ndim: int = 2,
        solver: nn.Module | None = None,
        learnable: bool = False,
        boundary: str = "unknown",
        *,
        spacing: float | Sequence[float] = 1.0,
        nonnegative: bool = False,
        background: Any = 0.0,
        memory: float | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
    ) -> None:
        given = weight, fidelity, regularizer or "tv", ndim, solver, learnable
        super().__init__(*given, spacing=spacing, memory=memory, strength=strength)
        if regularizer is None and fidelity == "poisson":
            self._choose("regularizer", None, (*self._choices["regularizer"], None))
        self._choose("boundary", boundary, BOUNDARIES)
        self._add_option("gamma", gamma, curve_of)
        self.nonnegative = nonnegative
        hold(self, "background", background)
        refuse(self.background * 0 != 0, "background must be finite")

    @property
    def _regularizer(self) -> str | None:
        is_open = self.weight is None and not self._may_be_trained
        return self.regularizer or ("roughness" if is_open and self.fidelity == "poisson" else "tv")

    @untraced
    def forward(
        self, f: Any, kernel: Any, known: Any = None, *, slab: Slab | None = None
    ) -> Tensor:
        image = as_image(f, "f", self.ndim, known, self._may_wait)
        varying = None
        if isinstance(kernel, VaryingBlur):
            kernel, varying = varying_grid(kernel, self.boundary, self.ndim, self._may_wait)
        else:
            kernel = self._kernel(kernel, image)
        return image.answer(
            self._deconvolved(image, self._background(image), kernel, varying, slab)
        )

    def _deconvolved(
        self,
        image: Image,
        background: Tensor | None,
        kernel: Tensor,
        varying: Grid | None,
        slab: Slab | None,
    ) -> Tensor:
        f, blur = image.pixels, (kernel, varying, slab)
        if not (curve := self._option("gamma")):
            return self._restored(image, background, *blur)
        curve.check(f, self._may_wait)
        convex = self
        if self.learned:
            options: dict[str, Any] = {"boundary": self.boundary, "memory": self.memory}
            convex = Deconvolve(None, self.fidelity, solver=self._given_solver, **options)
        lit = replace(image, pixels=curve.light(f))
        haze = None if background is None else curve.light(background)
        sharp = curve.values(convex._restored(lit, haze, *blur, nonnegative=True))
        if not self.learned:
            return sharp
        # The network knows photographs by their values, and would take dark light for noise.
        grid = varying or self._grid(kernel, f.shape[2:], slab)
        straight = curve.straightened(f, grid.seen, sharp)
        straight = f.where(f >= clipping.ceiling(f.detach(), tiles.whole(f), slab), straight)
        return self._restored(replace(image, pixels=straight), background, *blur)

    def _restored(
        self,
        image: Image,
        background: Tensor | None,
        kernel: Tensor,
        varying: Grid | None,
        slab: Slab | None,
        nonnegative: bool = False,
    ) -> Tensor:
        image, shift = self._shifted(image, slab)
        if shift is not None:
            background = (shift if background is None else background + shift).expand_as(
                image.pixels
            )
        f, is_bounded = image.pixels, nonnegative or self.nonnegative
        rule = partial(self._rule, f, kernel, background, slab)
        balance = self._balance(image, rule, with_rank(cast(kernel, f, "kernel"), f.ndim), slab)
        if found := balance.degradation:
            norm = _norm(kernel, f).expand_as(found.noise)
            balance = balance._replace(degradation=found._replace(task="blur", severity=norm))

        parts = self._parts(f, kernel, varying is not None, slab)
        ceiling = None if self._is_legacy else clipping.ceiling(f.detach(), parts, slab)
        answer, flux, sky = None, Flux(slab), None if self._may_be_trained else background
        for tile in counted(parts, "tile"):
            own = balance.within(tile, part := tile.of(f), image.known)
            if not tile.is_whole and self.boundary != "unknown":
                # At a cut, the scene goes on whatever the boundary says.
                reach = [taps // 2 for taps in kernel.shape[-self.ndim :]]
                own = own.trusting(tile.away_from_cuts(part, reach))
            grid = varying or self._grid(kernel, part.shape[2:], slab)
            given = part, tile.of(background), self._clipped(part, ceiling, slab), is_bounded
            count = partial(flux.count, tile, background=tile.of(sky))
            sharp = self._sharpened(*given, grid, own, count, slab)
            answer = tile.added(answer, sharp)
        assert answer is not None
        if not (is_bounded or self._is_light or self.learned or slab) and can_read(
            f, self._may_wait
        ):
            warn_of_dive(answer, f if background is None else f - background)
        return flux.restored(answer)

    def _sharpened(
        self,
        f: Tensor,
        background: Tensor | None,
        clipped: Tensor | None,
        is_bounded: bool,
        grid: Grid,
        balance: Balance,
        count_light: Callable[..., None],
        slab: Slab | None,
    ) -> Tensor:
        trust = balance.trust
        if grid.wraps:
            inside = torch.ones_like(f) if trust is None else trust.expand_as(f)
            balance = balance._replace(trust=grid.like_blurred(inside))

        u, excess = Variable("u"), Variable("excess")
        light, prediction = f, grid.blur @ u
        rules: list[Term] = [NonNegative(u)] * (is_bounded and not self._is_light)
        if background is not None:
            light, prediction = f - background, prediction + grid.like_blurred(background)
        start = {"u": F.pad(light, grid.margins, "replicate")}
        if self._is_unrolled:
            shape = tuple(start["u"].shape)
            balance = _for_network(balance, f, clipped, grid, shape)
            trust = balance.trust
            if clipped is not None:
                rules.append(Box(u, clipping.least_scene(light, clipped, grid.blur, shape)))
        elif clipped is not None:
            prediction = prediction + Multiply(-grid.like_blurred(clipped)) @ excess
            rules.append(NonNegative(excess))
            start["excess"] = grid.like_blurred(torch.zeros_like(f))
            trust = (1 - clipped) * (1 if trust is None else trust)

        if not slab and self._takes_lucy_steps(f, background, grid, balance):
            maps = [
                f.new_zeros(()) if x is None else grid.like_blurred(x)
                for x in (background, clipped)
            ]
            share = f.new_ones(()) if balance.trust is None else balance.trust
            counts = lucy.Counts(grid.like_blurred(f), maps[0], share, maps[1])
            weight = per_sample_factor(balance.weight, balance.noise)
            assert isinstance(self.solver, PictureSolver)
            scene = lucy.minimiser(
                grid.blur, counts, start["u"], weight, self._steps, self._share_of_tv, self.solver
            )
        else:
            scene = self._solve(prediction, grid.like_blurred(f), balance, start, slab, rules)
        if self._keeps_flux:
            blurred = grid.cropped(grid.blur(scene)) if grid.wraps else grid.blur(scene)
            count_light(light, blurred, grid.cropped(scene), trust)
        return grid.cropped(scene)

    def _takes_lucy_steps(
        self, f: Tensor, background: Tensor | None, grid: Grid, balance: Balance
    ) -> bool:
        """They reach the picture many times sooner, but give no `tol` and no gradient."""
        given = [f, background, balance.weight, *grid.blur.parameters(), *grid.blur.buffers()]
        is_tracked = any(isinstance(x, Tensor) and x.requires_grad for x in given)
        return (
            (self.fidelity, self._regularizer) == ("poisson", "roughness")
            and isinstance(self.solver, PictureSolver)
            and self.solver.stops_at_picture
            and not (is_tracked and torch.is_grad_enabled())
            and getattr(balance.weight, "ndim", 0) < 2
        )

    def _noise(
        self, image: Image, scene: Levels, kernel: Tensor | None, slab: Slab | None
    ) -> Noise:
        noise = measure_noise(image.pixels, scene, image.known, slab, kernel)
        return noise.at_least(jpeg.loss(image.pixels, scene, slab))

    def _parts(self, f: Tensor, kernel: Tensor, varies: bool, slab: Slab | None) -> list[Tile]:
        wraps = self.boundary == "circular"
        obstacles = {"a slab": slab, "a VaryingBlur": varies, "a circular boundary": wraps}
        # Within a kernel's length of a cut, the unknown scene beyond it leaves ghosts.
        own, taps = self._needs, kernel.shape[-self.ndim :]
        margins = [margin + k for margin, k in zip(own.margins, taps, strict=False)]
        needs = own._replace(copies=own.copies + _BLUR_COPIES, margins=margins, growth=taps)
        return self._tiles(f, needs, next(filter(obstacles.get, obstacles), None))

    def _kernel(self, given: Any, image: Image) -> Tensor:
        kernel, channels = as_tensor(given, "kernel"), image.pixels.shape[1]
        if kernel.ndim == 3 and self.ndim == 2 and len(kernel) not in (1, channels):
            raise ValueError(
                f"a kernel of shape {tuple(kernel.shape)} does not suit {channels} channels; "
                "write (C, h, w) per channel, or Deconvolve(ndim=3) for a 3-D PSF"
            )
        return as_kernel(kernel, "kernel", self.ndim, self._may_wait)

    def _background(self, image: Image) -> Tensor | None:
        background, f = self.background, image.pixels
        if not isinstance(background, Tensor) and background == 0:
            return None
        if isinstance(background, Tensor) and background.ndim:
            background = image.alongside(background, "background")
        return (cast(background, f, "background") / image.unit).expand_as(f)

    def _grid(self, kernel: Tensor, sizes: Shape, slab: Slab | None) -> Grid:
        if self.boundary != "unknown":
            return Grid(Blur(kernel, self.boundary, self.ndim), [0, 0] * self.ndim)
        return open_grid(kernel, sizes, may_wrap=self.ndim == 3 and not (slab or self._is_legacy))

    def _clipped(self, f: Tensor, ceiling: Tensor | None, slab: Slab | None) -> Tensor | None:
        if ceiling is None or (can_read(f, self._may_wait) and ceiling.isinf().all()):
            return None
        is_clipped = f >= ceiling
        # All ranks have to state the same energy.
        if not slab and can_read(f, self._may_wait) and not is_clipped.any():
            return None
        return is_clipped.to(f.dtype)

    def _rule(
        self,
        f: Tensor,
        kernel: Tensor,
        background: Tensor | None,
        slab: Slab | None,
        noise: Noise,
        scene: Levels,
    ) -> Tensor:
        if self._regularizer == "roughness":
            given = f, background, _norm(kernel, f), slab, self.fidelity
            return roughness_weight(*given, noise, scene)
        # The constants were fitted on photographs under camera shakes and Gaussian blurs.
        # This much of the noise comes back through the adjoint of the blur.
        passed = _norm(kernel, f) / situations.SHAKE
        # Points of light are all edge, and the weight that suits areas would flatten them.
        filled = filling(f, background, scene, kernel.shape[-self.ndim :], slab) / _PHOTOGRAPH
        is_counted = self.fidelity == "poisson"
        sigma = shot_noise(noise, scene) if is_counted else noise.strength
        # Without a floor, a clean image would ask for a plain inverse, which is ill-posed.
        level = torch.hypot(sigma / scene.contrast, sigma.new_full((), 2e-3))
        slope = 0.42 * passed * filled.clamp(max=1) * level.sqrt()
        if self.fidelity in ("l1", "huber"):
            return slope
        if is_counted:
            return safe_divide(slope * level * scene.contrast, scene.brightness.abs())
        return slope * level * scene.contrast * noise.correlation**0.27


def _for_network(
    balance: Balance, f: Tensor, clipped: Tensor | None, grid: Grid, scene: Shape
) -> Balance:
    """Clipped pixels count as missing, so that its data step stays one of squares."""
    assert balance.degradation
    trust = f.new_ones(len(f), 1, *f.shape[2:]) if balance.trust is None else balance.trust
    trust = trust.clamp(max=_MOST_TRUST)
    if clipped is not None:
        trust = trust * clipping.trust_beside(f, clipped, grid.blur, scene)
    holes = F.pad(holes_of(trust > 0, f).expand(-1, -1, *f.shape[2:]), grid.margins, value=1.0)
    return balance._replace(trust=trust, degradation=balance.degradation._replace(holes=holes))


def _norm(kernel: Tensor, f: Tensor) -> Tensor:
    taps = with_rank(cast(kernel, f, "kernel"), f.ndim).flatten(2)
    return safe_sqrt(taps.square().sum(2).mean(1))
