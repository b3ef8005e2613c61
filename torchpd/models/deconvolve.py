"""Deconvolution of photographs, and of the stacks of microscopes and telescopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpd._tensors import Scalar, can_read, cast, hold, refuse, untraced, with_rank
from torchpd.distributed import Slab
from torchpd.expressions import Variable
from torchpd.models.base import Choice, Model
from torchpd.models.estimation import clipping, light
from torchpd.models.estimation.counts import as_counts
from torchpd.models.estimation.degradation import Blurred
from torchpd.models.estimation.flux import Flux
from torchpd.models.images import tiles
from torchpd.models.images.inputs import Image, as_image, as_spacing
from torchpd.models.images.survey import Survey
from torchpd.models.images.tiles import Tile
from torchpd.models.images.tone import SRGB, Curve, Gamma, curve_of
from torchpd.models.kernels.blind.curve import has_curve
from torchpd.models.kernels.grid import PSF, Grid, as_psf
from torchpd.models.regularizers import FIDELITIES, SMOOTHNESSES, Regularizer, Smoothness
from torchpd.terms import Box, NonNegative, Term

BOUNDARIES = ("unknown", "reflect", "mirror", "circular", "zero", "replicate")


class _Way(NamedTuple):
    """The choices that may be left to the image."""

    fidelity: str
    curve: Curve | None


class Deconvolve(Model):
    """Removes a known blur: `fidelity(Blur(kernel) @ u + background, f) + weight * regularizer(u)`.

    In a clipped highlight, the blurred scene may be any brighter than `f`.

    Args:
        weight: A number, one for each sample, or a map. None follows the noise and the kernel. For
            a network it is a factor on the noise.
        fidelity: `"l2"`, `"l1"`, `"huber"` or `"poisson"`, as in `Denoise`. None is `"l2"`,
            but `"poisson"` for light on a dark ground under the automatic weight.
        regularizer: A name or a denoiser, as in `Denoise`. None is `"tv"`. Under the automatic
            weight, it is `"roughness"` for counts and `"hessian"` for a signal.
        ndim: The number of spatial axes: 1, 2 or 3.
        solver: The default stops when the picture is done.
        learnable: Whether a factor on the weight, and the shipped network, are trained.
        boundary: `"unknown"` lets the scene go on past the frame, so that the border does not
            ring. Any boundary of `Blur` can be named instead.
        spacing: The size of a voxel along each axis.
        nonnegative: Whether `u` is kept from falling below zero, as it always is for counts.
        background: The value of a pixel without light, in the image's own units. It may be a map.
            None is zero, but for counts it is estimated and stays in the answer.
        memory: The bytes that one sample's solve may take. A larger image goes through in tiles.
        strength: A factor on the weight. 2 is smoother, and 0.5 keeps more detail.
        gamma: `"srgb"` or a power, if `f` is that tone curve of the light that was blurred, and 1
            if it is straight. `"auto"` chooses sRGB's or none from the picture. None does so for
            eight bits, and is straight otherwise.
        noise: The noise's standard deviation in the image's own units, as a number or one for
            each sample. None estimates it.

    Examples:
        >>> Deconvolve()(torch.rand(3, 16, 16), torch.ones(3, 3) / 9).shape
        torch.Size([3, 16, 16])
    """

    background: Scalar | None
    boundary: str
    fidelity: str | None
    ndim: int

    _convex, _operands, _chooses_curve = Smoothness, 2, True
    #: As in `Blurred`.
    _kernel_error = 0.0

    def __init__(
        self,
        weight: Scalar | None = None,
        fidelity: str | None = None,
        regularizer: Choice = None,
        ndim: int = 2,
        solver: nn.Module | None = None,
        learnable: bool = False,
        boundary: str = "unknown",
        *,
        spacing: float | Sequence[float] = 1.0,
        nonnegative: bool = False,
        background: Any = None,
        memory: float | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
        noise: Scalar | None = None,
    ) -> None:
        super().__init__(weight, solver, learnable, strength)
        self._choose("fidelity", fidelity, (*FIDELITIES, None))
        self._choose("boundary", boundary, BOUNDARIES)
        self._choose_regularizer(regularizer, (*SMOOTHNESSES, None))
        self.spacing = as_spacing(spacing, ndim, must_be_square=self.learned is not None)
        self._freeze(ndim=ndim)
        self.nonnegative, self.memory, self.gamma, self.noise = nonnegative, memory, gamma, noise
        hold(self, "background", background)
        if self.background is not None:
            refuse(self.background * 0 != 0, "background must be finite")

    @untraced
    def forward(
        self,
        f: Any,
        kernel: Any,
        known: Any = None,
        *,
        slab: Slab | None = None,
        survey: Survey | None = None,
    ) -> Tensor:
        """Return the sharp image, in the layout of `f`.

        Args:
            f: The blurred image, or a batch of images.
            kernel: One for all, one for each channel or sample, or a `VaryingBlur`. It is scaled
                to a sum of one, and centred if its origin is in the corner, as for an FFT.
            known: A mask that is false at dead and hot pixels.
            slab: This process's part of an image that is split by `torchpd.distributed`.
            survey: Dask's chunks get this, to share their estimates. Leave it out.
        """
        image = as_image(f, "f", self.ndim, known, self._may_wait, self.noise, slab, survey)
        psf = as_psf(kernel, image.pixels, self.boundary, self._may_wait)
        return image.answer(self._deconvolved(image, self._background(image), psf, slab))

    def _deconvolved(
        self, image: Image, background: Tensor | None, psf: PSF, slab: Slab | None
    ) -> Tensor:
        """Undo the blur. Where the samples need different ways, each way takes the whole batch."""
        ways = image.survey.once("ways", lambda: self._ways(image, psf, slab))
        found = {way: self._by(way, image, background, psf, slab) for way in dict.fromkeys(ways)}
        if len(found) == 1:
            return found[ways[0]]
        return torch.stack([found[way][k] for k, way in enumerate(ways)])

    def _ways(self, image: Image, psf: PSF, slab: Slab | None) -> list[_Way]:
        """Return one for each sample, or one for all if nothing is left open."""
        is_open = self.gamma == "auto" or (self.gamma is None and self._may_have_curve(image))
        usual = _Way(self.fidelity or "l2", None if is_open else curve_of(self.gamma))
        if slab or not self._may_wait or not can_read(f := image.pixels, True):
            return [usual]
        is_given = self.fidelity or self.weight is not None or usual.curve or self.learned
        are_counts = [] if is_given or callable(self.regularizer) else light.is_light(f).tolist()
        ways = [_Way("poisson", None) if x else usual for x in are_counts] or [usual] * len(f)
        if not (is_open and self.ndim == 2 and usual.fidelity != "poisson" and psf.varying is None):
            return ways
        kernels = with_rank(psf.kernel, 4).mean(1).expand(len(f), -1, -1)
        return [
            usual._replace(curve=SRGB) if has_curve(sample, kernel, Deconvolve) else way
            for sample, kernel, way in zip(image.samples(), kernels, ways, strict=True)
        ]

    def _by(
        self, way: _Way, image: Image, background: Tensor | None, psf: PSF, slab: Slab | None
    ) -> Tensor:
        if way.curve:
            return self._in_light(way.curve, image, background, psf, slab)
        ground: Scalar = 0.0
        may_look = self._may_wait and can_read(image.pixels, True) and not slab
        if way.fidelity == "poisson" and self.ndim > 1 and may_look:
            image, ground = _as_light(image, background, psf)
            psf = psf if self.fidelity else psf.centred()
            # Only a background that the user has given is taken off the answer.
            is_found = self.background is None and bool(ground.any())
            background, ground = (
                (ground.expand_as(image.pixels), ground) if is_found else (background, 0.0)
            )
        regularizer = self._prepared(image, background, psf, slab, way.fidelity)
        u = self._restored(regularizer, psf, self.nonnegative)
        return u + ground if isinstance(ground, Tensor) else u

    def _may_have_curve(self, image: Image) -> bool:
        """Eight bits are as a rule a photograph's, and floats a computation's."""
        return image.unit == 255

    def _in_light(
        self, curve: Curve, image: Image, background: Tensor | None, psf: PSF, slab: Slab | None
    ) -> Tensor:
        f = image.pixels
        curve.check(f, self._may_wait)
        in_light = curve.in_light(image), None if background is None else curve.light(background)
        regularizer = self._prepared(*in_light, psf, slab)
        if regularizer.takes_linear_light:
            return curve.values(self._restored(regularizer, psf, True))
        # A network would take dark light for noise. TV's answer tells what the curve has done.
        options: dict[str, Any] = {"solver": self.given_solver, "memory": self.memory}
        convex = Deconvolve(None, self.fidelity or "l2", ndim=self.ndim, **options)
        sharp = curve.values(convex._restored(convex._prepared(*in_light, psf, slab), psf, True))
        straight = curve.straightened(f, psf.grid(f.shape[2:], slab).seen, sharp)
        straight = f.where(
            f >= clipping.ceiling(f.detach(), tiles.whole(f), slab, image.survey), straight
        )
        regularizer = self._prepared(replace(image, pixels=straight), background, psf, slab)
        return self._restored(regularizer, psf, self.nonnegative)

    def _prepared(
        self,
        image: Image,
        background: Tensor | None,
        psf: PSF,
        slab: Slab | None,
        fidelity: str | None = None,
    ) -> Regularizer:
        """Return the regulariser, with what is known of the image."""
        fidelity = fidelity or self.fidelity or "l2"
        if fidelity == "poisson":
            image, background = as_counts(image, background, slab, self._may_wait)
        kernel = with_rank(psf.kernel, image.pixels.ndim)
        given = image, fidelity, background, slab, self._may_wait, self._kernel_error
        return self._regularizer(Blurred(*given, kernel=kernel))

    def _restored(self, regularizer: Regularizer, psf: PSF, nonnegative: bool) -> Tensor:
        """Solve tile by tile."""
        blurred = regularizer.degradation
        f, slab, survey = blurred.image.pixels, blurred.slab, blurred.image.survey
        obstacle = "a slab" if slab else psf.obstacle
        parts = survey.cut(f, self.memory, psf.added_to(regularizer.needs), obstacle)
        ceiling, flux = clipping.ceiling(f.detach(), parts, slab, survey), Flux(slab, survey)
        nonnegative = nonnegative or regularizer.is_nonnegative

        def solved(tile: Tile) -> Tensor:
            clipped = clipping.mask(tile.of(f), ceiling, slab, self._may_wait)
            return self._minimiser(tile, regularizer, psf, clipped, nonnegative, flux)

        return flux.restored(tiles.blended(parts, solved))

    def _minimiser(
        self,
        tile: Tile,
        regularizer: Regularizer,
        psf: PSF,
        clipped: Tensor | None,
        nonnegative: bool,
        flux: Flux,
    ) -> Tensor:
        """Solve the energy on one tile. `clipped` is one where the sensor has saturated."""
        blurred, trust = regularizer.degradation, regularizer.trust(tile)
        f, background = tile.of(blurred.image.pixels), tile.of(blurred.background)
        grid = psf.grid(f.shape[2:], blurred.slab)
        if self.boundary != "unknown" and not tile.is_whole:
            # At a cut, the scene goes on whatever the boundary says.
            trust = trust * tile.away_from_cuts(f, [taps // 2 for taps in psf.taps])
        unclipped = trust if clipped is None else trust * (1 - clipped)
        f = self._measurement(f, unclipped, grid, regularizer)
        signal = f if background is None else f - background

        u, excess, start = Variable("u"), Variable("excess"), {"u": grid.extended(signal)}
        prediction = grid.blur @ u
        constraints: list[Term] = [NonNegative(u)] if nonnegative else []
        if background is not None:
            prediction = prediction + grid.padded(background)
        if clipped is not None and regularizer.takes_extra_variables:
            prediction = prediction + -grid.padded(clipped) * excess
            constraints.append(NonNegative(excess))
            start["excess"] = grid.padded(torch.zeros_like(f))
        elif clipped is not None:
            # Clipped pixels count as missing instead, and what shines only on them stays white.
            trust = unclipped = trust * clipping.trust_beside(f, clipped, grid)
            constraints.append(Box(u, clipping.least_scene(signal, clipped, grid)))
        fidelity = regularizer.fidelity(prediction, grid.padded(f), grid.weights(trust, f))
        scene = regularizer.solve(sum(constraints, fidelity), start, tile, grid.known(trust, f))

        if blurred.fidelity == "poisson" and self.weight is None:
            flux.count(
                tile, signal, grid.image_of(scene), grid.cropped(scene), unclipped, background
            )
        return grid.cropped(scene)

    def _measurement(
        self, f: Tensor, trust: Scalar, grid: Grid, regularizer: Regularizer
    ) -> Tensor:
        """Return the data that the fidelity compares with."""
        return f

    def _background(self, image: Image) -> Tensor | None:
        """Return the background in the units and the shape of the image, or None if it is zero."""
        background, f = self.background, image.pixels
        if background is None or (not isinstance(background, Tensor) and background == 0):
            return None
        if isinstance(background, Tensor) and background.ndim:
            background = image.alongside(background, "background")
        return (cast(background, f, "background") / image.unit).expand_as(f)


def _as_light(image: Image, background: Tensor | None, psf: PSF) -> tuple[Image, Tensor]:
    """Return the image with its hot pixels missing, and its ground."""
    f, known = image.pixels, image.known

    def estimated_ground() -> Tensor:
        level, has_haze = light.ground(f, sigma), background is None and psf.ndim == 3
        return light.without_haze(level, f, psf) if has_haze else level

    sigma = image.survey.once("deviation", lambda: light.deviation(f, known))
    ground, kernel = image.survey.once("ground", estimated_ground), with_rank(psf.kernel, f.ndim)
    is_hot = light.hot_pixels(f, kernel, ground if background is None else background, sigma)
    if not is_hot.any():
        return image, ground
    known = ~is_hot if known is None else known & ~is_hot
    return replace(image, pixels=light.without(f, is_hot), known=known), ground
