"""One chunk of a large job: read, solved and written by this process or by a cluster's worker."""

from __future__ import annotations

import functools
import math
from argparse import Namespace
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpd.cli import options, solving
from torchpd.cli.depth import Depth, extremes
from torchpd.cli.notes import noting
from torchpd.cli.planning import planned
from torchpd.cli.plans import Part, Plan
from torchpd.cli.setup import Setup
from torchpd.io.formats.zarr.pages import Pages
from torchpd.io.header import Header
from torchpd.io.stack import Stack
from torchpd.models.images import chunks, workers
from torchpd.models.images.chunks import Axis
from torchpd.models.images.sample import Window, indices
from torchpd.models.images.survey import Recall


class Report(NamedTuple):
    """What the whole job needs to know of a chunk."""

    low: float
    high: float
    #: The values that were filled in, and those that did not fit the type.
    filled: int
    clipped: int
    has_numbers: bool
    notes: list[str]


@dataclass(eq=False)
class Job:
    """What all chunks share. A worker makes its own plan of it, for its own device."""

    arguments: Namespace
    image: Header
    target: Path
    source: Pages
    #: Where the results wait.
    scratch: Path
    depth: Depth
    memory: float | None

    @functools.cached_property
    def planned(self) -> tuple[Setup, Plan]:
        device = torch.device(name) if (name := self.arguments.device) else workers.device()
        with noting():
            setup = Setup(self.arguments, device).chunked(self.memory)
            return setup, planned(setup, [self.image], self.target)

    def read(self, part: Part, window: Window) -> tuple[list[Tensor], solving.Input, Part]:
        """Return the solve's images for a window, and the part that they are."""
        (setup, plan), (*depth, rows, columns) = self.planned, window

        def pages(numbers: Any) -> Any:
            return np.take(numbers, indices(depth[0])).tolist() if depth else numbers

        def seen(numbers: list[int]) -> tuple[Tensor, solving.Input]:
            runs = [numbers[run] for run in depth[0]] if depth else [numbers]
            places = [own[0] if len(own) == 1 else indices(own) for own in (rows, columns)]
            pixels = np.concatenate([self.source(k, *places) for k in runs])
            header = replace(self.image, axes="QYXS", shape=pixels.shape)
            whole = part._replace(pages=[*range(len(pixels))])
            return solving.read(setup, plan, Stack(header, pixels.__getitem__), whole)

        (image, found), repeats = seen(part.pages or []), [part.repeat] if part.repeat else []
        sites = indices(rows)[:, None], indices(columns)
        own = part._replace(pages=pages(part.pages), results=pages(part.results), sites=sites)
        return [image, *(seen(x)[0] for x in repeats)], found, own

    def solve(self, part: Part, axes: list[Axis], place: tuple[int, ...], packed: bytes) -> Report:
        """Solve a chunk, and write its core. Doing so twice does no harm."""
        with workers.turn(), noting() as notes:
            (setup, plan), window = self.planned, chunks.window_of(axes, place)
            images, found, own = self.read(part, window)
            size = [
                math.floor((x.stop - x.start) * a.scale)
                for (x,), a in zip(window[-2:], axes[-2:], strict=True)
            ]
            shape = (len(own.results), *size, plan.result.samples)
            plan = plan._replace(result=replace(plan.result, axes="QYXS", shape=shape))
            if found.has_numbers and not _is_hidden(setup, self.image, own):
                own = own._replace(survey=Recall(packed, setup.device))
                answer = plan.solve(images, own).movedim(1, -1).cpu().numpy()
            else:
                answer = np.full((*shape[:3], plan.result.colours), np.nan)
            core = [*[slice(None)] * (3 - len(axes)), *map(Axis.kept, axes, place)]
            filled = _filled(images[0], plan, self.image, part, axes, place)
            del images
            pages = solving.as_stored(setup, plan, own, answer, found, self.depth)[tuple(core)]
            results = Pages(self.scratch, "QYXS").open("r+")
            rows, columns = map(Axis.result, axes[-2:], place[-2:])
            results.oindex[own.results[core[0]], rows, columns] = pages
        return Report(
            *extremes(pages),
            filled,
            self.depth.count(answer[tuple(core)]),
            found.has_numbers,
            notes,
        )


def _is_hidden(setup: Setup, image: Header, part: Part) -> bool:
    """Return whether the mask leaves nothing of the chunk."""
    known = options.mask_of(setup.known(image), part)
    return known is not None and not known.any()


def _filled(
    f: Tensor, plan: Plan, image: Header, part: Part, axes: list[Axis], place: tuple[int, ...]
) -> int:
    """Count the missing values of the chunk's core, unless they stay marked or transparent."""
    if image.alpha is not None or (image.nodata is not None and not plan.fills):
        return 0
    *depth, rows, columns = (
        x._replace(scale=Fraction(1)).kept(k) for x, k in zip(axes, place, strict=True)
    )
    return int(
        (~f[depth[0] if depth else part.kept or slice(None), :, rows, columns].isfinite()).sum()
    )
