"""The search for a kernel, from coarse to fine. On each level, cartoon and kernel take turns.

`benchmarks/photographs.py --fit blind` varies the constants of this package.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torchpd._progress import counted
from torchpd.models.images import filters
from torchpd.models.kernels.blind import support
from torchpd.models.kernels.blind.fit import fitted
from torchpd.models.kernels.blind.picture import Picture
from torchpd.models.kernels.shapes import gaussian_kernel, zoomed_kernel

_ZOOM, _COARSEST_SIDE, _MOST_LEVELS, _TURNS = math.sqrt(2), 38, 11, 5
# On each level the kernel may grow by so many taps on every side, and by twice that in a revision.
_MARGIN = 2
# The price of a step on the coarsest and the finest level, and what the noise's variance adds.
_FIRST_WEIGHT, _LAST_WEIGHT, _NOISE_WEIGHT = 7e-3, 6e-4, 1.5
# Cho and Lee (2009) take this many edges, times the kernel's side and the picture's. The finest
# level, whose start is good, takes more.
_FIRST_EDGES, _LAST_EDGES = 2, 6
# On the coarsest level, a page or a field of stars keeps less than this share of its contrast.
_FADED = 0.8


class Start(NamedTuple):
    """How a search begins. Each way fails on other pictures."""

    #: That of the first kernel, in the pixels of the coarsest level.
    deviation: float
    #: The factor on the first price of a step. More of it also takes fewer edges.
    caution: float
    #: Whether it takes the picture for ink on paper, and the coarsest levels that it leaves out.
    is_page: bool = False
    skipped: int = 0


_USUAL = {"narrow": Start(0.55, 2.2), "wide": Start(1.1, 1.5)}
# Lines of print look like a blur on the levels where their letters have merged.
_FOR_PAGES = {
    "small print": Start(0.55, 1, True, 2),
    "narrow": _USUAL["narrow"],
    "large print": Start(0.55, 1, True),
}
PLAIN = Start(0.55, 1)


def starts(picture: Picture) -> dict[str, Start]:
    """Return the ways to search this picture, the likeliest first."""
    coarsest = filters.shrink(picture.f, _shape(picture, _depth(picture)))
    return _FOR_PAGES if coarsest.std() < _FADED * picture.f.std() else _USUAL


def searched(picture: Picture, start: Start, size: int | None = None) -> Tensor:
    """Return a kernel `(1, 1, n, n)` on the CPU. `size` bounds its side."""
    kernel = gaussian_kernel(start.deviation, 2, picture.f.dtype)[None, None].cpu()
    return _descended(
        picture, kernel, max(_depth(picture) - start.skipped, 0), _MARGIN, size, start
    )


def revised(
    picture: Picture, kernel: Tensor, size: int | None, levels: int, is_page: bool
) -> Tensor:
    """Take a kernel through the last levels again, where it may regain what it had lost."""
    first = min(levels - 1, _depth(picture))
    kernel = zoomed_kernel(kernel.to(picture.f.dtype), [_ZOOM**-first] * 2)
    return _descended(picture, kernel, first, 2 * _MARGIN, size, PLAIN._replace(is_page=is_page))


def _depth(picture: Picture) -> int:
    shrinking = max(min(picture.f.shape[2:]) / _COARSEST_SIDE, 1)
    return min(int(math.log(shrinking, _ZOOM)), _MOST_LEVELS - 1)


def _shape(picture: Picture, level: int) -> tuple[int, ...]:
    return tuple(round(n / _ZOOM**level) for n in picture.f.shape[2:])


def _descended(
    picture: Picture, kernel: Tensor, first: int, margin: int, size: int | None, start: Start
) -> Tensor:
    paper = picture.paper() if start.is_page else None
    for level in counted(range(first, -1, -1), "level"):
        scale, shape = _ZOOM**-level, _shape(picture, level)
        most = math.ceil(min(min(shape) // 3, scale * (size - 1) if size else math.inf)) | 1
        kernel = support.pruned(kernel if level == first else zoomed_kernel(kernel, [_ZOOM] * 2))
        window = min(support.extent(kernel) + 2 * margin, most)
        canvas, noise = picture.canvas(shape, window), scale * picture.noise
        early = level / max(_depth(picture), 1)
        weight = _LAST_WEIGHT * (start.caution * _FIRST_WEIGHT / _LAST_WEIGHT) ** early
        edges = _LAST_EDGES * (_FIRST_EDGES / _LAST_EDGES / math.sqrt(start.caution)) ** early
        edges *= max(window - 2 * margin, 5) * math.sqrt(canvas.pixels)
        for turn in range(_TURNS):
            kernel = support.resized(kernel, window)
            spectrum = canvas.spectrum(kernel)
            # With each turn, fainter edges join in.
            u = canvas.cartoon(spectrum, weight / 1.1**turn + _NOISE_WEIGHT * noise**2, paper)
            count = max(int(min(edges * 1.05**turn, canvas.pixels / 2)), 1)
            kernel = fitted(canvas, u, kernel, spectrum, count, noise)
            kernel = support.centred(support.pruned(kernel))
    return support.resized(kernel, min(support.extent(kernel), most))
