"""Deconvolution of a photograph whose blur is not known."""

from __future__ import annotations

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._tensors import can_read, untraced, with_rank
from torchpd.distributed import Slab
from torchpd.models.base import Weight
from torchpd.models.blind import ripples, search, support
from torchpd.models.deconvolution import Deconvolve
from torchpd.models.grid import Grid
from torchpd.models.inputs import Image, as_image
from torchpd.models.noise import Noise
from torchpd.models.restoration import Balance
from torchpd.models.statistics import Levels
from torchpd.models.tone import Gamma

# An estimated kernel's error does the harm of noise with this share of the contrast.
_KERNEL_ERROR = 0.03
# In pixels, the spread that a good lens leaves, and the most that a sharp photograph feigns.
_SHARP, _NEARLY_SHARP = 1.2, 2.5
# The agreement that a blur needs. A slight one has few lags, which agree more easily by chance.
_AGREEMENT, _AGREEMENT_IF_SLIGHT = 0.55, 0.75
# Below this excess, a doubtful kernel is better than none. Shaken photographs have about -1.4.
_SURELY_BLURRED = -0.7


class BlindDeconvolve(Deconvolve):
    """`Deconvolve` with the shake or the defocus that each photograph shows.

    The kernel is the same all over the picture and in each channel. `size` bounds its side. A
    sharp picture comes back as it is, and a kernel that does not explain the picture brings a
    warning. The automatic weight allows for the kernel's error, also for a `kernel` that is given
    to the call. The regulariser is `"learned"`, or `"tv"` beside a given weight. Gradients flow
    through the deconvolution, and not through the search for the kernel.

    Examples:
        >>> BlindDeconvolve().estimate_kernel(torch.rand(48, 48))
        tensor([[1.]])
    """

    _operands = 1

    def __init__(
        self,
        weight: Weight | None = None,
        fidelity: str = "l2",
        regularizer: str | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        size: int | None = None,
        boundary: str = "unknown",
        nonnegative: bool = False,
        background: Any = 0.0,
        memory: float | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
    ) -> None:
        regularizer = regularizer or ("learned" if weight is None else "tv")
        super().__init__(
            *(weight, fidelity, regularizer, 2, solver, learnable, boundary),
            nonnegative=nonnegative,
            background=background,
            memory=memory,
            strength=strength,
            gamma=gamma,
        )
        self.size = size

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "size" and not (
            value is None or (isinstance(value, Integral) and int(value) > 2)
        ):
            raise ValueError(f"size must be a whole number of at least 3, not {value!r}")
        super().__setattr__(name, value)

    @untraced
    def estimate_kernel(self, f: Any, known: Any = None) -> Tensor:
        """`(n, n)` for one image, and `(B, 1, n, n)` for a batch, as `Deconvolve` takes them."""
        image = as_image(f, "f", known=known)
        kernels = list(map(self._found, _samples(image)))
        side = self.size or max(kernel.shape[-1] for kernel in kernels)
        batch = torch.cat([support.resized(kernel, (side - 1) | 1) for kernel in kernels])
        return batch[0, 0] if image.added else batch

    @untraced
    def forward(self, f: Any, kernel: Any = None, known: Any = None) -> Tensor:  # type: ignore[override]
        image = as_image(f, "f", 2, known, self._may_wait or kernel is None)
        samples, background = _samples(image), self._background(image)
        if kernel is None:
            kernels = list(map(self._found, samples))
        else:
            given = with_rank(self._kernel(kernel, image).to(image.pixels), 4)
            if len(given) not in (1, len(samples)):
                raise ValueError(f"there are {len(given)} kernels for {len(samples)} images")
            kernels = list(given.expand(len(samples), -1, -1, -1).split(1))
            if can_read(given, self._may_wait):
                kernels = list(map(support.trimmed, kernels))
        hazes = [None] * len(samples) if background is None else background.split(1)
        return image.answer(torch.cat(list(map(self._unless_sharp, samples, hazes, kernels))))

    def _found(self, image: Image) -> Tensor:
        if curve := self._option("gamma"):
            curve.check(image.pixels, True)
            image = replace(image, pixels=curve.light(image.pixels))
        kernel, agreement, excess = search.estimate(image, self.size)
        spread = support.spread(kernel)
        if excess > 0 or spread < (_SHARP if agreement > _AGREEMENT_IF_SLIGHT else _NEARLY_SHARP):
            return support.point(kernel)
        if agreement >= _AGREEMENT:
            return kernel
        is_blurred = excess < _SURELY_BLURRED
        warnings.warn(
            "the kernel that was found does not explain the picture, so "
            f"{'the answer may ring' if is_blurred else 'that stays as it is'}. The blur may "
            "differ from place to place, or there may be too few edges; try a crop, or give the "
            "kernel",
            UserWarning,
            stacklevel=2,
        )
        return kernel if is_blurred else support.point(kernel)

    def _unless_sharp(self, image: Image, background: Tensor | None, kernel: Tensor) -> Tensor:
        if kernel.numel() == 1 and kernel == 1:
            return image.pixels if background is None else image.pixels - background
        return self._deconvolved(image, background, kernel, None, None)

    def _noise(
        self, image: Image, scene: Levels, kernel: Tensor | None, slab: Slab | None
    ) -> Noise:
        noise = super()._noise(image, scene, kernel, slab)
        strength = noise.strength.hypot(_KERNEL_ERROR * scene.contrast)
        # That error does not follow the noise's profile.
        return replace(noise, strength=strength, profile=torch.zeros_like(noise.profile))

    def _sharpened(
        self,
        f: Tensor,
        background: Tensor | None,
        clipped: Tensor | None,
        is_bounded: bool,
        grid: Grid,
        balance: Balance,
        *others: Any,
    ) -> Tensor:
        if self._is_unrolled and self.fidelity == "l2":
            trust = balance.trusting(torch.ones_like(f) if clipped is None else 1 - clipped).trust
            assert trust is not None
            f = ripples.without_cause(f, trust, grid, balance.noise)
        return super()._sharpened(f, background, clipped, is_bounded, grid, balance, *others)


def _samples(image: Image) -> list[Image]:
    """Each has a kernel of its own size, and so a solve of its own."""
    parts = image.pixels.split(1)
    masks = [None] * len(parts) if image.known is None else image.known.split(1)
    return [Image(f, known=known) for f, known in zip(parts, masks, strict=True)]
