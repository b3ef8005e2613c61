"""The disc, the streak and the Gaussian that suit a picture's spectra best."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpd.models.kernels.blind import support
from torchpd.models.kernels.blind.spectrum import Spectrum, passed
from torchpd.models.kernels.shapes import disc_kernel, gaussian_kernel, streak_kernel

#: A size in pixels, and for a streak its angle.
Shape = tuple[float, ...]
Family = Callable[..., Tensor]

# In the pixels of one scale. The next scale goes on from there. A step moves the kernel's rim by
# at most half a pixel, and a streak's end by one and a half.
_RADII = [(1.3 * 1.07**k,) for k in range(26)]
_LINES = [
    (length, 180 * k / (2 * round(0.7 * length)))
    for length in (3.0, 4.0, 5.0, 6.5, 8.0, 9.5, 11.0, 13.0, 15.0)
    for k in range(2 * round(0.7 * length))
]
_DEVIATIONS = [0.3 * 1.08**k for k in range(32)]
_LEAST_BANDWIDTH = 0.15


def disc(spectra: list[Spectrum], widest: float) -> Tensor:
    """Return the best defocus whose diameter is below `widest`."""
    return _best(disc_kernel, _RADII, spectra, widest / 2)


def streak(spectra: list[Spectrum], widest: float) -> Tensor:
    """Return the best straight motion that is shorter than `widest`."""
    return _best(streak_kernel, _LINES, spectra, widest)


def softness(spectra: list[Spectrum]) -> float:
    """Return the deviation of the Gaussian under which the scene's spectrum is a power law."""
    # A scale that holds little but noise says nothing.
    spectrum = next((x for x in spectra if x.sharp.bandwidth > _LEAST_BANDWIDTH), spectra[-1])
    bank = _bank(gaussian_kernel, tuple((x,) for x in _DEVIATIONS), spectrum.side)
    return spectrum.scale * _DEVIATIONS[int(spectrum.fit(bank, is_power_law=True).misfit.argmin())]


@functools.cache
@torch.inference_mode(False)
def _bank(family: Family, shapes: tuple[Shape, ...], side: int) -> Tensor:
    return passed(_kernels(family, shapes), side)


def _kernels(family: Family, shapes: Sequence[Shape]) -> Tensor:
    return support.stacked([family(*shape, dtype=torch.float32).cpu() for shape in shapes])


def _best(family: Family, shapes: Sequence[Shape], spectra: list[Spectrum], most: float) -> Tensor:
    leads = torch.stack([x.leads(_bank(family, tuple(shapes), x.side)) for x in spectra])
    sizes = leads.new_tensor([[x.scale * shape[0] for shape in shapes] for x in spectra])
    place, index = divmod(int(leads.where(sizes < most, -math.inf).argmax()), len(shapes))
    size, *angle = shapes[index]
    best, steps = (size * spectra[place].scale, *angle), [0.07, *[64 / size for _ in angle]]
    steps[0] *= 1 + len(angle)
    # The finer scales see more zeros, and so place the kernel more exactly.
    for _ in range(3):
        steps = [step / 2.2 for step in steps]
        moves = itertools.product(*[(0, -step, step) for step in steps])
        near = [(best[0] * math.exp(a), *(x + best[1] for x in b)) for a, *b in moves]
        kernels = _kernels(family, near)
        found = sum(x.leads(passed(kernels, x.side, x.scale)) for x in spectra[: place + 1][-2:])
        best = near[int(torch.as_tensor(found).argmax())]
    return _kernels(family, [best])[None]
