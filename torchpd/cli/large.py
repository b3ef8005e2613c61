"""A job whose image is never held whole. Its chunks are solved here, or on a Dask cluster.

The input and the results lie in Zarr arrays, of which each chunk reads and writes its own part.
"""

from __future__ import annotations

import math
import shutil
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import zarr
from tqdm import tqdm

from torchpd.cli import options
from torchpd.cli.chunk import Job, Report
from torchpd.cli.depth import Depth, finished
from torchpd.cli.notes import inform, repeat
from torchpd.cli.plans import Part, Plan
from torchpd.cli.setup import Setup
from torchpd.cli.solving import tell_of_holes
from torchpd.io import files
from torchpd.io.formats import imported
from torchpd.io.formats.zarr.pages import Pages
from torchpd.io.header import Header
from torchpd.io.stack import Stack
from torchpd.models.images import chunks, tiles
from torchpd.models.images.chunks import Axis
from torchpd.models.images.sample import PIXELS, indices, sample_of
from torchpd.models.images.survey import SERIES, Sampling
from torchpd.models.images.tiles import Needs

#: The arguments of `Job.solve`.
Task = tuple[Part, list[Axis], tuple[int, ...], bytes]

# The side of the chunks in which an input is copied, and of the cells in which holes are measured.
_COPIED, _CELL = 512, 8
# Reading or writing a page takes so many copies of it, and the estimates so many of the sample.
_FOR_PAGE, _FOR_SAMPLE = 4, 12
# In seconds.
_PATIENCE = 10


def solved(
    setup: Setup,
    plan: Plan,
    stack: Stack,
    target: Path,
    resources: ExitStack,
    announce: Callable[[], None],
) -> Stack:
    """Return the result. It waits in a folder beside the target until `resources` are closed."""
    image, depth = stack.header, Depth.of(plan, stack)
    held = replace(plan.result, dtype=depth.dtype)
    _check(setup, stack, held, target)
    client = setup.arguments.scheduler and resources.enter_context(
        _client(setup.arguments.scheduler)
    )
    with files.naming(target):
        scratch = tempfile.TemporaryDirectory(".partial", ".", target.parent, True)
        folder = Path(resources.enter_context(scratch)).resolve()
    announce()
    source = stack.windows if isinstance(stack.windows, Pages) else _copy(stack, folder / "input")
    arguments, header = _absolute(setup.arguments), replace(image, native=None)
    job = Job(arguments, header, target, source, folder / "result", depth, setup.chunk_memory)

    tasks = _tasks(job, setup, plan, held)
    reports = list(
        tqdm(
            _on_cluster(client, job, tasks) if client else (job.solve(*x) for x in tasks),
            unit="chunk",
            leave=False,
            disable=None,
        )
    )
    if not any(x.has_numbers for x in reports):
        raise ValueError("the image holds NaN or infinity, and nothing else")
    repeat([note for x in reports for note in x.notes])
    tell_of_holes(setup, sum(x.filled for x in reports))
    depth.clipped = sum(x.clipped for x in reports)
    depth.report()
    low, high = min(x.low for x in reports), max(x.high for x in reports)
    pages = Pages(job.scratch, "QYXS")
    result = Stack(held, lambda k: pages([k], slice(None), slice(None))[0], pages)
    return finished(plan, result, low, high, target)


def _check(setup: Setup, stack: Stack, held: Header, target: Path) -> None:
    """Refuse what the memory or the disk cannot hold."""
    image, is_zarr = stack.header, files.suffix_of(target) in files.SUFFIXES["zarr"]
    memory = setup.chunk_memory or math.inf
    for header, has_windows in ((image, bool(stack.windows)), (held, is_zarr)):
        if has_windows and not (setup.arguments.compare or setup.overlays):
            continue
        setup.check(pixels := math.prod(header.size), "pixels of one page")
        if (needed := _FOR_PAGE * pixels * header.samples * header.dtype.itemsize) > memory:
            raise ValueError(
                f"a page has to be whole and takes {needed / 1e9:.2g} GB, but --memory leaves "
                f"{memory / 1e9:.2g} GB; only OME-Zarr without a mask or --compare needs less"
            )
    copies = (image, not stack.windows), (held, 2)
    needed = sum(count * math.prod(x.shape) * x.dtype.itemsize for x, count in copies)
    if needed > (free := shutil.disk_usage(target.parent).free):
        raise ValueError(
            f"the result and its scratch files take up to {needed / 1e9:,.1f} GB, but "
            f"{free / 1e9:,.1f} GB are free beside {target.name}"
        )


def _client(address: str) -> Any:
    distributed = imported("distributed", "--scheduler")
    try:
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {address}: no cluster answers there: {error}") from None


