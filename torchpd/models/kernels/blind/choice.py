"""The candidates for a photograph's blur, and the choice among them."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.models.images import filters
from torchpd.models.images.inputs import Image
from torchpd.models.images.tone import SRGB
from torchpd.models.kernels.blind import families, lamps, rims, search, support
from torchpd.models.kernels.blind.evidence import Evidence, Ratios, is_blurred, scores
from torchpd.models.kernels.blind.picture import LEAST_SIDE
from torchpd.models.kernels.shapes import gaussian_kernel

# The variance of the blur that a sharp photograph has.
_USUAL_BLUR = 0.3
# In pixels. A kernel with less spread is as good as none.
_LEAST_SPREAD = 0.9
# These only save time. Above the first lead, no second search is needed. Below the other, no
# revision would make a kernel win.
_CLEAR, _HOPELESS = 0.5, 0.02


class Candidate(NamedTuple):
    name: str
    #: `(1, 1, n, n)`, on the CPU.
    kernel: Tensor
    ratios: Ratios


class Verdict(NamedTuple):
    #: None if no candidate is better than no blur.
    kernel: Tensor | None
    is_blurred: bool


def verdict(image: Image, size: int | None) -> Verdict:
    """Choose the kernel of one sample. `size` bounds its side."""
    if not (found := candidates(rims.inside(image, rims.border(image)), size)):
        return Verdict(None, False)
    ratios = [candidate.ratios for candidate in found]
    score, best = scores(ratios).max(0)
    if score > 0:
        return Verdict(found[best].kernel.to(image.pixels), True)
    return Verdict(None, is_blurred(ratios))


@torch.no_grad()
def candidates(image: Image, size: int | None = None) -> list[Candidate]:
    """Return the kernels that may have blurred one sample, each with its evidence."""
    if min(sizes := tuple(image.pixels.shape[2:])) < LEAST_SIDE:
        raise ValueError(f"finding a blur needs {LEAST_SIDE} pixels a side, but there are {sizes}")
    evidence = Evidence(image := rims.without_sharp_rim(image))
    picture, widest = evidence.picture, min(size or math.inf, min(sizes) // 3 + 1)
    if not picture.f.min() < picture.f.max():
        return []

    def lead(kernel: Tensor) -> float:
        return float(evidence.leads(kernel).mean(1).max())

    def revised(kernel: Tensor, levels: int, is_page: bool = False) -> Tensor:
        own = evidence.in_light if evidence.in_light and evidence.suits_light(kernel) else picture
        return search.revised(own, kernel, size, levels, is_page)

    deviation = math.sqrt(max(evidence.softness**2 - _USUAL_BLUR, 0))
    shapes = {
        "disc": families.disc(evidence.spectra, widest),
        "streak": families.streak(evidence.spectra, widest),
        "Gaussian": gaussian_kernel(deviation, 3)[None, None].cpu(),
    }
    free: dict[str, Tensor] = {}
    light = SRGB.light(image.pixels) if evidence.in_light else image.pixels
    if streaks := lamps.streaks(filters.grey(light.detach())):
        shapes["lamp"] = max(streaks, key=lead)
        if lead(shapes["lamp"]) > _HOPELESS:
            free["revised lamp"] = revised(shapes["lamp"], 1)
    for name, start in (starts := search.starts(picture)).items():
        free[name] = search.searched(picture, start, size)
        if max(map(lead, (shapes | free).values())) > _CLEAR:
            break
    name, best = max((free | {"streak": shapes["streak"]}).items(), key=lambda x: lead(x[1]))
    if max(_HOPELESS, lead(shapes["disc"]) / 2) < lead(best) < 2 * _CLEAR:
        free["revision"] = revised(best, 3, starts.get(name, search.PLAIN).is_page)
        is_page = any(start.is_page for start in starts.values())
        # A search may bend the wrong end of a shake, and stay there. A streak has no bend yet.
        free["revised streak"] = revised(revised(shapes["streak"], 2, is_page), 2, is_page)
        if is_page:
            # Letters come apart slowly, and each revision finds more of them.
            free["revised page"] = revised(revised(free["revision"], 3, True), 2, True)
    return [
        Candidate(
            name, kernel, evidence.ratios(kernel, name in free)._replace(is_lamp=name == "lamp")
        )
        for name, kernel in (shapes | free).items()
        if support.spread(kernel) > _LEAST_SPREAD and kernel.shape[-1] <= widest
    ]
