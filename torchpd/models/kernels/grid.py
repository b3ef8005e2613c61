"""The scene that a blurred image has light from, which is larger than the image."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Scalar, Shape, cast
from torchpd.distributed import Slab
from torchpd.models.images.inputs import as_tensor
from torchpd.models.images.tiles import Needs
from torchpd.models.kernels import measured
from torchpd.models.kernels.given import as_kernel
from torchpd.operators import Blur, Operator, VaryingBlur
from torchpd.operators.blur import fast_length

# A volume's scene that would have more times the image's voxels than this shares its margins.
_MOST_GROWTH = 4
# The copies of the scene that a blur adds to a solve: its dual, the spectra and their multipliers.
_BLUR_COPIES = 24


class Grid(NamedTuple):
    """A scene and its blur. `margins` extend the image to the scene, in the order of `F.pad`."""

    blur: Operator
    margins: list[int]
    #: Whether the blur gives the whole scene, of which the image is the middle.
    wraps: bool = False

    def extended(self, image: Tensor) -> Tensor:
        """Return a scene that goes on as the image ends."""
        return F.pad(image, self.margins, "replicate")

    def cropped(self, scene: Tensor) -> Tensor:
        """Return the part of a scene that lies in the frame."""
        return F.pad(scene, [-width for width in self.margins])

    def image_of(self, scene: Tensor) -> Tensor:
        """Return the part of the blurred scene that lies in the frame."""
        return self.cropped(self.blur(scene)) if self.wraps else self.blur(scene)

    def seen(self, image: Tensor) -> Tensor:
        """Return the image as it would look through the blur."""
        return self.image_of(self.extended(image))

    def spread(self, image: Tensor) -> Tensor:
        """Apply the adjoint of `image_of`."""
        sides = zip(image.shape[:1:-1], self.margins[::2], self.margins[1::2], strict=True)
        shape = (*image.shape[:2], *reversed([sum(side) for side in sides]))
        return self.blur.adjoint(self.padded(image), shape=shape)

    def padded(self, image: Tensor) -> Tensor:
        """Return the image in the shape that the blur gives, with zeros around it."""
        return F.pad(image, self.margins) if self.wraps else image

    def weights(self, trust: Scalar, f: Tensor) -> Scalar:
        """Return the weights of the image's pixels in that shape."""
        return self.padded(trust * torch.ones_like(f)) if self.wraps else trust

    def known(self, trust: Scalar, f: Tensor) -> Tensor:
        """Return the mask of the scene's pixels that lie under data with a weight."""
        everywhere = torch.ones_like(f[:, :1], dtype=torch.bool)
        return F.pad(everywhere & (trust > 0), self.margins)


class PSF(NamedTuple):
    """A point spread function, with what lies past the image's border."""

    #: Those of a `VaryingBlur` count as channels here, over which the automatic weight averages.
    kernel: Tensor
    ndim: int
    boundary: str
    varying: VaryingBlur | None = None

    @property
    def taps(self) -> Shape:
        return tuple(self.kernel.shape[-self.ndim :])

    @property
    def obstacle(self) -> str | None:
        """What keeps an image from going through in tiles, if anything does."""
        if self.varying is not None:
            return "a VaryingBlur"
        return "a circular boundary" if self.boundary == "circular" else None

    def centred(self) -> PSF:
        """Return it with its peak at the origin, if it is the picture of one spot."""
        kernel = self.kernel
        if self.varying is not None or kernel.numel() != math.prod(self.taps):
            return self
        taps = kernel.detach().cpu().reshape(-1, *self.taps[-2:]).numpy()
        margins = measured.centring(taps)[-self.ndim :] if measured.is_spot(taps) else []
        return self._replace(
            kernel=F.pad(kernel, [n for pair in margins[::-1] for n in pair] or [0, 0])
        )

    def added_to(self, needs: Needs) -> Needs:
        """Return the needs of a solve with this blur."""
        # Within a kernel's length of a cut, the unknown scene beyond it leaves ghosts.
        margins = [margin + k for margin, k in zip(needs.margins, self.taps, strict=True)]
        return needs._replace(copies=needs.copies + _BLUR_COPIES, margins=margins, growth=self.taps)

    def grid(self, sizes: Shape, slab: Slab | None) -> Grid:
        """Return the scene of an image with these sizes."""
        is_open, axes = self.boundary == "unknown", list(zip(sizes, self.taps, strict=True))
        extra = [(k - 1) * is_open for k in self.taps]
        may_wrap = is_open and self.ndim == 3 and not slab
        if wraps := may_wrap and math.prod((n + k - 1) / n for n, k in axes) > _MOST_GROWTH:
            # Half a kernel keeps the frame's light from wrapping into it. The sides share the rest.
            extra = [fast_length(n + k // 2) - n for n, k in axes]
        boundary = "circular" if wraps else "valid" if is_open else self.boundary
        margins = [width for more in reversed(extra) for width in (more // 2, (more + 1) // 2)]
        return Grid(self.varying or Blur(self.kernel, boundary, self.ndim), margins, wraps)


def as_psf(given: Any, f: Tensor, boundary: str, may_wait: bool) -> PSF:
    """Check the user's kernel or `VaryingBlur` against the image, and normalise it."""
    ndim, channels = f.ndim - 2, f.shape[1]
    if not isinstance(given, VaryingBlur):
        kernel = as_tensor(given, "kernel")
        if kernel.ndim == 3 and ndim == 2 and len(kernel) not in (1, channels):
            raise ValueError(
                f"a kernel of shape {tuple(kernel.shape)} does not suit {channels} channels; "
                "write (C, h, w) per channel, or Deconvolve(ndim=3) for a 3-D PSF"
            )
        return PSF(as_kernel(cast(kernel, f, "kernel"), "kernel", ndim, may_wait), ndim, boundary)
    if ndim != 2:
        raise ValueError(f"VaryingBlur is for 2-D images, but the model has ndim={ndim}")
    own = "valid" if boundary == "unknown" else boundary
    if given.boundary not in ("reflect", own):
        raise ValueError(
            f"the VaryingBlur has the boundary {given.boundary!r}, but Deconvolve uses its "
            f"own, {boundary!r}; name the boundary there"
        )
    kernels = as_kernel(cast(given.kernels, f, "kernels"), "kernels", 2, may_wait)
    return PSF(kernels.flatten(0, 1), 2, boundary, VaryingBlur(kernels, own))
