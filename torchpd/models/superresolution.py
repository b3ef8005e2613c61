"""Super-resolution from one frame, and the camera that bursts share with it."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import refuse, untraced
from torchpd.expressions import Expression, Variable
from torchpd.models import filters, jpeg, legacy, tiles
from torchpd.models.base import (
    Tiled,
    Weight,
    checked_strength,
    couples_channels,
    per_sample_factor,
    positive,
)
from torchpd.models.degradation import Degradation, Task
from torchpd.models.inputs import Image, as_image, as_kernel
from torchpd.models.noise import measure_noise
from torchpd.models.statistics import levels
from torchpd.models.tiles import Needs, Tile
from torchpd.models.tone import Gamma, curve_of
from torchpd.models.trained import Trained
from torchpd.operators import Blur, Downsample, Hessian, Operator
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L21, TV, Huber, SquaredL2, Term

REGULARIZERS = ("hessian", "huber", "learned")
# The weights for frames without noise; that of Huber-TV is divided by the scale.
_LEAST_WEIGHT, _HUBER_WEIGHT = 0.003, 0.06
# In units of the frame's contrast: where the Huber norms of the data and the gradient turn linear.
_DATA_DELTA, _GRADIENT_DELTA = 0.1, 0.3
# For each pixel of the result: itself, the duals of its gradient and Hessian, and the blur's work.
_COMPONENTS = 7
# 1.1 times 10 is a whole number, also where floats say otherwise.
_ROUNDING = 1e-9


class Scales(NamedTuple):
    """Of a frame, per sample."""

    contrast: Tensor
    noise: Tensor
    #: The noise if all grain is taken for it, and noise and scene together in the usual tile.
    most_noise: Tensor
    detail: Tensor

    @property
    def delta(self) -> Tensor:
        """Where the data term turns linear."""
        return positive((_DATA_DELTA * self.contrast).maximum(1.5 * self.noise), self.noise)

    def denoising(self, power: float) -> Tensor:
        """A weight that grows with this power of the noise's share in the detail."""
        return self.noise / self.delta * (self.noise / self.detail).clamp(1e-6, 1.1) ** power


class Camera(Trained):
    """A camera that blurs the scene, then averages blocks of `scale` pixels.

    For a scale that is no whole number, the solve takes the next one, and its answer is shrunk.
    """

    scale: float
    blur: Blur | None
    downsample: Downsample
    regularizer: str | None

    def __init__(
        self,
        scale: float,
        weight: Weight | None = None,
        blur: float | Tensor | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        regularizer: str | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
    ) -> None:
        if not (isinstance(scale, Real) and 1 <= scale < math.inf):
            raise ValueError(f"scale must be a number of at least 1, not {scale!r}")
        self.scale = scale
        super().__init__(weight, solver, learnable)
        self._add_option("strength", strength, checked_strength)
        self._add_option("gamma", gamma, curve_of)
        self.downsample = Downsample(self._block)
        self._choose_regularizer(regularizer or None, (*REGULARIZERS, None))
        self._freeze(scale=scale)
        self._choose_learned(regularizer, learnable)
        self.blur = blur  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "blur" and isinstance(value, str):
            raise ValueError(
                f"blur must be a kernel or a standard deviation, not {value!r}; only "
                'MultiFrameSuperResolve takes "auto", as one frame does not show its lens'
            )
        if name == "blur" and isinstance(value, (int, float)):
            if not 0 <= value < math.inf:
                raise ValueError(f"blur must be a kernel or a standard deviation, not {value}")
            value = filters.gaussian_kernel(value) if value else None
        if name == "blur" and not (value is None or isinstance(value, nn.Module)):
            value = Blur(as_kernel(value, "blur", 2))
        super().__setattr__(name, value)

    @property
    def _block(self) -> int:
        return math.ceil(self.scale)

    def _default_solver(self) -> nn.Module:
        # A change takes longer to cross a larger block.
        return PrimalDualSolver(max_iter=96 if self._block > 2 else 60, tol=None)

    def _camera(self) -> Operator:
        blur = self.blur
        if blur is not None and self._block != self.scale:
            if not isinstance(blur, Blur):
                raise ValueError(f"a scale of {self.scale} needs a kernel or a number as its blur")
            kernel = filters.zoomed_kernel(blur.kernel * 1.0, [self._block / self.scale] * 2)
            blur = Blur(kernel, blur.boundary)
        return self.downsample if blur is None else self.downsample @ blur

    def _size_of_result(self, f: Tensor) -> tuple[int, ...]:
        return tuple(math.floor(n * self.scale + _ROUNDING) for n in f.shape[-2:])

    def _answer(self, image: Image, solved: Tensor) -> Tensor:
        """A last row or column that would be only a part of a pixel is left out."""
        if self._block != self.scale:
            zoom, (height, width) = self.scale / self._block, self._size_of_result(image.pixels)
            solved = F.interpolate(solved, None, zoom + _ROUNDING, "bicubic", antialias=True)
            solved = solved[..., :height, :width]
        return image.answer(solved)

    def _measured(self, image: Image) -> Scales:
        f = image.pixels
        if curve := self._option("gamma"):
            curve.check(f, self._may_wait)
        if self._is_legacy:
            contrast, none = legacy.deviation(f), f.new_zeros(len(f))
            return Scales(contrast, none, none, contrast)
        scene = levels(f)
        noise = measure_noise(f, scene, image.known)
        # Aliased texture passes for grain, so that counts only where it is most of the detail.
        is_grain = (5 * noise.strength / noise.detail - 2.5).clamp(0, 1)
        sigma = torch.lerp(noise.least, noise.strength, is_grain)
        sigma = sigma.maximum(jpeg.loss(f, scene))
        return Scales(scene.contrast, sigma, noise.strength.maximum(sigma), noise.detail)

    def _smoothness(
        self,
        scales: Scales,
        channels: int,
        denoising: Tensor,
        least: float,
        tile: Tile | None = None,
    ) -> Any:
        u, root = Variable("u"), math.sqrt(channels)
        is_given = self.weight is not None or self._is_legacy
        is_huber = (self.regularizer or ("huber" if is_given else "hessian")) == "huber"
        own = (
            _HUBER_WEIGHT / self._block + 2 * denoising if is_huber else denoising.clamp(min=least)
        )
        weight = self.current_weight(lambda: root * own)
        if self._block != self.scale and isinstance(weight, Tensor) and weight.ndim > 1:
            refuse(weight.shape[-2:] != (1, 1), "a map of weights needs a whole number as scale")
        weight = tile.of(weight, is_enlarged=True) if tile else weight
        couples = couples_channels(weight)
        if is_huber:
            return TV(
                u,
                weight,
                True,
                couples,
                _GRADIENT_DELTA * scales.contrast * (root if couples else 1),
            )
        curvature = L21(Hessian() @ u, 2 / self._block * weight, (1, 2) if couples else 2)
        return TV(u, weight, True, couples) + curvature

    def _data(self, image: Image, scales: Scales, guess: Tensor | None = None) -> Term:
        trust = 1.0 if image.known is None else image.known.to(image.pixels.dtype)
        return self._misfit(self._camera() @ Variable("u") - image.pixels, trust, scales, guess)

    def _misfit(
        self, residual: Expression, trust: Weight, scales: Scales, guess: Tensor | None
    ) -> Term:
        """The network's data step is for squares. These are Huber's near `guess`, or near zero."""
        if not self._is_unrolled:
            return Huber(residual, trust, scales.delta)
        delta = scales.delta.reshape(-1, 1, 1, 1)
        size = delta if guess is None else residual({"u": guess}).abs().maximum(delta)
        return SquaredL2(residual, trust / size)

    def _straightened(self, frame: Image, seen: Operator, guess: Tensor) -> Image:
        if not (curve := self._option("gamma")):
            return frame
        return replace(frame, pixels=curve.straightened(frame.pixels, seen, guess))

    def _from_one(self, image: Image, scales: Scales, tile: Tile | None = None) -> Tensor:
        f, denoising = image.pixels, scales.denoising(1.4) / math.sqrt(2 * self._block)
        data = self._data(image, scales)
        start = F.interpolate(f, scale_factor=self._block, mode="bicubic")
        if self.learned:
            return self._by_learned("samples", scales.delta * data, start, scales)
        smoothness = self._smoothness(scales, f.shape[1], denoising, _LEAST_WEIGHT, tile)
        return self.solver(data + smoothness, start)

    def _by_learned(self, task: Task, data: Any, start: Tensor, scales: Scales) -> Tensor:
        """`data` is as steep as the squared error of one frame."""
        factor = per_sample_factor(self.current_weight(lambda: 1.0), scales.noise)
        scale = torch.full_like(factor, self._block)
        known = Degradation(task, scales.noise, scales.contrast, scale, strength=factor)
        return self._solve_learned(self._block**2 * data, start, known)


