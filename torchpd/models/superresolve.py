"""Super-resolution from one frame."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import Scalar, refuse, untraced
from torchpd.expressions import Variable
from torchpd.models.base import Choice, Model
from torchpd.models.estimation import lamps, weights
from torchpd.models.estimation.degradation import Downsampled
from torchpd.models.images import tiles
from torchpd.models.images.inputs import Image, as_image, as_tensor
from torchpd.models.images.survey import Survey
from torchpd.models.images.tiles import Needs, Tile
from torchpd.models.images.tone import Gamma, curve_of
from torchpd.models.kernels.given import as_kernel
from torchpd.models.kernels.resizers import FILTERS, resizer_kernel
from torchpd.models.kernels.shapes import gaussian_kernel, zoomed_kernel
from torchpd.models.learned import parts
from torchpd.models.learned.enlarger import LearnedEnlarger
from torchpd.models.learned.kinds import as_kind
from torchpd.models.learned.prior import LearnedPrior
from torchpd.models.regularizers import Convex, couples_channels, unnamed
from torchpd.operators import Blur, Downsample, Hessian, Operator
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L21, TV
from torchpd.terms.base import Objective

# In units of the frame's contrast, the slope from which Huber-TV is linear.
_GRADIENT_DELTA = 0.3
# For each pixel of the result: itself, the duals of its gradient and Hessian, and the blur's work.
_COMPONENTS = 7
# If no camera is named, it lies between the box and the bicubic resizer, by this share of the way
# for each unit of the scale, up to the second share. A larger scale loses less if that is wrong.
# `benchmarks/enlarging.py --fit` checks the first.
_BICUBIC_SHARE, _MOST_BICUBIC = 0.34, 0.9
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

    The camera blurs the scene, and each pixel then averages a block of it. A resizer is such a
    camera too. Lamps far above the rest of the scene are solved apart, so that they do not ring.

    Args:
        scale: Any number from 1 up. For a fraction, the next whole scale is solved and shrunk.
        weight: A number, one for each sample, or a map. None follows the noise. For a network it
            is a factor on the noise.
        blur: The resizer that made the picture: `"bicubic"`, `"lanczos"` or `"box"`. Or the lens's
            kernel, or the standard deviation of a Gaussian, in pixels of the result. None takes a
            camera between the usual ones.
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
    blur: Operator | str | None
    downsample: Downsample
    memory: float | None
    gamma: Gamma
    noise: Scalar | None
    #: The scale of the solve.
    _block: int
    #: The kernel of the resizer, if the camera is one.
    _resizer: Tensor

    _convex = _Sharpness

    def __init__(
        self,
        scale: float,
        weight: Scalar | None = None,
        blur: float | str | Tensor | None = None,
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
        self.downsample, self.blur = Downsample(self._block), blur  # type: ignore[assignment]
        self._choose_regularizer(regularizer or None, ("hessian", "huber", None))
        self._freeze(scale=scale)
        # These help whichever network is held. They are neither trained nor stored.
        kinds = () if self.learned is None else (LearnedPrior, LearnedEnlarger)
        self._helpers = {kind: kind() for kind in kinds}
        self.memory, self.gamma, self.noise = memory, gamma, noise

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "blur":
            return super().__setattr__(name, value)
        value, network = _as_blur(value), self._modules.get("learned")
        follows = network is not None and type(network) is self._network
        self._modules.pop(name, None)
        super().__setattr__(name, value)
        share = min(_BICUBIC_SHARE * self._block, _MOST_BICUBIC) if value is None else 1
        kernel = resizer_kernel(value if isinstance(value, str) else "bicubic", self._block, share)
        device = next(self.buffers(), kernel).device
        self.register_buffer("_resizer", kernel.to(device, torch.float32), persistent=False)
        # A network that is still as it ships changes with the camera.
        if network is not None and follows and parts.is_shipped(network):
            self.learned = as_kind(network, self._network)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the helpers along, which are no submodules."""
        for helper in self._helpers.values() if recurse else ():
            helper._apply(fn)
        return super()._apply(fn, recurse)

    @property
    def _network(self) -> Any:
        # Only the unrolled network can undo a lens of any shape.
        is_resized = self._block > 1 and not isinstance(self.blur, nn.Module)
        return LearnedEnlarger if is_resized else LearnedPrior

    def _default_solver(self) -> nn.Module:
        # A change takes longer to cross a larger block. A preconditioner would give the same
        # picture in twice the time.
        return PrimalDualSolver(96 if self._block > 2 else 60, None, "diagonal")

    @untraced
    def forward(self, f: Any, known: Any = None, *, survey: Survey | None = None) -> Tensor:
        """Return the enlarged image, in the layout of `f`.

        Args:
            f: The image, or a batch of images.
            known: A mask that is false at pixels without data, such as transparent ones.
            survey: Dask's chunks get this, to share their estimates. Leave it out.
        """
        image = as_image(f, "f", 2, known, self._may_wait, self.noise, survey=survey)
        if (bounds := lamps.bounds(image, self._may_wait)) is None:
            return self._answer(image, self._enlarged(self._degradation(image), self.blur))
        dimmed = self._degradation(image.clamped(*bounds))
        return self._answer(image, self._relit(self._enlarged(dimmed, self.blur), image, bounds))

    def _enlarged(self, frame: Downsampled, blur: Operator | str | None) -> Tensor:
        """Solve tile by tile."""
        image, regularizer = frame.image, self._regularizer(frame)
        camera = self._camera(blur, image.pixels)

        def enlarged(tile: Tile) -> Tensor:
            u = regularizer.enlarged(f := tile.of(image.pixels), camera, tile)
            if curve := curve_of(self.gamma):
                u = regularizer.enlarged(curve.straightened(f, camera, u), camera, tile)
            return u

        reach = camera.reach()
        obstacle = "a blur that wraps or is not local" if reach is None or reach.wraps else None
        needs = regularizer.needs.enlarged(self._block, 2 * reach.radius if reach else 0)
        return tiles.blended(image.survey.cut(image.pixels, self.memory, needs, obstacle), enlarged)

    def _relit(self, dimmed: Tensor, image: Image, bounds: tuple[Tensor, Tensor]) -> Tensor:
        """Add the lamps of the image to the enlargement of what lies within the bounds."""
        excess = image.pixels - image.pixels.clamp(*bounds)
        whole = self._enlarged(self._degradation(image.derived("lit")), self.blur)
        return lamps.relit(dimmed, whole, excess)

    def _degradation(self, image: Image) -> Downsampled:
        if curve := curve_of(self.gamma):
            curve.check(image.pixels, self._may_wait)
        is_map = isinstance(self.weight, Tensor) and self.weight.shape[1:][-2:].numel() > 1
        refuse(
            is_map and self._block != self.scale, "a map of weights needs a whole number as scale"
        )
        return Downsampled(
            image,
            may_wait=self._may_wait,
            scale=self._block,
            is_camera_guessed=self.blur is None,
            has_curve=bool(curve),
        )

    def _camera(self, blur: Operator | str | None, like: Tensor) -> Operator:
        """Return the operator from the solve's grid to the frame."""
        zoom = self._block / self.scale
        if blur == "box" or (self._block == 1 and not isinstance(blur, nn.Module)):
            return self.downsample
        if blur is None or isinstance(blur, str):
            return self.downsample @ Blur(self._resizer.to(like))
        if type(blur) is Blur:
            kernel = as_kernel(blur.kernel, "blur", 2, may_wait=False)
            kernel = kernel if zoom == 1 else zoomed_kernel(kernel, [zoom] * 2)
            blur = Blur(kernel, blur.boundary, method=blur.method)
        elif zoom != 1:
            raise ValueError(f"a scale of {self.scale} needs a kernel or a number as its blur")
        return self.downsample @ blur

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


def _as_blur(value: Any) -> nn.Module | str | None:
    if isinstance(value, str) and value not in FILTERS:
        raise ValueError(
            f"blur must be one of {', '.join(FILTERS)}, a kernel or a standard deviation, not "
            f'{value!r}; only MultiFrameSuperResolve takes "auto", as one frame does not show its '
            "lens"
        )
    if isinstance(value, (int, float)):
        if not 0 <= value < math.inf:
            raise ValueError(f"blur must be a kernel or a standard deviation, not {value}")
        value = gaussian_kernel(value, truncate=3) if value else "box"
    if value is None or isinstance(value, (nn.Module, str)):
        return value
    # This only checks it. Each call normalises the kernel, which may be a parameter.
    as_kernel(value, "blur", 2)
    return Blur(as_tensor(value, "blur"))
