"""The scene that a blurred image has light from, which is larger than the image."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import Shape
from torchpd.models.inputs import as_kernel
from torchpd.operators import Blur, Operator, VaryingBlur
from torchpd.operators.blur import fast_length

# A scene that would have more times the image's voxels than this shares its margins.
_MOST_GROWTH = 4


class Grid(NamedTuple):
    """Where the scene lies. `margins` extend the image to it, in the order of `F.pad`."""

    blur: Operator
    margins: list[int]
    #: Whether the blur gives the whole scene, of which the image is the middle.
    wraps: bool = False

    def like_blurred(self, x: Tensor) -> Tensor:
        return F.pad(x, self.margins) if self.wraps else x

    def seen(self, image: Tensor) -> Tensor:
        """The blur of a scene that goes on as the image ends."""
        blurred = self.blur(F.pad(image, self.margins, "replicate"))
        return self.cropped(blurred) if self.wraps else blurred

    def cropped(self, scene: Tensor) -> Tensor:
        return F.pad(scene, [-width for width in self.margins])


def open_grid(kernel: Tensor, sizes: Shape, may_wrap: bool) -> Grid:
    """For a scene that continues past the frame, unknown."""
    axes = list(zip(sizes, kernel.shape[-len(sizes) :], strict=False))
    wraps = may_wrap and math.prod((n + k - 1) / n for n, k in axes) > _MOST_GROWTH
    # Half a kernel keeps the frame's light from wrapping into it. Both sides share the rest.
    extra = [fast_length(n + k // 2) - n if wraps else k - 1 for n, k in axes]
    blur = Blur(kernel, "circular" if wraps else "valid", len(sizes))
    return Grid(blur, _margins(extra), wraps)


def varying_grid(given: VaryingBlur, named: str, ndim: int, may_wait: bool) -> tuple[Tensor, Grid]:
    """Its kernels as if they were those of channels, over which the weight averages."""
    if ndim != 2:
        raise ValueError(f"VaryingBlur is for 2-D images, but the model has ndim={ndim}")
    boundary = "valid" if named == "unknown" else named
    if given.boundary not in ("reflect", boundary):
        raise ValueError(
            f"the VaryingBlur has the boundary {given.boundary!r}, but Deconvolve uses its "
            f"own, {named!r}; name the boundary there"
        )
    kernels = as_kernel(given.kernels, "kernels", 2, may_wait)
    extra = [(k - 1) * (boundary == "valid") for k in kernels.shape[2:]]
    return kernels.flatten(0, 1), Grid(VaryingBlur(kernels, boundary), _margins(extra))


def _margins(extra: list[int]) -> list[int]:
    """From the growth along each axis."""
    return [width for more in reversed(extra) for width in (more // 2, (more + 1) // 2)]
