"""What a picture says of a kernel, and the one score that is made of it.

A spectrum holds the kernel's zeros, but not its phase, and a scene may feign them. So the score
also asks whether each place agrees, and whether the edges get sharper than with the kernel turned
round. `examples/fit_blind.py` fits it to the dB that kernels gain on drawn photographs.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2

from torchpd.models.estimation import rules, shipped
from torchpd.models.images import filters
from torchpd.models.images.inputs import Image
from torchpd.models.images.tone import SRGB
from torchpd.models.kernels.blind import families, local, support
from torchpd.models.kernels.blind.cartoon import GRADIENT
from torchpd.models.kernels.blind.picture import prepared
from torchpd.models.kernels.blind.spectrum import Spectrum, passed, spectra_of, transfer
from torchpd.models.kernels.shapes import zoomed_kernel

# A kernel with more spread is judged on the picture at half its size, if that keeps so many pixels
# a side. Its fine ripples are never quite right, and the picture has only noise there.
_MOST_SPREAD, _LEAST_SIDE = 8, 100
# Leads count by their logarithm above this size.
_SMALL_LEAD = 0.1
# No kernel that gained in the fit had a best lead this far below zero.
_REFUTED = 0.3
# Pixels this near to the frame or to a fault do not count.
_RIM = 6
_TINY = 1e-12


class Ratios(NamedTuple):
    """What the score knows of a kernel and its picture. Most are logarithms."""

    #: The spectrum's lead over no blur: at the best and the worst scale, and on average.
    lead: float
    least_lead: float
    mean_lead: float
    #: The slope of the scene's spectrum with the kernel and without. A usual scene's is zero.
    slope: float
    sharp_slope: float
    #: As in `Places.summary`.
    local_lead: float
    vote: float
    agreeing: float
    refuting: float
    #: What Wiener's filter does to the total variation, and to the sparseness of the edges.
    growth: float
    sharpening: float
    #: The same sparseness, over that with the kernel turned round.
    phase: float
    spread: float
    #: One if each tap was fitted to this picture.
    is_free: float
    #: Of the picture alone: two measures of its edges' sparseness, and its seeming Gaussian blur.
    sparseness: float
    local_sparseness: float
    softness: float
    noise: float
    size: float
    #: One for the streak of a lamp as it stands, which explains at least itself.
    is_lamp: float = 0.0


class Evidence:
    """Of one sample. Its spectrum counts in values or in sRGB's light, whichever suits a kernel."""

    def __init__(self, image: Image) -> None:
        self.picture = prepared(image)
        self.in_light = None
        if SRGB.suits(image.pixels):
            self.in_light = prepared(SRGB.in_light(image))._replace(is_valid=self.picture.is_valid)
        self.spectra = spectra_of(self.picture)
        self._of_light = spectra_of(self.in_light) if self.in_light else self.spectra
        self.leads, self._halved = functools.cache(self._leads), functools.cache(self._halve)
        self._image = image

    @functools.cached_property
    def _places(self) -> local.Places:
        canvas = self.picture.canvas(tuple(self.picture.f.shape[2:]), 2 * _RIM + 1)
        return local.Places(canvas, self.picture.noise, 1)

    def _halve(self, in_light: bool) -> Evidence:
        f, known = self._image.pixels, self._image.known
        f = SRGB.values(F.avg_pool2d(SRGB.light(f), 2)) if in_light else F.avg_pool2d(f, 2)
        known = None if known is None else F.avg_pool2d(known.to(f.dtype), 2) == 1
        return Evidence(Image(f, known=known))

    def suits_light(self, kernel: Tensor) -> bool:
        """Whether a kernel leads by more in light than in values."""
        return bool(self.leads(kernel).mean(1).diff() > 0)

    @functools.cached_property
    def softness(self) -> float:
        return families.softness(self.spectra)

    def _leads(self, kernel: Tensor) -> Tensor:
        """Return the spectrum's leads at each scale, in a row for values and one for light."""
        shares = [passed(kernel[0].float(), x.side, x.scale) for x in self.spectra]
        rows = (map(Spectrum.leads, own, shares) for own in (self.spectra, self._of_light))
        return torch.stack([torch.cat(list(row)) for row in rows])

    def ratios(self, kernel: Tensor, is_free: bool) -> Ratios:
        """Weigh a kernel `(1, 1, n, n)` that is on the CPU."""
        in_light, is_large = (
            self.suits_light(kernel),
            min(self.picture.f.shape[2:]) >= 2 * _LEAST_SIDE,
        )
        if is_large and support.spread(kernel) > _MOST_SPREAD:
            return self._halved(in_light).ratios(zoomed_kernel(kernel, [0.5, 0.5]), is_free)
        leads = (self.leads(kernel).clamp(min=-3 * _SMALL_LEAD) / _SMALL_LEAD).asinh()
        leads, spectrum, places = leads[int(in_light)], self.spectra[0], self._places
        found = torch.cat([places.summary(kernel), _edges(places, kernel).flatten()]).tolist()
        lead, vote, agreeing, refuting, *edges = found
        (variation, size, before), (grown, _, after), (*_, turned) = (edges[k::3] for k in range(3))
        return Ratios(
            lead=float(leads.max()),
            least_lead=float(leads.min()),
            mean_lead=float(leads.mean()),
            slope=spectrum.slope(passed(kernel[0].float(), spectrum.side)),
            sharp_slope=spectrum.slope(torch.ones_like(spectrum.power)[None]),
            local_lead=lead,
            vote=vote,
            agreeing=agreeing,
            refuting=math.log(refuting + 0.01),
            growth=grown - variation,
            sharpening=after - before,
            phase=after - turned,
            spread=math.log(support.spread(kernel) + 0.3),
            is_free=float(is_free),
            sparseness=variation - size,
            local_sparseness=before,
            softness=math.log(self.softness),
            noise=math.log(self.picture.noise + 0.002),
            size=math.log(self.spectra[0].pixels + 100),
        )


