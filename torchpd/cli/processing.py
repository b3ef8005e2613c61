"""One job: from its inputs, part by part, to its output."""

from __future__ import annotations

import math
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpd.cli import deconvolving, denoising, kernel_file, measuring, mosaics, restoring
from torchpd.cli.comparison import side_by_side
from torchpd.cli.depth import Depth, marked, stored, widened, widest, with_depth
from torchpd.cli.kinds import kind_of
from torchpd.cli.notes import inform, noting, show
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
        solved = _solved(setup, plan, stacks, main, lambda: show(notes, f"{sources[0]}: "))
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


def _solved(
    setup: Setup, plan: Plan, stacks: list[Stack], main: Stack, announce: Callable[[], None]
) -> Iterator[tuple[Part, np.ndarray]]:
    """The pages of each part's result, as the output stores them."""
    result, missing, is_void = plan.result, 0, True
    depth = Depth.like(main, result.dtype) if plan.gain is None else Depth(result.dtype, plan.gain)
    depth = Depth(widest(result.dtype), white(result.dtype)) if plan.widens else depth
    for part in tqdm(plan.parts, unit="part", leave=False, disable=len(plan.parts) == 1 or None):
        images, alpha, hidden, gaps, has_numbers = [], None, None, None, False
        for stack in stacks:
            pixels, opacity = stack.read(part.pages)
            is_marked = _is_marked(pixels, stack.header)
            gaps = is_marked if stack is main else gaps
            holes = _count_of_holes(pixels, is_marked)
            has_numbers = has_numbers or holes < pixels.size
            if is_marked is None or plan.fills:
                # The margins of a window belong to other parts.
                missing += holes if part.kept is None else _count_of_holes(pixels[part.kept], None)
            if stack is main and opacity is not None and result.alpha is not None:
                alpha, hidden = opacity, None if plan.opacity else pixels[opacity == 0]
            images.append(_seen(setup, stack.header, pixels, opacity))
            del pixels
        if part.repeat:
            images.append(_seen(setup, main.header, *main.read(part.repeat)))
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
        if gaps is not None and result.nodata is not None:
            # Of several frames, a pixel is missing if all lack it.
            gaps = (
                gaps[part.kept]
                if part.kept
                else gaps
                if len(gaps) == len(pages)
                else np.all(gaps, 0, keepdims=True)
            )
            gaps = _enlarged(gaps, result.size) & (not plan.fills)
            pages = np.where(gaps, np.nan, pages) if plan.widens else marked(pages, gaps, result)
        if alpha is not None and result.alpha is not None:
            pages = np.insert(pages, result.alpha, _opacity(setup, plan, alpha, len(pages)), -1)
        yield part, pages
    if is_void:
        raise ValueError("the image holds NaN or infinity, and nothing else")
    if missing:
        inform(f"{missing:,} of its values are NaN, infinite or marked, and count as missing")
    elif setup.arguments.command == "inpaint" and not setup.overlays:
        raise ValueError("it holds no NaN, so --mask has to say what is missing")
    depth.report()


def _is_marked(pixels: np.ndarray, header: Header) -> np.ndarray | None:
    """Return where the pixels have the file's mark for missing ones, if it has one."""
    if header.nodata is None:
        return None
    return (
        np.isnan(pixels)
        if math.isnan(header.nodata)
        else pixels == pixels.dtype.type(header.nodata)
    )


def _count_of_holes(pixels: np.ndarray, is_marked: np.ndarray | None) -> int:
    is_hole = ~np.isfinite(pixels) if pixels.dtype.kind == "f" else False
    return int(np.count_nonzero(is_hole if is_marked is None else is_hole | is_marked))


def _enlarged(mask: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    rows, columns = (
        (2 * np.arange(n) + 1) * m // (2 * n) for n, m in zip(size, mask.shape[1:3], strict=True)
    )
    return mask[:, rows][:, :, columns]


def _seen(setup: Setup, header: Header, pixels: np.ndarray, opacity: np.ndarray | None) -> Tensor:
    """The pages as a tensor, with NaN where they are marked or transparent, and so hold no data."""
    image = setup.tensor(to_float(_in_planes(pixels)))
    if (is_marked := _is_marked(pixels, header)) is not None:
        image = image.masked_fill(setup.tensor(is_marked), torch.nan)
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
