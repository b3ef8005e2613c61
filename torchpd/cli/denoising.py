"""The plan of `denoise`."""

from __future__ import annotations

import math
from pathlib import Path

from torch import Tensor

from torchpd import models
from torchpd.cli import options
from torchpd.cli.kinds import Kind
from torchpd.cli.notes import inform
from torchpd.cli.plans import Part, Plan, in_windows, parts_of, with_repeats
from torchpd.cli.setup import Setup
from torchpd.distributed import Slab
from torchpd.io.header import UNNAMED, Header
from torchpd.models.estimation import dim_stacks
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.estimation.flux import with_spots_light
from torchpd.models.estimation.light import is_light
from torchpd.models.images.inputs import as_image
from torchpd.models.images.survey import Survey

# A window of pages gives so many results, and sees so many more pages on each side. It is shortened
# to about so many values, or to this share of `--memory`.
_WINDOW, _MARGIN, _MOST_VALUES, _SHARE = 24, 4, 2**26, 1 / 100


def denoise(setup: Setup, images: list[Header], target: Path, kind: Kind) -> Plan:
    (image,), arguments = images, setup.arguments
    depth = options.depth_of(setup, image)
    parts, ndim = parts_of(image, depth), 2 if depth is None else 3
    spacing = options.spacing_of(setup, image, ndim)
    regularizer = options.regularizer_of(setup, kind, None, ndim == 2 and len(set(spacing)) == 1)
    is_open = ndim == 2 and regularizer is None and arguments.weight is None and not setup.solver
    windows = _windows(setup, image) if is_open and kind.joins_pages else None
    parts, keeps_flux = windows or parts, is_open and kind.may_be_counts
    keeps_flux &= arguments.fidelity not in ("l1", "huber")
    is_along_time = depth is not None and image.page_axes[depth] == "T"
    if arguments.weight is None and arguments.noise is None and not is_along_time:
        parts = with_repeats(image, parts)
    given = options.shared(setup, image, max(len(part.pages or ()) for part in parts))
    given |= {"fidelity": arguments.fidelity or "l2", "regularizer": regularizer}
    model = models.Denoise(ndim=ndim, spacing=spacing, **given)
    known_on = setup.known(image)

    def solve(images: list[Tensor], part: Part, slab: Slab | None = None) -> Tensor:
        mask, repeat = options.mask_of(known_on, part), images[1] if part.repeat else None
        own, axes, kept, survey = model, ndim, slice(None), part.survey or Survey()
        if part.kept:
            kept = part.kept
            if _is_dim(images[0]):
                inform(
                    "it is dim, so each page is denoised with its neighbours; see --regularizer tv"
                )
                own, axes, repeat = models.Denoise(ndim=3, **given), 3, None
            else:
                # Each page goes on its own, and the margins are not needed.
                cut = (None if x is None else x[kept] for x in (mask, repeat))
                (mask, repeat), images, kept = cut, [images[0][kept]], slice(None)
        f, mask, repeat = (options.as_volume(x, axes) for x in (images[0], mask, repeat))
        u = own(
            f,
            known := options.known_in(f, mask, slab),
            slab=slab,
            repeat=repeat,
            survey=part.survey,
        )
        if keeps_flux and axes == 2 and not slab:
            pixels = as_image(f, "f", known=known).pixels
            is_sparse = survey.once("light", lambda: is_light(pixels)).view(-1, 1, 1, 1)
            u = with_spots_light(u, f, known).where(is_sparse, u) if is_sparse.any() else u
        return options.as_pages(u)[kept]

    return Plan(image, parts, solve, takes_chunks=True)


def _windows(setup: Setup, image: Header) -> list[Part] | None:
    """Return overlapping runs along the depth, or else the time, if there is room for them."""
    fewest, *sides = dim_stacks.LEAST_SIZES
    lengths = dict(enumerate(image.page_shape))
    places = [
        k
        for name in "Z" + UNNAMED + "T"
        for k, n in lengths.items()
        if image.page_axes[k] == name and n >= fewest
    ]
    most = min(_MOST_VALUES, _SHARE * (setup.arguments.memory or math.inf))
    count = min(int(most / math.prod(image.size) / image.colours) - 2 * _MARGIN, _WINDOW)
    if not places or count < 1 or image.alpha is not None or min(image.size) < 2 * max(sides):
        return None
    return in_windows(parts_of(image, places[0]), count, _MARGIN)


def _is_dim(pages: Tensor) -> bool:
    f = options.as_volume(pages, 3)
    return bool(dim_stacks.is_dim(Degradation(as_image(f, "f", 3, options.known_in(f, None)))))
