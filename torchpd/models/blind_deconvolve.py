"""Deconvolution of a photograph whose blur is not known."""

from __future__ import annotations

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import Scalar, can_read, untraced, with_rank
from torchpd.models.base import Choice
from torchpd.models.deconvolve import Deconvolve
from torchpd.models.images import filters
from torchpd.models.images.inputs import Image, as_image, as_tensor
from torchpd.models.images.tone import Gamma, curve_of
from torchpd.models.kernels.blind import choice, local, picture, rims, support
from torchpd.models.kernels.blind.ringing import suppress_ringing
from torchpd.models.kernels.grid import PSF, Grid, as_psf
from torchpd.models.regularizers import Regularizer, unnamed
from torchpd.solvers import PrimalDualSolver

# In pixels, the deviation over which the answer fades into what stays as it is.
_SEAM = 1.5


class NoKernelWarning(UserWarning):
    """A picture is blurred, but no candidate would improve it."""


class BlindDeconvolve(Deconvolve):
    """Finds the shake or the defocus of each photograph, and solves the energy of `Deconvolve`.

    The kernel is the same in each channel. What it does not explain stays as it is, such as a sharp
    border or a subject that the camera has followed. A sharp picture comes back whole, and so does,
    with a warning, a blurred one whose kernel is not found. Gradients flow through the
    deconvolution, and not through the search for the kernel.

    Args:
        weight: As in `Deconvolve`. The automatic one allows for the error of the kernel, also of
            one that is given to the call.
        fidelity: `"l2"`, `"l1"`, `"huber"` or `"poisson"`, as in `Denoise`.
        regularizer: A name or a denoiser, as in `Denoise`. None is `"learned"` under the automatic
            weight, and `"tv"` beside a given one.
        solver: The default stops when the picture is done.
        learnable: Whether a factor on the weight, and the shipped network, are trained.
        size: The most taps along a side of the kernel. None lets the search find that.
        boundary: What lies past the frame, as in `Deconvolve`.
        nonnegative: Whether the answer is kept from falling below zero.
        background: The value of a pixel without light, in the image's own units.
        memory: The bytes that one sample's solve may take. A larger image goes through in tiles.
        strength: A factor on the weight. 2 is smoother, and 0.5 keeps more detail.
        gamma: `"srgb"` or a power, if `f` is that tone curve of the light that was blurred, and 1
            if it is straight. None chooses sRGB's or none from the picture.
        noise: The noise's standard deviation in the image's own units. None estimates it.

    Examples:
        >>> BlindDeconvolve().estimate_kernel(torch.rand(48, 48))
        tensor([[1.]])
    """

    _operands, _kernel_error = 1, 0.028

    def __init__(
        self,
        weight: Scalar | None = None,
        fidelity: str = "l2",
        regularizer: Choice = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        size: int | None = None,
        boundary: str = "unknown",
        nonnegative: bool = False,
        background: Any = None,
        memory: float | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
        noise: Scalar | None = None,
    ) -> None:
        regularizer = unnamed(weight, "learned") if regularizer is None else regularizer
        super().__init__(
            *(weight, fidelity, regularizer, 2, solver, learnable, boundary),
            nonnegative=nonnegative,
            background=background,
            memory=memory,
            strength=strength,
            gamma=gamma,
            noise=noise,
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
        """Return the kernel: `(n, n)` for one image, and `(B, 1, n, n)` for a batch."""
        image = as_image(f, "f", known=known)
        kernels = list(map(self._found, image.samples()))
        side = max(kernel.shape[-1] for kernel in kernels)
        side = max(side, min(self.size or 0, *image.pixels.shape[2:]))
        batch = torch.cat([support.resized(kernel, (side - 1) | 1) for kernel in kernels])
        return batch[0, 0] if image.added else batch

    @untraced
    def forward(self, f: Any, kernel: Any = None, known: Any = None) -> Tensor:  # type: ignore[override]
        """Return the sharp image, in the layout of `f`.

        Args:
            f: The photograph, or a batch of photographs.
            kernel: What `estimate_kernel` has found. None searches for it.
            known: A mask that is false at missing pixels.
        """
        image = as_image(f, "f", 2, known, self._may_wait or kernel is None, self.noise)
        background = self._background(image)
        if kernel is None:
            kernels = list(map(self._found, image.samples()))
        else:
            psf = as_psf(as_tensor(kernel, "kernel"), image.pixels, self.boundary, self._may_wait)
            given, count = with_rank(psf.kernel, 4), image.pixels.shape[0]
            if given.shape[0] not in (1, count):
                raise ValueError(f"there are {len(given)} kernels for {count} images")
            if not can_read(given, self._may_wait):
                return image.answer(self._unless_sharp(image, background, given))
            kernels = list(map(support.trimmed, given.expand(count, -1, -1, -1).split(1)))
        # Each sample has a kernel of its own size, and so a solve of its own.
        hazes = [None] * len(kernels) if background is None else background.split(1)
        return image.answer(torch.cat([*map(self._unless_sharp, image.samples(), hazes, kernels)]))

    def _found(self, image: Image) -> Tensor:
        """Return one sample's kernel, which is a point if none is found."""
        if self.gamma != "auto" and (curve := curve_of(self.gamma)):
            curve.check(image.pixels, True)
            image = curve.in_light(image)
        kernel, is_blurred = choice.verdict(image, self.size)
        if kernel is None and is_blurred:
            warnings.warn(
                "the picture is blurred, but no kernel was found that explains it. The blur may "
                "differ from place to place, or there may be too few edges; try a crop, or give "
                "the kernel",
                NoKernelWarning,
                stacklevel=2,
            )
        return support.point(image.pixels) if kernel is None else support.trimmed(kernel)

    def _may_have_curve(self, image: Image) -> bool:
        return True

    def _unless_sharp(self, image: Image, background: Tensor | None, kernel: Tensor) -> Tensor:
        if kernel.shape[2:] != (1, 1):
            return self._where_blurred(image, background, PSF(kernel, 2, self.boundary))
        # DistributedDataParallel waits for a gradient of each parameter, also after a sharp batch.
        idle = sum(0 * x.sum() for x in self.parameters() if x.requires_grad)
        return idle + (image.pixels if background is None else image.pixels - background)

    def _where_blurred(self, image: Image, background: Tensor | None, psf: PSF) -> Tensor:
        """Deconvolve around the sharp things, which count as missing and then come back."""
        f = image.pixels
        if not (self._may_wait and can_read(f, True)) or min(f.shape[2:]) < picture.LEAST_SIDE:
            return self._deconvolved(image, background, psf, None)
        kernel, widths = support.stacked([psf.kernel[0].detach().mean(0)])[None], rims.border(image)
        inner = picture.prepared(rims.inside(image, widths))
        sharp = local.unexplained(inner, kernel)
        if not (kept := F.pad(sharp, widths, value=1)).any():
            return self._deconvolved(image, background, psf, None)
        is_blurred = (kept == 0).expand_as(f)
        known = is_blurred if image.known is None else is_blurred & image.known
        plain = f if background is None else f - background
        if not known.any():
            return plain
        u = self._deconvolved(replace(image, known=known), background, psf, None)
        return u.lerp(plain, F.pad(filters.smooth(sharp, _SEAM), widths, value=1))

    def _measurement(
        self, f: Tensor, trust: Scalar, grid: Grid, regularizer: Regularizer
    ) -> Tensor:
        if not (regularizer.invents_texture and self.fidelity == "l2"):
            return f
        # The user's solver is for the data step. Only its fixed count holds here too.
        count: Any = self.solver.max_iter if not self._may_wait else None
        solver = PrimalDualSolver(count, None) if count else PrimalDualSolver(tol="picture")
        return suppress_ringing(f, trust * torch.ones_like(f), grid, regularizer.delta, solver)
