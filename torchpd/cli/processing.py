"""One job: from its inputs, part by part, to its output."""

from __future__ import annotations

import math
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from torchpd.cli import kernel_file, measuring
from torchpd.cli.comparison import side_by_side
from torchpd.cli.depth import extremes, finished, widest
from torchpd.cli.notes import show
from torchpd.cli.planning import RESTORING, planned_within_limits
from torchpd.cli.plans import Part, Plan
from torchpd.cli.setup import Setup
from torchpd.cli.solving import solved_parts
from torchpd.io import files
from torchpd.io.files import FileError
from torchpd.io.flo import write_flow
from torchpd.io.formats import imported
from torchpd.io.reading import open_stack
from torchpd.io.stack import Spool, Stack
from torchpd.io.writing import check_format, write_stack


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
        in_parts = arguments.command in RESTORING and not getattr(arguments, "frames", False)
        stacks = [resources.enter_context(open_stack(x, *options, in_parts)) for x in sources]
        setup, plan, notes = planned_within_limits(setup, [x.header for x in stacks], target)
        is_flo = arguments.command == "flow" and target.suffix.lower() == ".flo"
        if not is_flo:
            check_format(target, plan.result)
        elif plan.result.pages > 1:
            raise FileError(target, "a .flo file holds one flow, but the input is a stack")
        if kernel_path:
            kernel_file.check(kernel_path, plan)

        show(setup.notes)
        main = stacks[len(stacks) // 2 if arguments.command == "superres" else 0]
        announce = partial(show, notes, f"{sources[0]}: ")
        if setup.is_chunked:
            large = imported("torchpd.cli.large", "an image that is not held whole")
            result = large.solved(setup, plan, main, target, resources, announce)
        else:
            solved = solved_parts(setup, plan, stacks, main, announce)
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


def _gathered(
    plan: Plan, solved: Iterator[tuple[Part, np.ndarray]], target: Path, resources: ExitStack
) -> Stack:
    """Return the result. If its type may grow, its pages wait as floats until all are known."""
    held = replace(plan.result, dtype=widest(plan.result.dtype)) if plan.widens else plan.result
    ranges, spool = [(math.inf, -math.inf)], None
    if len(plan.parts) > 1:
        # Beside the output there is room for it, which a temporary folder may lack.
        with files.naming(target):
            spool = Spool(held, resources.enter_context(tempfile.TemporaryFile(dir=target.parent)))  # noqa: SIM115
    for part, pages in solved:
        ranges += [extremes(pages)] if plan.widens else []
        if spool:
            with files.naming(target):
                spool.put(part.results, pages)
    lows, highs = zip(*ranges, strict=True)
    return finished(
        plan, Stack(held, spool.page if spool else pages.__getitem__), min(lows), max(highs), target
    )


def _wants_colour(setup: Setup, sources: list[Path], target: Path) -> bool:
    if getattr(setup.arguments, "frames", False) and len(sources) == 1:
        return False
    return len(sources) > 1 or measuring.is_for_viewing(target) or target.suffix.lower() == ".ppm"