def with_rivals(ratios: Sequence[Sequence[float]]) -> Tensor:
    """Return a row for each of a picture's candidates: its ratios, and how it stands among all."""
    rows = torch.tensor(ratios, dtype=torch.float32, device="cpu")
    own = dict(zip(Ratios._fields, rows.T, strict=True))
    leads = torch.stack([own[name] for name in ("mean_lead", "local_lead", "vote")], 1)
    # The kernels that lead tell how large the blur is.
    excess = own["spread"] - (3 * own["lead"]).softmax(0) @ own["spread"]
    return torch.cat([rows, leads - leads.amax(0), torch.stack([excess, excess.abs()], 1)], 1)


def scores(ratios: list[Ratios]) -> Tensor:
    """Return the score of each of a picture's candidates. That of no blur is zero."""
    arrays = shipped.arrays("blind.npz", rows := with_rivals(ratios))
    found = rules.logarithm(arrays["gain"], rows.clamp(*arrays["range"]))
    # The best of bad rivals is still bad, if the spectrum is against it at every scale.
    return found.where(rows[:, 0] > -_REFUTED, -math.inf)


def is_blurred(ratios: list[Ratios]) -> bool:
    """Judge a picture by the mean over its candidates, of which none has to be right."""
    arrays = shipped.arrays("blind.npz", rows := with_rivals(ratios))
    mean = rows.mean(0, True).clamp(*arrays["range"])[:, : len(Ratios._fields)]
    return bool(rules.logarithm(arrays["blurred"], mean) > 0)


def _edges(places: local.Places, kernel: Tensor) -> Tensor:
    """Return the mean size of the slopes, their root mean square, and how evenly they are spread.

    Each is a row of logarithms, for Wiener's filter of no blur, the kernel, and it turned round.
    """
    canvas = places.canvas
    seen = -filters.dilated(-F.pad(canvas.is_seen.to(canvas.f), (_RIM, 0, _RIM, 0)), 2 * _RIM + 1)
    seen = seen[..., _RIM:, _RIM:] + _TINY

    def mean(x: Tensor, weights: Tensor = seen) -> Tensor:
        return (x * weights).sum((1, 2, 3), True) / weights.sum((1, 2, 3), True)

    own = transfer(kernel.to(canvas.f), canvas.grid, 1)
    blurs = torch.cat([torch.ones_like(own), own, own.conj()])
    power, scene = blurs.abs().square(), mean(canvas.gradient.square().sum(2)) + _TINY
    damping = 2 * places.noise**2 / scene * power.mean((2, 3), True).sqrt() + 2e-3
    sharp = irfft2(
        canvas.transform * blurs.conj() / (power + damping * canvas.laplacian), canvas.grid
    )
    squares = GRADIENT(sharp).square().sum(2) + _TINY
    usual, nearby = mean(squares), filters.smooth(squares, 3.0)
    evenness = mean(
        (squares / (nearby + 0.1 * usual) + 0.02).log(), seen * nearby / (nearby + usual)
    )
    return torch.stack([mean(squares.sqrt()).log(), usual.log() / 2, evenness / 2])
