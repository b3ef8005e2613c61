"""Denoising of photographs, stacks and series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._tensors import Scalar, can_read, untraced
from torchpd.distributed import Slab
from torchpd.expressions import Variable
from torchpd.models.base import Choice, Model
from torchpd.models.estimation import dim_stacks
from torchpd.models.estimation.counts import as_counts
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.estimation.flux import Flux, with_all_light
from torchpd.models.images import tiles
from torchpd.models.images.inputs import as_image, as_spacing
from torchpd.models.images.survey import Survey
from torchpd.models.images.tiles import Tile
from torchpd.models.regularizers import FIDELITIES, SMOOTHNESSES, Regularizer, Smoothness
from torchpd.terms import NonNegative


class Denoise(Model):
    """Removes noise by minimising `fidelity(u, f) + weight * regularizer(u)`.

    Args:
        weight: A number, one for each sample, or a map. None follows the noise, also where that
            differs between channels and levels. For a network it is a factor on the noise.
        fidelity: `"l2"` for Gaussian noise, `"l1"` for outliers, `"huber"` for both, or `"poisson"`
            for counts, which read noise may have made negative.
        regularizer: `"tv"`, `"huber"`, `"tgv"`, `"hessian"` for TV plus the Hessian's norm,
            `"roughness"` for light, or `"learned"` for photographs. It may also be any denoiser
            `(image, sigma) -> image`. None is `"tv"`, which in a dim stack is mixed with Wiener's
            filter.
        ndim: The number of spatial axes: 1, 2 or 3.
        solver: The default stops when the picture is done.
        learnable: Whether a factor on the weight, and the shipped network, are trained.
        spacing: The size of a voxel along each axis.
        memory: The bytes that one sample's solve may take. A larger image goes through in tiles.
        strength: A factor on the weight. 2 is smoother, and 0.5 keeps more detail.
        noise: The noise's standard deviation in the image's own units, as a number or one for
            each sample. None estimates it.

    Examples:
        >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
        >>> bool(Denoise()(noisy).std() < 0.03)
        True
    """

    fidelity: str
    ndim: int

    _convex = Smoothness

    def __init__(
        self,
        weight: Scalar | None = None,
        fidelity: str = "l2",
        regularizer: Choice = None,
        ndim: int = 2,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        spacing: float | Sequence[float] = 1.0,
        memory: float | None = None,
        strength: float = 1.0,
        noise: Scalar | None = None,
    ) -> None:
        super().__init__(weight, solver, learnable, strength)
        self._choose("fidelity", fidelity, FIDELITIES)
        self._choose_regularizer(regularizer, (*SMOOTHNESSES, None))
        self.spacing = as_spacing(spacing, ndim, must_be_square=self.learned is not None)
        self._freeze(ndim=ndim)
        self.memory, self.noise = memory, noise

    @untraced
    def forward(
        self,
        f: Any,
        known: Any = None,
        *,
        slab: Slab | None = None,
        repeat: Any = None,
        survey: Survey | None = None,
    ) -> Tensor:
        """Return the denoised image, in the layout of `f`.

        Args:
            f: The image, or a batch of images.
            known: A mask that is false at dead and hot pixels, which are filled in.
            slab: This process's part of an image that is split by `torchpd.distributed`.
            repeat: Another frame of the same scene. It tells dense structure from noise.
            survey: Dask's chunks get this, to share their estimates. Leave it out.
        """
        image = as_image(f, "f", self.ndim, known, self._may_wait, self.noise, slab, survey)
        if repeat is not None:
            other = as_image(repeat, "repeat", self.ndim, known, self._may_wait).pixels
            if other.shape != image.pixels.shape:
                raise ValueError("repeat must be another frame of the same shape as f")
            image = replace(image, change=other.to(image.pixels) - image.pixels)
        shift = None
        if self.fidelity == "poisson":
            image, shift = as_counts(image, None, slab, self._may_wait)
        degradation = Degradation(image, self.fidelity, shift, slab, self._may_wait)
        regularizer, flux = self._regularizer(degradation), Flux(slab, image.survey)

        is_open = self.regularizer is None and self.weight is None and self.ndim == 3
        needs = regularizer.needs
        if is_open and image.survey:
            # Chunks are cut before it is known whether the stack is dim.
            needs = needs._replace(margins=dim_stacks.NEEDS.margins, period=dim_stacks.NEEDS.period)
        parts = image.survey.cut(image.pixels, self.memory, needs, "a slab" if slab else None)
        u = tiles.blended(parts, lambda tile: self._minimiser(tile, regularizer, flux))
        if self.fidelity == "l2" and regularizer.weighs_pixels and not regularizer.is_nonnegative:
            u = with_all_light(u, degradation, regularizer.trust, parts)
        u = flux.restored(u)
        if (
            is_open
            and self._may_wait
            and can_read(u, True)
            and not (slab or degradation.has_outliers)
        ):
            u = self._for_dim_stacks(u, degradation)
        return image.answer(u)

    def _for_dim_stacks(self, u: Tensor, noisy: Degradation) -> Tensor:
        survey = noisy.image.survey
        if not (is_dim := survey.once("dim", lambda: dim_stacks.is_dim(noisy))).any():
            return u
        f, gain = noisy.image.pixels, self.current_weight(lambda: 1.0)
        # Missing voxels have been filled in, which TV has done best.
        f = f if noisy.image.known is None else f.where(noisy.image.known, u)
        f = f if noisy.background is None else f - noisy.background
        tv = Denoise(None, self.fidelity, "tv", 3, spacing=self.spacing, strength=float(gain))
        samples = zip(f.split(1), u.split(1), is_dim.tolist(), strict=True)
        return torch.cat(
            [
                dim_stacks.improved(x, y, tv, gain, self.memory, survey) if dim else y
                for x, y, dim in samples
            ]
        )

    def _minimiser(self, tile: Tile, regularizer: Regularizer, flux: Flux) -> Tensor:
        """Solve the energy on one tile."""
        image, shift = regularizer.degradation.image, tile.of(regularizer.degradation.background)
        u, f, trust = Variable("u"), tile.of(image.pixels), regularizer.trust(tile)
        prediction, light = (u, f) if shift is None else (u + shift, f - shift)

        data: Any = regularizer.fidelity(prediction, f, trust)
        if regularizer.is_nonnegative:
            data = data + NonNegative(u)
        found = regularizer.solve(data, {"u": light}, tile, tile.of(image.known))

        if self.fidelity == "poisson" and self.weight is None:
            flux.count(tile, light, found, found, trust, shift)
        return found
