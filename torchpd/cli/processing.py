"""One job: from its inputs, part by part, to its output."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpd.cli import kernel_file, measuring, restoring
from torchpd.cli.comparison import side_by_side
from torchpd.cli.depth import Depth, with_depth
from torchpd.cli.notes import noting, show
from torchpd.cli.plans import Part, Plan
from torchpd.cli.setup import Setup
from torchpd.io import files
from torchpd.io.files import FileError
from torchpd.io.flo import write_flow
from torchpd.io.header import Header
from torchpd.io.levels import rounded, to_float, white
from torchpd.io.reading import open_stack
from torchpd.io.stack import Spool, Stack
from torchpd.io.writing import check_format, write_stack

_PLANNERS = {
    "denoise": restoring.restore,
    "deconvolve": restoring.restore,
    "inpaint": restoring.inpaint,
    "superres": restoring.superres,
    "segment": measuring.segment,
    "flow": measuring.flow,
    "stereo": measuring.stereo,
}


@torch.no_grad()
def process(setup: Setup, sources: list[Path], target: Path, inputs: list[Path]) -> None:
    arguments, comparison = setup.arguments, target.with_name(f"{target.stem}.compare.png")
    kernel_path = getattr(arguments, "save_kernel", None)
    outputs = [target, *[comparison] * arguments.compare, *filter(None, [kernel_path])]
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
        solved = _solved(setup, plan, stacks, main, lambda: show(notes, f"{sources[0]}: "))
        if len(plan.parts) == 1:
            ((_, pages),) = solved
            result = Stack(plan.result, pages.__getitem__)
        else:
            # Beside the output there is room for it, which a temporary folder may lack.
            with files.naming(target):
                file = resources.enter_context(tempfile.TemporaryFile(dir=target.parent))
            spool = Spool(plan.result, file)
            for part, pages in solved:
                with files.naming(target):
                    spool.put(part.results, pages)
            result = Stack(plan.result, spool.page)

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
            write_stack(comparison, side_by_side(main, result, arguments.command, found))
        if plan.failures:
            numbers = ", ".join(str(page + 1) for page in plan.failures)
            raise ValueError(f"pages {numbers} stay as they are: {min(plan.failures.values())}")


def planned(setup: Setup, images: list[Header], target: Path) -> Plan:
    if len(shapes := {(*image.size, image.colours) for image in images}) > 1:
        raise ValueError(f"the images differ in size or channels: {sorted(shapes)}")
    plan = _PLANNERS[setup.arguments.command](setup, images, target)
    return plan._replace(result=with_depth(plan.result, getattr(setup.arguments, "depth", None)))


def _wants_colour(setup: Setup, sources: list[Path], target: Path) -> bool:
    if getattr(setup.arguments, "frames", False) and len(sources) == 1:
        return False
    return len(sources) > 1 or measuring.is_for_viewing(target) or target.suffix.lower() == ".ppm"


def _solved(
    setup: Setup, plan: Plan, stacks: list[Stack], main: Stack, announce: Callable[[], None]
) -> Iterator[tuple[Part, np.ndarray]]:
    """The pages of each part's result, as the output stores them."""
    result, missing, is_void = plan.result, 0, True
    depth = Depth.like(main, result.dtype) if plan.gain is None else Depth(result.dtype, plan.gain)
    for part in tqdm(plan.parts, unit="part", leave=False, disable=len(plan.parts) == 1 or None):
        images, alpha, hidden, has_numbers = [], None, None, False
        for stack in stacks:
            pixels, opacity = stack.read(part.pages)
            holes = int(np.count_nonzero(~np.isfinite(pixels))) if pixels.dtype.kind == "f" else 0
            missing, has_numbers = missing + holes, has_numbers or holes < pixels.size
            if stack is main and opacity is not None and result.alpha is not None:
                alpha, hidden = opacity, None if plan.opacity else pixels[opacity == 0]
            images.append(_seen(setup, pixels, opacity))
            del pixels
        if part.repeat:
            images.append(_seen(setup, *main.read(part.repeat)))
        # Only now, as a file that cannot be read gets no line but its error.
        announce()
        if has_numbers:
            answer, is_void = plan.solve(images, part).movedim(1, -1).cpu().numpy(), False
        else:
            answer = np.full((len(part.results), *result.size, result.colours), np.nan)
        del images
        if alpha is not None and hidden is not None and alpha.any():
            answer[alpha == 0] = to_float(hidden)
        pages = depth(answer)
        if alpha is not None and result.alpha is not None:
            pages = np.insert(pages, result.alpha, _opacity(setup, plan, alpha, len(pages)), -1)
        yield part, pages
    if is_void:
        raise ValueError("the image holds NaN or infinity, and nothing else")
    if missing:
        files.tell(f"{missing:,} of its values are NaN or infinite, and count as missing")
    elif setup.arguments.command == "inpaint" and not setup.overlays:
        raise ValueError("it holds no NaN, so --mask has to say what is missing")
    depth.report()


def _seen(setup: Setup, pixels: np.ndarray, opacity: np.ndarray | None) -> Tensor:
    """The pages as a tensor, with NaN where they are transparent, as those pixels hold no data."""
    image = setup.tensor(to_float(_in_planes(pixels)))
    if opacity is None or opacity.all() or not opacity.any():
        return image
    return image.masked_fill(setup.tensor(opacity[..., None] == 0), torch.nan)


def _in_planes(pixels: np.ndarray) -> np.ndarray:
    """Laid out as the models take them, before they grow to floats."""
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(pixels, -1, 1)), 1, -1)


def _opacity(setup: Setup, plan: Plan, alpha: np.ndarray, pages: int) -> np.ndarray:
    """In the result's size and depth. Of several frames, the middle one's."""
    result = plan.result
    shares = to_float(alpha if len(alpha) == pages else alpha[len(alpha) // 2, None])
    if shares.min() == shares.max():
        shares = np.full((pages, *result.size), shares.max())
    elif plan.opacity:
        shares = plan.opacity(setup.tensor(shares[..., None]))[:, 0].cpu().numpy()
    return rounded(shares * white(result.dtype), result.dtype)
