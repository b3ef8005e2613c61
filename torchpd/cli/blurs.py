"""The kernels that the flags of `deconvolve` ask for."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from torchpd.cli import optics
from torchpd.cli.notes import inform
from torchpd.io.files import check_size, tell
from torchpd.io.header import UNNAMED, Header
from torchpd.io.kernels import read_kernel, voxel_of_kernel
from torchpd.models.kernels import measured
from torchpd.models.kernels.given import has_origin_in_corner
from torchpd.models.kernels.shapes import disc_kernel, gaussian_kernel, streak_kernel, zoomed_kernel

# A smaller difference of voxel sizes is rounding.
_SAME_VOXEL = 0.01
# A Gaussian is cut off at so many deviations.
_REACH = 4


class Blurs:
    """Files are read and mended once, for all inputs."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments, self._is_deep = arguments, len(arguments.gaussian or ()) == 3
        #: Of each kernel from a file, that file and the voxel size that it states.
        self._origins: list[tuple[Path, Mapping[str, float]]] = []
        #: `(D, H, W)`: one for all channels, or one for each.
        self._kernels = [kernel for path in arguments.kernel or () for kernel in self._read(path)]
        if arguments.defocus is not None:
            self._check([2 * arguments.defocus + 1] * 2)
            self._kernels = [disc_kernel(arguments.defocus, torch.float64)[None].numpy()]
        if arguments.motion is not None:
            length, angle = arguments.motion
            self._check([length + 1] * 2)
            self._kernels = [streak_kernel(length, angle, torch.float64)[None].numpy()]
        if not arguments.kernel and (arguments.raw_kernel or arguments.centre_kernel):
            raise ValueError("--raw-kernel and --centre-kernel need --kernel")
        self.is_given = bool(self._kernels or arguments.gaussian)
        if self.is_given and any(getattr(arguments, name) is not None for name in optics.FLAGS):
            raise ValueError("give either a blur or the optics that make one, not both")

    def has_optics(self, image: Header) -> bool:
        return not self.is_given and optics.is_asked_for(self._arguments, image)

    def is_blind(self, image: Header) -> bool:
        return not (self.is_given or self.has_optics(image))

    def needs_depth(self, image: Header) -> bool:
        if self.has_optics(image):
            return image.length("Z") > 1 or any(image.length(axis) > 1 for axis in UNNAMED)
        return self._is_deep or any(len(kernel) > 1 for kernel in self._per_channel(image))

    def for_channels(self, image: Header, planes: int) -> list[np.ndarray]:
        """For each index along `C`, a kernel as `Deconvolve` takes it for so many planes."""
        kernels, channels, ndim = self._per_channel(image), image.length("C"), 2 + (planes > 1)
        if self.has_optics(image):
            kernels = optics.psfs(self._arguments, image, planes)
        elif self._origins:
            origins = self._origins * (len(kernels) // len(self._origins))
            kernels = [self._resampled(k, *x, image) for k, x in zip(kernels, origins, strict=True)]
        if sigmas := self._arguments.gaussian:
            sigmas = [0.0, *sigmas] if len(sigmas) == 2 else sigmas
            sigmas = [sigmas[0] * (ndim == 3), *sigmas * 2] if len(sigmas) == 1 else sigmas
            self._check([2 * _REACH * sigma + 1 for sigma in sigmas])
            kernels = [gaussian_kernel(sigmas, _REACH, torch.float64).numpy()]
        kernels = [kernel if ndim == 3 else kernel[0] for kernel in kernels]
        if len(kernels) == 1:
            return kernels * channels
        if len(kernels) == channels:
            return kernels
        if len(kernels) == image.colours and channels == 1:
            return [stacked(kernels)]
        if len(kernels) == 3 and len(self._arguments.kernel) == channels == image.colours == 1:
            tell("the image has one channel, so it gets the mean of the kernel's three")
            return [stacked(kernels).mean(0)]
        wanted = channels if channels > 1 else image.colours
        raise ValueError(f"there are kernels for {len(kernels)} channels, but it has {wanted}")

    def _per_channel(self, image: Header) -> list[np.ndarray]:
        """For an image that has only channels, the planes of one kernel are theirs."""
        is_flat = image.pages == image.length("C") and not self._arguments.volume
        count, planes = max(image.length("C"), image.colours), self._kernels[:1]
        is_one_each = len(self._kernels) == 1 and len(planes[0]) == count > 1
        if is_flat and is_one_each and (planes[0].sum((1, 2)) > 0).all():
            return [plane[None] / plane.sum() for plane in planes[0]]
        return self._kernels

    def _resampled(
        self, kernel: np.ndarray, path: Path, voxel: Mapping[str, float], image: Header
    ) -> np.ndarray:
        stated = {k: (voxel[k], x) for k, x in image.micrometres.items() if k in voxel}
        axes = [k for k, n in zip("ZYX", kernel.shape, strict=True) if n > 1 and k in stated]
        others = {
            k: stated[k] for k in axes if abs(math.log(stated[k][0] / stated[k][1])) > _SAME_VOXEL
        }
        if not others:
            return kernel
        changes = ", ".join(f"{a:.3g} to {b:.3g} µm in {k.lower()}" for k, (a, b) in others.items())
        if self._arguments.raw_kernel:
            tell(f"{path} has another voxel size; without --raw-kernel it would go from {changes}")
            return kernel
        inform(f"{path} is resampled from {changes}; --raw-kernel keeps it")
        zooms = [others[k][0] / others[k][1] if k in others else 1 for k in "ZYX"]
        self._check([zoom * n for zoom, n in zip(zooms, kernel.shape, strict=True)])
        return zoomed_kernel(torch.from_numpy(kernel), zooms).numpy()

    def _check(self, sizes: list[float]) -> None:
        taps = math.prod(math.ceil(min(n, sys.maxsize)) for n in sizes)
        check_size(taps, self._arguments.max_pixels, "taps of the kernel")

    def _read(self, path: Path) -> list[np.ndarray]:
        found = read_kernel(path, self._arguments.max_pixels)
        kernels = list(found[(None,) * (4 - found.ndim)])
        self._origins += [(path, voxel_of_kernel(path, self._arguments.max_pixels))] * len(kernels)
        if self._arguments.raw_kernel:
            return list(map(_kept_in_place, kernels))
        names = [
            f"{path}, channel {k + 1}" if len(kernels) > 1 else path for k in range(len(kernels))
        ]
        return [self._mended(kernel, name) for kernel, name in zip(kernels, names, strict=True)]

    def _mended(self, kernel: np.ndarray, name: Path | str) -> np.ndarray:
        if has_origin_in_corner(torch.from_numpy(kernel), 3):
            inform(f"{name} has its origin in the corner, and is centred; --raw-kernel keeps it")
            kernel = np.fft.fftshift(kernel)
        kernel, share = measured.without_background(kernel)
        if share:
            inform(f"{name}: removed a background of {share:.0%} of its sum; --raw-kernel keeps it")
        offsets = zip("zyx", measured.offset_of_peak(kernel), strict=True)
        shift = ", ".join(f"{k:+d} in {axis}" for axis, k in offsets if k)
        if not (shift and (self._arguments.centre_kernel or measured.is_spot(kernel))):
            return kernel
        inform(f"{name} has its peak at {shift}, and is centred; --raw-kernel keeps it")
        return measured.centred(kernel)


def _kept_in_place(kernel: np.ndarray) -> np.ndarray:
    """Add a rim of zeros if the models would take the kernel's origin to be in the corner."""
    if not has_origin_in_corner(torch.from_numpy(kernel), 3):
        return kernel
    return np.pad(kernel, [(int(n > 1),) * 2 for n in kernel.shape])


def stacked(kernels: list[np.ndarray]) -> np.ndarray:
    """In one size, with their centres in one place."""
    shape = np.max([kernel.shape for kernel in kernels], 0)
    stack = np.zeros((len(kernels), *shape))
    for target, kernel in zip(stack, kernels, strict=True):
        starts = shape // 2 - np.array(kernel.shape) // 2
        target[tuple(map(slice, starts, starts + kernel.shape))] = kernel
    return stack
