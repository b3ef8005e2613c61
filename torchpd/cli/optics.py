"""A PSF from an objective's numbers, as the flags or the file state them."""

from __future__ import annotations

import math
from argparse import Namespace

import numpy as np

from torchpd.cli.notes import inform
from torchpd.io.files import check_size
from torchpd.io.header import Header
from torchpd.models import microscope_psf

FLAGS = ("na", "wavelength", "immersion", "sample", "sample_depth", "pinhole", "excitation")
# In Airy radii, beside the cone of a defocused point. Its rings hold 2% of the light beyond that.
_WINGS = 8
# A confocal PSF is dark beyond this many of its own axial lengths.
_CONFOCAL_LENGTHS = 3


def is_asked_for(arguments: Namespace, image: Header) -> bool:
    return bool(_of_flags(arguments) or image.microscope) or any(
        "na" in stated for stated in image.optics
    )


def psfs(arguments: Namespace, image: Header, planes: int) -> list[np.ndarray]:
    """`(D, H, W)` for each channel, for a stack that is solved so many planes at a time."""
    if image.microscope and not (arguments.na or arguments.pinhole):
        raise ValueError(
            f"its microscope is {image.microscope}, whose PSF is not modelled. Give --kernel with "
            "a measured one, or --gaussian Z,Y,X; --pinhole takes it for confocal, and --na for "
            "widefield"
        )
    axes, channels = "ZYX"[planes == 1 :], max(image.length("C"), image.colours)
    sizes = (arguments.spacing or [image.micrometres.get(axis) for axis in axes])[-len(axes) :]
    if len(sizes) < len(axes) or not all(sizes):
        raise ValueError("a PSF needs the voxel's size in micrometres; give --spacing Z,Y,X")
    found = []
    for channel in range(channels):
        optics = dict(image.optics[channel]) if channel < len(image.optics) else {}
        for name, values in _of_flags(arguments).items():
            if len(values) not in (1, channels):
                raise ValueError(f"--{name} has {len(values)} values for {channels} channels")
            optics[name] = values[channel % len(values)]
        if missing := [f"--{k}" for k in ("na", "wavelength", "immersion") if k not in optics]:
            raise ValueError(
                f"the file does not state all of its optics; give {', '.join(missing)}"
            )
        optics["depth"] = optics.pop("sample_depth", 0.0)
        shape = _shape(optics, sizes, (planes, *image.size))
        check_size(math.prod(shape), arguments.max_pixels, "taps of the PSF")
        found.append(microscope_psf(shape[-len(axes) :], sizes, **optics).numpy().reshape(shape))
        kind = "confocal" if "pinhole" in optics else "widefield"
        inform(
            f"uses a {kind} PSF for NA {optics['na']:g}, {1000 * optics['wavelength']:.0f} nm and "
            f"an immersion of index {optics['immersion']:g}"
        )
    return found


def _of_flags(arguments: Namespace) -> dict[str, list[float]]:
    given = {name: getattr(arguments, name) for name in FLAGS}
    return {k: x if isinstance(x, list) else [x] for k, x in given.items() if x is not None}


def _shape(optics: dict[str, float], sizes: list[float], stack: tuple[int, ...]) -> list[int]:
    """It holds the cone of light that reaches the stack, but is no larger than that."""
    na, index, wavelength = optics["na"], optics["immersion"], optics["wavelength"]
    along = math.sqrt(max(index**2 - na**2, 1e-2))
    height = stack[0] // 2 * sizes[0]
    if "pinhole" in optics:
        height = min(
            height, _CONFOCAL_LENGTHS * max(optics["pinhole"], 1) * wavelength / (index - along)
        )
    radius = _WINGS * 0.61 * wavelength / na + height * min(
        na / along, 1 + ("pinhole" not in optics)
    )
    reaches = [height / sizes[0], radius / sizes[-2], radius / sizes[-1]]
    return [min(2 * round(reach) + 1, (n - 1) | 1) for reach, n in zip(reaches, stack, strict=True)]
