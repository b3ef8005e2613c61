"""One job: from its inputs, part by part, to its output."""

from __future__ import annotations

import math
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchpd.cli import deconvolving, denoising, kernel_file, measuring, mosaics, restoring
from torchpd.cli.comparison import side_by_side
from torchpd.cli.depth import stored, widened, widest, with_depth
from torchpd.cli.kinds import kind_of
from torchpd.cli.notes import noting, show
from torchpd.cli.plans import Part, Plan
from torchpd.cli.setup import Setup
from torchpd.cli.solving import solved_parts
from torchpd.io import files
from torchpd.io.files import FileError
from torchpd.io.flo import write_flow
from torchpd.io.header import Header
from torchpd.io.reading import open_stack
from torchpd.io.stack import Spool, Stack
from torchpd.io.writing import check_format, write_stack

_RESTORING = {
    "denoise": denoising.denoise,
    "deconvolve": deconvolving.deconvolve,
    "inpaint": restoring.inpaint,
    "superres": restoring.superres,
}
_MEASURING = {"segment": measuring.segment, "flow": measuring.flow, "stereo": measuring.stereo}


def outputs_of(arguments: Namespace, target: Path) -> list[Path]:
    """Return the files that one job writes."""
    kernel_path = getattr(arguments, "save_kernel", None)
    return [target, *[_comparison(target)] * arguments.compare, *filter(None, [kernel_path])]


def _comparison(target: Path) -> Path:
    return target.with_name(f"{target.stem}.compare.png")


@torch.no_grad()
def process(setup: Setup, sources: list[Path], target: Path, inputs: list[Path]) -> None:
    arguments, outputs = setup.arguments, outputs_of(setup.arguments, target)
    kernel_path = getattr(arguments, "save_kernel", None)
    for path in outputs:
        files.check_target(path, inputs)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise FileError(outputs[-1], "is already an output")
    options = arguments.max_pixels, arguments.axes, _wants_colour(setup, sources, target)
    with ExitStack() as resources, files.naming(sources[0]):
        stacks = [resources.enter_context(open_stack(path, *options)) for path in sources]
        with noting() as notes:
            plan = planned(setup, [stack.header for stack in stacks], target)
        is_flo = arguments.command == "flow" and target.suffix.lower() == ".flo"
        if not is_flo:
            check_format(target, plan.result)
        elif plan.result.pages > 1:
            raise FileError(target, "a .flo file holds one flow, but the input is a stack")
        if kernel_path:
            kernel_file.check(kernel_path, plan)

        show(setup.notes)
        main = stacks[len(stacks) // 2 if arguments.command == "superres" else 0]
        solved = solved_parts(setup, plan, stacks, main, lambda: show(notes, f"{sources[0]}: "))
        result = _gathered(plan, solved, target, resources)

        if len(plan.failures) == len(plan.parts):
            raise ValueError(next(iter(plan.failures.values())))
        if is_flo:
            write_flow(target, result.page(0))
        else:
            write_stack(target, result)
        if kernel_path:
            kernel_file.write(kernel_path, plan)
        if arguments.compare:
            is_blind = setup.blurs and setup.blurs.is_blind(main.header)
            found = plan.kernels[len(plan.kernels) // 2] if is_blind else None
            write_stack(_comparison(target), side_by_side(main, result, arguments.command, found))
        if plan.failures:
            numbers = ", ".join(str(page + 1) for page in plan.failures)
            raise ValueError(f"pages {numbers} stay as they are: {min(plan.failures.values())}")


def planned(setup: Setup, images: list[Header], target: Path) -> Plan:
    if len(shapes := {(*image.size, image.colours) for image in images}) > 1:
        raise ValueError(f"the images differ in size or channels: {sorted(shapes)}")
    arguments, middle = setup.arguments, images[len(images) // 2]
    if arguments.command in _MEASURING:
        return _MEASURING[arguments.command](setup, images, target)
    kind = kind_of(middle, arguments)
    plan = _RESTORING[arguments.command](setup, images, target, kind)
    plan = mosaics.by_planes(plan) if middle.is_mosaic else plan
    is_narrow = middle.dtype.kind != "b" and middle.dtype != widest(middle.dtype)
    widens = kind.widens and is_narrow and arguments.depth is None
    return plan._replace(result=with_depth(plan.result, arguments.depth), widens=widens)


def _gathered(
    plan: Plan, solved: Iterator[tuple[Part, np.ndarray]], target: Path, resources: ExitStack
) -> Stack:
    """Return the result. If its type may grow, its pages wait as floats until all are known."""
    held = replace(plan.result, dtype=widest(plan.result.dtype)) if plan.widens else plan.result
    low, high, spool = math.inf, -math.inf, None
    if len(plan.parts) > 1:
        # Beside the output there is room for it, which a temporary folder may lack.
        with files.naming(target):
            spool = Spool(held, resources.enter_context(tempfile.TemporaryFile(dir=target.parent)))  # noqa: SIM115
    for part, pages in solved:
        if plan.widens:
            low, high = (
                np.fmin.reduce(pages, None, initial=low),
                np.fmax.reduce(pages, None, initial=high),
            )
        if spool:
            with files.naming(target):
                spool.put(part.results, pages)
    page = spool.page if spool else pages.__getitem__
    if not plan.widens:
        return Stack(plan.result, page)
    header = widened(plan.result, float(low), float(high), target)
    return Stack(header, lambda number: stored(page(number), header, plan.result.dtype))


def _wants_colour(setup: Setup, sources: list[Path], target: Path) -> bool:
    if getattr(setup.arguments, "frames", False) and len(sources) == 1:
        return False
    return len(sources) > 1 or measuring.is_for_viewing(target) or target.suffix.lower() == ".ppm"