def _absolute(arguments: Namespace) -> Namespace:
    """Return them for a worker, which has another working folder."""

    def resolved(x: Any) -> Any:
        if isinstance(x, list):
            return [*map(resolved, x)]
        return x.resolve() if isinstance(x, Path) else x

    return Namespace(**{name: resolved(x) for name, x in vars(arguments).items()})


def _created(folder: Path, header: Header, sides: list[int]) -> Any:
    shape, own = (header.pages, *header.size, header.samples), (1, *sides, header.samples)
    return zarr.create_array(folder, shape=shape, chunks=own, dtype=header.dtype, compressors=None)


def _copy(stack: Stack, folder: Path) -> Pages:
    """Copy the pages into an array, from which a chunk can read its window alone."""
    array = _created(folder, stack.header, [min(n, _COPIED) for n in stack.header.size])
    for number in tqdm(range(stack.header.pages), unit="page", leave=False, disable=None):
        array[number] = stack.page(number)
    return Pages(folder, "QYXS")


def _tasks(job: Job, setup: Setup, plan: Plan, held: Header) -> Iterator[Task]:
    """Yield each chunk. The first part of each channel tells how all are cut."""
    memory = setup.chunk_memory
    firsts = {part.channel: part for part in reversed(plan.parts)}
    surveys = {channel: _survey(job, part, memory, None) for channel, part in firsts.items()}
    sizes, needs = _sizes(job, plan.parts[0]), [x for s in surveys.values() for x in s.needs]
    if plan.fills:
        hole = max(_widest_hole(job, part) for part in plan.parts)
        needs = [x.across(hole) for x in needs]
    # A run of pages with margins of its own is short enough as it is.
    memory = math.inf if plan.parts[0].kept else memory
    needs = needs or [Needs(1, tiles.margins([1] * len(sizes)))]
    itemsize = np.promote_types(job.image.dtype, np.float32).itemsize
    scale = getattr(setup.arguments, "scale", 1)
    axes = chunks.axes_for(sizes, job.image.colours, itemsize, needs, memory, scale)
    count = math.prod(axis.count for axis in axes)
    if (total := count * len(plan.parts)) > 1:
        inform(f"it is not held whole, and goes through in {total:,} chunks")
    _created(job.scratch, held, [int(axis.core * axis.scale) for axis in axes[-2:]])
    for part in plan.parts:
        first = surveys[part.channel]
        packed = first.pack("" if part is firsts[part.channel] and count > 1 else SERIES)
        if count > 1 and part is not firsts[part.channel]:
            packed = _survey(job, part, memory, packed).pack()
        yield from ((part, axes, place, packed) for place in chunks.places(axes))


def _sizes(job: Job, part: Part) -> list[int]:
    is_volume = len(part.results) > 1 and not part.kept
    return [*[len(part.results)] * is_volume, *job.image.size]


def _survey(job: Job, part: Part, memory: float | None, packed: bytes | None) -> Sampling:
    """Run the solve on a sample of the part, unless that is short enough to be solved whole."""
    (setup, plan), sizes = job.planned, _sizes(job, part)
    most = (memory or math.inf) / _FOR_SAMPLE / 4 / job.image.colours
    window = sample_of(sizes, most)
    share = math.prod(len(indices(runs)) / n for runs, n in zip(window, sizes, strict=True))
    survey = Sampling(share, packed, setup.device)
    if not part.kept:
        images, found, own = job.read(part, window)
        if found.has_numbers:
            plan.solve(images, own._replace(survey=survey))
    return survey


def _widest_hole(job: Job, part: Part) -> int:
    """Measure the holes of a page, one strip of it at a time."""
    (height, width), setup, strips = job.image.size, job.planned[0], []
    step = _CELL * max(PIXELS // (_CELL * width * job.image.colours), 1)
    for top in range(0, height, step):
        (f,), _, own = job.read(part, ((slice(top, min(top + step, height)),), (slice(0, width),)))
        mask = options.mask_of(setup.known(job.image), own)
        known = f.isfinite() if mask is None else f.isfinite() & mask
        strips.append(torch.nn.functional.max_pool2d(known.float(), _CELL, ceil_mode=True) > 0)
    return _CELL * tiles.widest_hole(torch.cat(strips, 2))


def _on_cluster(client: Any, job: Job, tasks: Iterator[Task]) -> Iterator[Report]:
    """Yield the reports as they come. The scheduler gives a dead worker's chunks to the others."""
    distributed = imported("distributed", "--scheduler")
    shared = client.submit(replace, replace(job), pure=False)
    futures = distributed.as_completed(with_results=True, loop=client.loop)
    for task in tasks:
        futures.add(client.submit(Job.solve, shared, *task, pure=False))
        while futures.has_ready():
            yield next(futures)[1]
    yield from (report for _, report in futures)
