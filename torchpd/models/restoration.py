"""Denoising and deconvolution."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd.distributed import Slab
from torchpd.expressions import Expression, Variable
from torchpd.models.base import (
    Model,
    Weight,
    as_batch,
    as_tensor,
    choose,
    like_input,
    positive,
)
from torchpd.models.statistics import deviation, estimate_noise, mean
from torchpd.operators import Blur
from torchpd.terms import KL, L1, TGV, TV, Huber, NonNegative, SquaredL2

FIDELITIES = ("l2", "l1", "huber", "poisson")
REGULARIZERS = ("tv", "huber", "tgv")
# The constants of the automatic weights were fitted on natural images at many noise levels.
_HUBER_DELTA = 0.3


class _Restoration(Model):
    """`fidelity(A u, f) + weight * regularizer(u)`."""

    def __init__(
        self,
        weight: Weight | None = None,
        fidelity: str = "l2",
        regularizer: str = "tv",
        ndim: int = 2,
        solver: nn.Module | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(weight, solver, learnable)
        if ndim not in (1, 2, 3):
            raise ValueError(f"ndim must be 1, 2 or 3, not {ndim!r}")
        self.fidelity = choose("fidelity", fidelity, FIDELITIES)
        self.regularizer = choose("regularizer", regularizer, REGULARIZERS)
        self.ndim = ndim

    def _gaussian_weight(self, f: Tensor, noise: Tensor, slab: Slab | None) -> Tensor:
        """The weight for one channel and the `l2` fidelity."""
        raise NotImplementedError

    def _restore(
        self, prediction: Expression, f: Tensor, start: Tensor, slab: Slab | None
    ) -> Tensor:
        u = Variable("u")
        needs_noise = self.weight is None or "huber" in (self.fidelity, self.regularizer)
        noise = estimate_noise(f, self.ndim, slab=slab) if needs_noise else f.new_zeros(len(f))

        def automatic() -> Tensor:
            # Each fidelity's slope at a residual of the noise's size sets its scale.
            weight = self._gaussian_weight(f, noise, slab) * math.sqrt(f.shape[1])
            if self.fidelity == "poisson":
                return weight / positive(mean(f, slab), f)
            return weight if self.fidelity == "l2" else weight / positive(noise, f)

        weight = self.current_weight(automatic)
        if self.regularizer == "tgv":
            energy: Any = TGV(u, weight, ndim=self.ndim)
        else:
            delta = positive(_HUBER_DELTA * noise, f) if self.regularizer == "huber" else None
            energy = TV(u, weight, delta=delta, ndim=self.ndim)

        if self.fidelity == "poisson":
            energy = KL(prediction, f) + energy + NonNegative(u)
        elif self.fidelity == "huber":
            energy = Huber(prediction - f, delta=positive(noise, f)) + energy
        else:
            energy = (SquaredL2 if self.fidelity == "l2" else L1)(prediction - f) + energy
        return self.solver(energy, start, slab=slab) if slab else self.solver(energy, start)


class Denoise(_Restoration):
    """`fidelity(u, f) + weight * regularizer(u)`.

    Fidelities: `"l2"` for Gaussian noise, `"l1"` for outliers, `"huber"` for both, `"poisson"`
    for counts. Regularisers: `"tv"`, `"huber"`, `"tgv"`. `weight=None` follows the noise.
    """

    def forward(self, f: Any, *, slab: Slab | None = None) -> Tensor:
        f, added = as_batch(f, "f", self.ndim)
        return like_input(self._restore(Variable("u"), f, f, slab), added)

    def _gaussian_weight(self, f: Tensor, noise: Tensor, slab: Slab | None) -> Tensor:
        return 0.93 * noise * (noise / deviation(f, slab) + 1e-6) ** 0.25 * math.sqrt(2 / self.ndim)


class Deconvolve(_Restoration):
    """`fidelity(Blur(kernel) @ u, f) + weight * regularizer(u)`, with the options of `Denoise`.

    By default the scene continues past the frame, unknown, so the border does not ring. Any
    boundary of `Blur` can be named instead. The kernel is used as given: it should sum to one.
    """

    def __init__(
        self,
        weight: Weight | None = None,
        fidelity: str = "l2",
        regularizer: str = "tv",
        ndim: int = 2,
        solver: nn.Module | None = None,
        learnable: bool = False,
        boundary: str = "unknown",
    ) -> None:
        super().__init__(weight, fidelity, regularizer, ndim, solver, learnable)
        boundaries = ("unknown", "reflect", "circular", "zero", "replicate")
        self.boundary = choose("boundary", boundary, boundaries)

    def forward(self, f: Any, kernel: Any, *, slab: Slab | None = None) -> Tensor:
        f, added = as_batch(f, "f", self.ndim)
        kernel, u = as_tensor(kernel, "kernel"), Variable("u")
        if self.boundary != "unknown":
            blur = Blur(kernel, self.boundary, self.ndim)
            return like_input(self._restore(blur @ u, f, f, slab), added)
        blur, sizes = Blur(kernel, "valid", self.ndim), kernel.shape[-self.ndim :]
        margins = [width for size in reversed(sizes) for width in ((size - 1) // 2, size // 2)]
        scene = self._restore(blur @ u, f, F.pad(f, margins, "replicate"), slab)
        return like_input(F.pad(scene, [-width for width in margins]), added)

    def _gaussian_weight(self, f: Tensor, noise: Tensor, slab: Slab | None) -> Tensor:
        contrast = deviation(f, slab)
        # Without a floor, a clean image would ask for a plain inverse, which is ill-posed.
        level = torch.hypot(noise / contrast, noise.new_full((), 2e-3))
        return 0.42 * contrast * level**1.5
