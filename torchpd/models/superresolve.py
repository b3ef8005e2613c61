"""Super-resolution from one frame."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import Scalar, refuse, untraced
from torchpd.expressions import Variable
from torchpd.models.base import Choice, Model
from torchpd.models.estimation import weights
from torchpd.models.estimation.degradation import Downsampled
from torchpd.models.images import tiles
from torchpd.models.images.inputs import Image, as_image, as_tensor
from torchpd.models.images.tiles import Needs, Tile
from torchpd.models.images.tone import Gamma, curve_of
from torchpd.models.kernels.given import as_kernel
from torchpd.models.kernels.shapes import gaussian_kernel, zoomed_kernel
from torchpd.models.regularizers import Convex, Regularizer, couples_channels, unnamed
from torchpd.operators import Blur, Downsample, Hessian, Operator
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L21, TV
from torchpd.terms.base import Objective

# In units of the frame's contrast, the slope from which Huber-TV is linear.
_GRADIENT_DELTA = 0.3
# For each pixel of the result: itself, the duals of its gradient and Hessian, and the blur's work.
_COMPONENTS = 7
# 1.1 times 10 is a whole number, also where floats say otherwise.
_ROUNDING = 1e-9


class _Sharpness(Convex):
    """The convex regularisers of super-resolution."""

    degradation: Downsampled

    @property
    def _is_huber(self) -> bool:
        name = self.model.regularizer or unnamed(self.model.weight, "hessian", enlarges=True)
        return name == "huber"

    def term(self, u: Variable, weight: Scalar) -> Objective:
        couples = couples_channels(weight)
        if self._is_huber:
            delta = _GRADIENT_DELTA * self.degradation.levels.contrast
            return TV(u, weight, True, couples, delta * (self._root if couples else 1))
        curvature = L21(
            Hessian() @ u, 2 / self.degradation.scale * weight, (1, 2) if couples else 2
        )
        return TV(u, weight, True, couples) + curvature

    def automatic_weight(self) -> Tensor:
        return self._root * weights.for_enlarging(self.degradation, self._is_huber)

    @property
    def delta(self) -> Tensor:
        # One frame tells its noise too poorly to let that rescale a weight that the user has given.
        is_given = self.model.weight is not None and self.degradation.task == "samples"
        return self.degradation.least_delta if is_given else super().delta

    @property
    def needs(self) -> Needs:
        return Needs(tiles.copies_for(_COMPONENTS), tiles.margins([1, 1]))

    @property
    def _root(self) -> float:
        """A norm grows with the root of the number of its channels."""
        return math.sqrt(self.degradation.image.pixels.shape[1])


class SuperResolve(Model):
    """Enlarges an image: `Huber(Downsample @ Blur @ u - f) + weight * regularizer(u)`.

    The camera blurs the scene, and each pixel then averages a block of it.

    Args:
        scale: Any number from 1 up. For a fraction, the next whole scale is solved and shrunk.
        weight: A number, one for each sample, or a map. None follows the noise. For a network it
            is a factor on the noise.
        blur: The camera's kernel, or the standard deviation of a Gaussian, in pixels of the result.
        solver: The default runs a fixed count.
        learnable: Whether a factor on the weight, and the shipped network, are trained.
        regularizer: `"hessian"` is `TV(u) + 2 / scale * ‖Hessian @ u‖`, and `"huber"` is Huber-TV.
            None takes the first under the automatic weight, and the second beside a given one.
            `"learned"` is for photographs. It may also be any denoiser `(image, sigma) -> image`.
        memory: The bytes that one sample's solve may take. A larger image goes through in tiles.
        strength: A factor on the weight. 2 is smoother, and 0.5 keeps more detail.
        gamma: `"srgb"` or a power, if `f` is that tone curve of the light that the camera mixed.
        noise: The noise's standard deviation in the image's own units, as a number or one for
            each sample. None estimates it.

    Examples:
        >>> SuperResolve(scale=2)(torch.rand(3, 8, 8)).shape
        torch.Size([3, 16, 16])
    """

    scale: float
    blur: Operator | None
    downsample: Downsample
    memory: float | None
    gamma: Gamma
    noise: Scalar | None
    #: The scale of the solve.
    _block: int

    _convex = _Sharpness

    def __init__(
        self,
        scale: float,
        weight: Scalar | None = None,
        blur: float | Tensor | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        regularizer: Choice = None,
        memory: float | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
        noise: Scalar | None = None,
    ) -> None:
        if not (isinstance(scale, Real) and 1 <= scale < math.inf):
            raise ValueError(f"scale must be a number of at least 1, not {scale!r}")
        self.scale, self._block = scale, math.ceil(scale)
        super().__init__(weight, solver, learnable, strength)
        self._choose_regularizer(regularizer or None, ("hessian", "huber", None))
        self._freeze(scale=scale)
        self.downsample, self.blur = Downsample(self._block), blur  # type: ignore[assignment]
        self.memory, self.gamma, self.noise = memory, gamma, noise

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _as_blur(value) if name == "blur" else value)

    def _default_solver(self) -> nn.Module:
        # A change takes longer to cross a larger block. A preconditioner would give the same
        # picture in twice the time.
        return PrimalDualSolver(96 if self._block > 2 else 60, None, "diagonal")

    @untraced
    def forward(self, f: Any) -> Tensor:
        """Return the enlarged image, in the layout of `f`, which may be a batch."""
        image = as_image(f, "f", 2, None, self._may_wait, self.noise)
        regularizer, camera = self._regularizer(self._degradation(image)), self._camera(self.blur)

        def enlarged(tile: Tile) -> Tensor:
            u = self._minimiser(tile, part := tile.of(image.pixels), camera, regularizer)
            if curve := curve_of(self.gamma):
                u = self._minimiser(tile, curve.straightened(part, camera, u), camera, regularizer)
            return u

        reach = camera.reach()
        obstacle = "a blur that wraps or is not local" if reach is None or reach.wraps else None
        needs = regularizer.needs.enlarged(self._block, 2 * reach.radius if reach else 0)
        parts = tiles.cut(image.pixels, self.memory, needs, obstacle)
        return self._answer(image, tiles.blended(parts, enlarged))

    def _minimiser(
        self, tile: Tile, f: Tensor, camera: Operator, regularizer: Regularizer
    ) -> Tensor:
        """Solve the energy on one tile, of which `f` is the frame."""
        data = regularizer.fidelity(camera @ Variable("u"), f, regularizer.trust(tile))
        start = F.interpolate(f, scale_factor=self._block, mode="bicubic")
        return regularizer.solve(data, {"u": start}, tile)

    def _degradation(self, image: Image) -> Downsampled:
        if curve := curve_of(self.gamma):
            curve.check(image.pixels, self._may_wait)
        is_map = isinstance(self.weight, Tensor) and self.weight.shape[1:][-2:].numel() > 1
        refuse(
            is_map and self._block != self.scale, "a map of weights needs a whole number as scale"
        )
        return Downsampled(image, scale=self._block)

    def _camera(self, blur: Operator | None) -> Operator:
        """Return the operator from the solve's grid to the frame."""
        zoom = self._block / self.scale
        if type(blur) is Blur:
            kernel = as_kernel(blur.kernel, "blur", 2, may_wait=False)
            kernel = kernel if zoom == 1 else zoomed_kernel(kernel, [zoom] * 2)
            blur = Blur(kernel, blur.boundary, method=blur.method)
        elif blur is not None and zoom != 1:
            raise ValueError(f"a scale of {self.scale} needs a kernel or a number as its blur")
        return self.downsample if blur is None else self.downsample @ blur

    def _size_of_result(self, f: Tensor) -> tuple[int, ...]:
        """Return the height and width. A last row that would be a part of a pixel is left out."""
        return tuple(math.floor(n * self.scale + _ROUNDING) for n in f.shape[-2:])

    def _answer(self, image: Image, solved: Tensor) -> Tensor:
        """Shrink the solve's grid to the scale that was asked for."""
        if self._block != self.scale:
            zoom, (height, width) = self.scale / self._block, self._size_of_result(image.pixels)
            solved = F.interpolate(solved, None, zoom + _ROUNDING, "bicubic", antialias=True)
            solved = solved[..., :height, :width]
        return image.answer(solved)


def _as_blur(value: Any) -> nn.Module | None:
    if isinstance(value, str):
        raise ValueError(
            f"blur must be a kernel or a standard deviation, not {value!r}; only "
            'MultiFrameSuperResolve takes "auto", as one frame does not show its lens'
        )
    if isinstance(value, (int, float)):
        if not 0 <= value < math.inf:
            raise ValueError(f"blur must be a kernel or a standard deviation, not {value}")
        value = gaussian_kernel(value, truncate=3) if value else None
    if value is None or isinstance(value, nn.Module):
        return value
    # This only checks it. Each call normalises the kernel, which may be a parameter.
    as_kernel(value, "blur", 2)
    return Blur(as_tensor(value, "blur"))
