"""The point spread function of a fluorescence microscope, from its optics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import safe_sqrt

Number = float | Tensor

# The finest fringes have a period of `wavelength / 2 na`. It gets so many samples in the table of
# radii, and at least so many across a pixel.
_RADII, _SUBPIXELS = 16, 4
# No light has a wavelength of this many micrometres, but it has of nanometres.
_LONGEST = 20


@full_precision()
def microscope_psf(
    shape: Sequence[int],
    spacing: Sequence[Number] | Tensor,
    na: Number,
    wavelength: Number,
    immersion: Number = 1.515,
    sample: Number | None = None,
    depth: Number = 0.0,
    pinhole: Number | None = None,
    excitation: Number | None = None,
) -> Tensor:
    """Return a microscope's point spread function, as a kernel that sums to one.

    It is the scalar model of Gibson and Lanni (1992), averaged over each pixel. Any of the numbers
    may be a tensor, and gets its gradient.

    Args:
        shape: `(Z, Y, X)`, or `(Y, X)` for the focal plane. `Z` grows with the depth.
        spacing: The size of a voxel along those axes, in micrometres.
        na: The numerical aperture of the objective.
        wavelength: That of the emitted light, in micrometres.
        immersion: The refractive index of the immersion.
        sample: That of the sample, by default the same. A difference gives spherical aberration.
        depth: How far the source lies below the cover glass, in micrometres.
        pinhole: Its size in Airy units, for a confocal microscope. None is widefield.
        excitation: The wavelength that excites the dye, by default the emitted one.

    Examples:
        >>> psf = microscope_psf((9, 15, 15), (0.25, 0.1, 0.1), na=1.4, wavelength=0.52)
        >>> bool(psf[4, 7, 7] == psf.max())
        True
    """
    if len(shape) not in (2, 3) or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise ValueError(f"shape must be (Z, Y, X) or (Y, X), not {shape}")
    if len(spacing) != len(shape):
        raise ValueError(f"spacing must have {len(shape)} sizes, as shape has, not {len(spacing)}")
    given = {"na": na, "wavelength": wavelength, "immersion": immersion, "depth": depth}
    given |= {"sample": immersion if sample is None else sample}
    given |= {"excitation": wavelength if excitation is None else excitation}
    given |= {"pinhole": 1.0 if pinhole is None else pinhole}
    given |= {f"spacing[{k}]": size for k, size in enumerate(spacing)}
    tensors = [x for x in given.values() if isinstance(x, Tensor) and x.is_floating_point()]
    # Phases reach hundreds of radians, and Apple's GPUs have neither float64 nor Bessel functions.
    optics = {name: _checked(name, x) for name, x in given.items()}
    if optics["na"] >= optics["immersion"]:
        raise ValueError(f"na must be below the immersion's index, {immersion}, but is {na}")

    sizes = [optics[f"spacing[{k}]"] for k in range(len(shape))]
    planes = _centred(shape[0]) * sizes[0] if len(shape) == 3 else _centred(1)
    period = optics["wavelength"].minimum(optics["excitation"]).item() / (2 * optics["na"].item())
    split = [math.ceil(_SUBPIXELS * size.item() / period) | 1 for size in sizes[-2:]]
    # A pinhole reaches past the window, so that gets a margin.
    hole = optics["pinhole"] * 0.61 * optics["wavelength"] / optics["na"]
    margins = [0 if pinhole is None else math.ceil(hole.item() / x.item()) + 1 for x in sizes[-2:]]
    down, across = (
        (_centred(n + 2 * margin)[:, None] + _centred(k) / k).flatten() * size
        for n, margin, k, size in zip(shape[-2:], margins, split, sizes[-2:], strict=True)
    )
    # The table does not move with the optics, or their gradients would miss that.
    radii, step = (
        safe_sqrt(down[:, None] ** 2 + across**2),
        2 ** math.floor(math.log2(period / _RADII)),
    )
    table = torch.arange(math.ceil(radii.max().item() / step) + 2).double() * step
    index = (radii.detach() / step).long()

    def image(profile: Tensor) -> Tensor:
        return profile[index].lerp(profile[index + 1], radii / step - index)

    images = map(image, _profiles(optics, optics["wavelength"], planes, table))
    if pinhole is not None:
        edge = torch.maximum(*(size / k for size, k in zip(sizes[-2:], split, strict=True)))
        disc = ((hole - radii) / edge + 0.5).clamp(0, 1)
        origin = [
            -(k * ((n + 2 * m) // 2) + k // 2)
            for n, m, k in zip(shape[-2:], margins, split, strict=True)
        ]
        passed = torch.fft.rfft2(disc.roll(origin, (0, 1)))
        lit = map(image, _profiles(optics, optics["excitation"], planes, table))
        seen = (torch.fft.irfft2(torch.fft.rfft2(x) * passed, x.shape).relu() for x in images)
        images = map(torch.mul, lit, seen)
    psf = torch.cat([F.avg_pool2d(x[None], split) for x in images])
    psf = F.pad(psf, [-margins[1]] * 2 + [-margins[0]] * 2).reshape(tuple(shape))
    return (psf / psf.sum()).to(tensors[0] if tensors else torch.empty(()))


def _profiles(
    optics: dict[str, Tensor], wavelength: Tensor, planes: Tensor, radii: Tensor
) -> Tensor:
    """Return the intensity at each of the planes and radii."""
    # Steeper rays do not leave the sample.
    aperture, wavenumber = optics["na"].minimum(optics["sample"]), 2 * math.pi / wavelength
    reach = radii[-1] + 2 * (planes.abs().max() + optics["depth"])
    count = 2 ** math.ceil(math.log2(4 * (wavenumber * aperture * reach).item() + 128))
    rings = (torch.arange(count).double() + 0.5) / count
    in_oil, in_sample = (
        (optics[medium] ** 2 - (aperture * rings) ** 2).sqrt() for medium in ("immersion", "sample")
    )
    aberration, defocus = wavenumber * optics["depth"] * in_sample, wavenumber * in_oil
    phase = aberration - (planes[:, None] + _focus(aberration, defocus, rings)) * defocus
    bessel = _BesselJ0.apply(wavenumber * aperture * rings[:, None] * radii) * rings[:, None]
    return (phase.cos() @ bessel).square() + (phase.sin() @ bessel).square()


def _focus(aberration: Tensor, defocus: Tensor, rings: Tensor) -> Tensor:
    """Return where the axis is brightest. With that origin, the PSF does not shift the result."""
    # Each ring has a focus of its own, and the brightest place lies among them.
    places = (aberration.diff() / defocus.diff()).detach()
    z = places[:: len(rings) // 128 + 1, None]
    z = z[(torch.exp(1j * (aberration - z * defocus)) * rings).sum(1).abs().argmax()]
    for _ in range(3):
        waves = torch.exp(1j * (aberration - z * defocus)) * rings
        field, slope, bend = ((waves * (-1j * defocus) ** k).sum() for k in range(3))
        z = z - (field.conj() * slope).real / (slope.abs() ** 2 + (field.conj() * bend).real)
    return z


class _BesselJ0(torch.autograd.Function):
    """The Bessel function `J0`, with the derivative that torch's own lacks."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.special.bessel_j0(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return -gradient * torch.special.bessel_j1(ctx.saved_tensors[0])


def _checked(name: str, value: Number) -> Tensor:
    x = (
        value.cpu().double()
        if isinstance(value, Tensor)
        else torch.tensor(float(value), dtype=torch.float64)
    )
    if x.numel() != 1 or not (0 < x < math.inf or (name == "depth" and x == 0)):
        raise ValueError(f"{name} must be one positive number, not {value}")
    if name in ("wavelength", "excitation") and x > _LONGEST:
        raise ValueError(f"{name} is in micrometres, such as 0.52, but is {value}")
    return x.reshape(())


def _centred(count: int) -> Tensor:
    """Return the offsets of so many taps from the origin of `Blur`."""
    return torch.arange(count).double() - count // 2