class SuperResolve(Camera, Tiled):
    """`Huber(Downsample @ Blur @ u - f) + weight * regularizer(u)`.

    `blur` is the camera's blur before its pixels average the light: a kernel, or the standard
    deviation of a Gaussian, in pixels of the result. The regulariser `"hessian"` is
    `TV(u) + 2 / scale * ‖Hessian @ u‖`, and `"huber"` is Huber-TV. Left out, it is the first with
    the automatic weight, which follows the noise, and the second with a given one. `"learned"` is
    for photographs; its weight is a factor on the noise that it assumes. `strength` is a factor on
    any weight. With `gamma`, `"srgb"` or a power, the camera has mixed light, of which `f` is that
    tone curve. An image whose solve would take over `memory` bytes goes through in tiles.

    Examples:
        >>> SuperResolve(scale=2)(torch.rand(3, 8, 8)).shape
        torch.Size([3, 16, 16])
    """

    def __init__(
        self,
        scale: float,
        weight: Weight | None = None,
        blur: float | Tensor | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        regularizer: str | None = None,
        memory: float | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
    ) -> None:
        given = scale, weight, blur, solver, learnable
        super().__init__(*given, regularizer=regularizer, strength=strength, gamma=gamma)
        self.memory = memory

    @untraced
    def forward(self, f: Any) -> Tensor:
        image = as_image(f, "f", may_wait=self._may_wait)
        scales, answer = self._measured(image), None
        for tile in counted(self._parts(image.pixels), "tile"):
            part = Image(tile.of(image.pixels), known=tile.of(image.known))
            large = self._from_one(part, scales, tile)
            if self._option("gamma"):
                part = self._straightened(part, self._camera(), large)
                large = self._from_one(part, scales, tile)
            answer = tile.added(answer, large)
        assert answer is not None
        return self._answer(image, answer)

    def _parts(self, f: Tensor) -> list[Tile]:
        reach = self._camera().reach()
        obstacle = "a blur that wraps or is not local" if reach is None or reach.wraps else None
        margin = math.ceil((tiles.MARGIN + 2 * (reach.radius if reach else 0)) / self._block)
        needs = Needs(tiles.copies_for(_COMPONENTS) * self._block**2, [margin] * 2, (), self._block)
        return self._tiles(f, self._learned_needs(needs), obstacle)
