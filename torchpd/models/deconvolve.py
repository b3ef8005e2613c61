"""Deconvolution of photographs, and of the stacks of microscopes and telescopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._tensors import Scalar, can_read, cast, hold, refuse, untraced, with_rank
from torchpd.distributed import Slab
from torchpd.expressions import Variable
from torchpd.models.base import Choice, Model
from torchpd.models.estimation import clipping
from torchpd.models.estimation.counts import as_counts
from torchpd.models.estimation.degradation import Blurred
from torchpd.models.estimation.dives import warn_of_dive
from torchpd.models.estimation.flux import Flux
from torchpd.models.images import tiles
from torchpd.models.images.inputs import Image, as_image, as_spacing
from torchpd.models.images.tiles import Tile
from torchpd.models.images.tone import SRGB, Curve, Gamma, curve_of
from torchpd.models.kernels.blind.curve import has_curve
from torchpd.models.kernels.grid import PSF, Grid, as_psf
from torchpd.models.regularizers import FIDELITIES, SMOOTHNESSES, Regularizer, Smoothness
from torchpd.terms import Box, NonNegative, Term

BOUNDARIES = ("unknown", "reflect", "mirror", "circular", "zero", "replicate")


class Deconvolve(Model):
    """Removes a known blur: `fidelity(Blur(kernel) @ u + background, f) + weight * regularizer(u)`.

    In a clipped highlight, the blurred scene may be any brighter than `f`.

    Args:
        weight: A number, one for each sample, or a map. None follows the noise and the kernel. For
            a network it is a factor on the noise.
        fidelity: `"l2"`, `"l1"`, `"huber"` or `"poisson"`, as in `Denoise`.
        regularizer: A name or a denoiser, as in `Denoise`. None is `"tv"`, but `"roughness"` for
            counts under the automatic weight.
        ndim: The number of spatial axes: 1, 2 or 3.
        solver: The default stops when the picture is done.
        learnable: Whether a factor on the weight, and the shipped network, are trained.
        boundary: `"unknown"` lets the scene go on past the frame, so that the border does not
            ring. Any boundary of `Blur` can be named instead.
        spacing: The size of a voxel along each axis.
        nonnegative: Whether `u` is kept from falling below zero, as it always is for counts.
        background: The value of a pixel without light, in the image's own units. It may be a map.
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

    background: Scalar
    boundary: str
    fidelity: str
    ndim: int

    _convex, _operands, _chooses_curve = Smoothness, 2, True
    #: As in `Blurred`.
    _kernel_error = 0.0

    def __init__(
        self,
        weight: Scalar | None = None,
        fidelity: str = "l2",
        regularizer: Choice = None,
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
        noise: Scalar | None = None,
    ) -> None:
        super().__init__(weight, solver, learnable, strength)
        self._choose("fidelity", fidelity, FIDELITIES)
        self._choose("boundary", boundary, BOUNDARIES)
        self._choose_regularizer(regularizer, (*SMOOTHNESSES, None))
        self.spacing = as_spacing(spacing, ndim, must_be_square=self.learned is not None)
        self._freeze(ndim=ndim)
        self.nonnegative, self.memory, self.gamma, self.noise = nonnegative, memory, gamma, noise
        hold(self, "background", background)
        refuse(self.background * 0 != 0, "background must be finite")

    @untraced
    def forward(
        self, f: Any, kernel: Any, known: Any = None, *, slab: Slab | None = None
    ) -> Tensor:
        """Return the sharp image, in the layout of `f`.

        Args:
            f: The blurred image, or a batch of images.
            kernel: One for all, one for each channel or sample, or a `VaryingBlur`. It is scaled
                to a sum of one, and centred if its origin is in the corner, as for an FFT.
            known: A mask that is false at dead and hot pixels.
            slab: This process's part of an image that is split by `torchpd.distributed`.
        """
        image = as_image(f, "f", self.ndim, known, self._may_wait, self.noise, slab)
        psf = as_psf(kernel, image.pixels, self.boundary, self._may_wait)
        return image.answer(self._deconvolved(image, self._background(image), psf, slab))

    def _deconvolved(
        self, image: Image, background: Tensor | None, psf: PSF, slab: Slab | None
    ) -> Tensor:
        """Undo the blur, in linear light where there is a tone curve."""
        is_chosen = self.gamma == "auto" or (self.gamma is None and self._may_have_curve(image))
        if not is_chosen:
            return self._under(curve_of(self.gamma), image, background, psf, slab)
        is_plain = self.fidelity != "poisson" and psf.varying is None and self.ndim == 2
        if slab or not (is_plain and self._may_wait):
            return self._under(None, image, background, psf, slab)
        kernels = with_rank(psf.kernel, 4).mean(1).expand(len(image.pixels), -1, -1)
        curves = [
            SRGB if has_curve(*x) else None for x in zip(image.samples(), kernels, strict=True)
        ]
        found = {x: self._under(x, image, background, psf, slab) for x in dict.fromkeys(curves)}
        return torch.stack([found[curve][k] for k, curve in enumerate(curves)])

    def _may_have_curve(self, image: Image) -> bool:
        """Eight bits are as a rule a photograph's, and floats a computation's."""
        return image.unit == 255

    def _under(
        self,
        curve: Curve | None,
        image: Image,
        background: Tensor | None,
        psf: PSF,
        slab: Slab | None,
    ) -> Tensor:
        if not curve:
            regularizer = self._prepared(image, background, psf, slab)
            return self._restored(regularizer, psf, self.nonnegative)
        f = image.pixels
        curve.check(f, self._may_wait)
        in_light = curve.in_light(image), None if background is None else curve.light(background)
        regularizer = self._prepared(*in_light, psf, slab)
        if regularizer.takes_linear_light:
            return curve.values(self._restored(regularizer, psf, True))
        # A network would take dark light for noise. TV's answer tells what the curve has done.
        options: dict[str, Any] = {"solver": self.given_solver, "memory": self.memory}
        convex = Deconvolve(None, self.fidelity, ndim=self.ndim, **options)
        sharp = curve.values(convex._restored(convex._prepared(*in_light, psf, slab), psf, True))
        straight = curve.straightened(f, psf.grid(f.shape[2:], slab).seen, sharp)
        straight = f.where(f >= clipping.ceiling(f.detach(), tiles.whole(f), slab), straight)
        regularizer = self._prepared(replace(image, pixels=straight), background, psf, slab)
        return self._restored(regularizer, psf, self.nonnegative)

    def _prepared(
        self, image: Image, background: Tensor | None, psf: PSF, slab: Slab | None
    ) -> Regularizer:
        """Return the regulariser, with what is known of the image."""
        if self.fidelity == "poisson":
            image, background = as_counts(image, background, slab, self._may_wait)
        kernel = with_rank(psf.kernel, image.pixels.ndim)
        given = image, self.fidelity, background, slab, self._may_wait, self._kernel_error
        return self._regularizer(Blurred(*given, kernel=kernel))

    def _restored(self, regularizer: Regularizer, psf: PSF, nonnegative: bool) -> Tensor:
        """Solve tile by tile."""
        blurred = regularizer.degradation
        f, background, slab = blurred.image.pixels, blurred.background, blurred.slab
        obstacle = "a slab" if slab else psf.obstacle
        parts = tiles.cut(f, self.memory, psf.added_to(regularizer.needs), obstacle)
        ceiling, flux = clipping.ceiling(f.detach(), parts, slab), Flux(slab)
        nonnegative = nonnegative or regularizer.is_nonnegative

        def solved(tile: Tile) -> Tensor:
            clipped = clipping.mask(tile.of(f), ceiling, slab, self._may_wait)
            return self._minimiser(tile, regularizer, psf, clipped, nonnegative, flux)

        u = tiles.blended(parts, solved)
        if not (nonnegative or slab) and can_read(f, self._may_wait):
            warn_of_dive(u, f if background is None else f - background)
        return flux.restored(u)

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
        light = f if background is None else f - background

        u, excess, start = Variable("u"), Variable("excess"), {"u": grid.extended(light)}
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
            constraints.append(Box(u, clipping.least_scene(light, clipped, grid)))
        fidelity = regularizer.fidelity(prediction, grid.padded(f), grid.weights(trust, f))
        scene = regularizer.solve(sum(constraints, fidelity), start, tile, grid.known(trust, f))

        if self.fidelity == "poisson" and self.weight is None:
            flux.count(
                tile, light, grid.image_of(scene), grid.cropped(scene), unclipped, background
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
        if not isinstance(background, Tensor) and background == 0:
            return None
        if isinstance(background, Tensor) and background.ndim:
            background = image.alongside(background, "background")
        return (cast(background, f, "background") / image.unit).expand_as(f)
