"""One part at a time: from the stored pages, through the plan's solve, to those of the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpd.cli.depth import Depth, marked
from torchpd.cli.notes import inform
from torchpd.cli.plans import Part, Plan
from torchpd.cli.setup import Setup
from torchpd.io.header import Header
from torchpd.io.levels import rounded, to_float, white
from torchpd.io.stack import Stack


class Input(NamedTuple):
    """What is known of one file's pages besides the image that the solve gets."""

    #: Where they have the file's mark for missing pixels, if it has one.
    gaps: np.ndarray | None
    #: The opacity, and the pixels that it hides.
    alpha: np.ndarray | None
    hidden: np.ndarray | None
    #: How many values the solve fills in, and whether there are any others.
    filled: int
    has_numbers: bool


def solved_parts(
    setup: Setup, plan: Plan, stacks: list[Stack], main: Stack, announce: Callable[[], None]
) -> Iterator[tuple[Part, np.ndarray]]:
    """Yield the pages of each part's result, as the output stores them."""
    result, filled, is_void, depth = plan.result, 0, True, Depth.of(plan, main)
    for part in tqdm(plan.parts, unit="part", leave=False, disable=len(plan.parts) == 1 or None):
        images, inputs = zip(*(read(setup, plan, x, part) for x in stacks), strict=True)
        if part.repeat:
            images += read(setup, plan, main, Part(part.repeat, part.repeat))[:1]
        # Only now, as a file that cannot be read gets no line but its error.
        announce()
        filled += sum(x.filled for x in inputs)
        if any(x.has_numbers for x in inputs):
            answer, is_void = plan.solve(list(images), part).movedim(1, -1).cpu().numpy(), False
        else:
            answer = np.full((len(part.results), *result.size, result.colours), np.nan)
        del images
        yield part, as_stored(setup, plan, part, answer, inputs[stacks.index(main)], depth)
    if is_void:
        raise ValueError("the image holds NaN or infinity, and nothing else")
    tell_of_holes(setup, filled)
    depth.report()


def tell_of_holes(setup: Setup, count: int) -> None:
    """Say how many values of a file were filled in. Inpainting needs some, or a mask."""
    if count:
        inform(f"{count:,} of its values are NaN, infinite or marked, and count as missing")
    elif setup.arguments.command == "inpaint" and not setup.overlays:
        raise ValueError("it holds no NaN, so --mask has to say what is missing")


def read(setup: Setup, plan: Plan, stack: Stack, part: Part) -> tuple[Tensor, Input]:
    """Return the pages, with NaN where they are marked or transparent and so hold no data."""
    pixels, alpha = stack.read(part.pages)
    gaps, hidden = gaps_in(pixels, stack.header), None
    holes = _count_of_holes(pixels, gaps)
    # The margins of a window belong to other parts.
    filled = holes if part.kept is None else _count_of_holes(pixels[part.kept], None)
    image = setup.tensor(to_float(_in_planes(pixels)))
    if gaps is not None:
        image, filled = image.masked_fill(setup.tensor(gaps), torch.nan), filled * plan.fills
    if alpha is not None and alpha.any() and not alpha.all():
        image = image.masked_fill(setup.tensor(alpha[..., None] == 0), torch.nan)
        hidden = None if plan.opacity else pixels[alpha == 0]
    return image, Input(gaps, alpha, hidden, filled, holes < pixels.size)


def as_stored(
    setup: Setup, plan: Plan, part: Part, answer: np.ndarray, source: Input, depth: Depth
) -> np.ndarray:
    """Convert the answer, and give it the source's marks and opacity."""
    result, gaps = plan.result, source.gaps
    alpha = None if result.alpha is None else source.alpha
    if alpha is not None and source.hidden is not None:
        answer[alpha == 0] = to_float(source.hidden)
    pages = depth(answer)
    if gaps is not None and result.nodata is not None:
        gaps = gaps[part.kept or ...]
        # Of several frames, a pixel is missing if all lack it.
        gaps = gaps if len(gaps) == len(pages) else np.all(gaps, 0, keepdims=True)
        gaps = _enlarged(gaps, result.size) & (not plan.fills)
        pages = np.where(gaps, np.nan, pages) if plan.widens else marked(pages, gaps, result)
    if alpha is not None and result.alpha is not None:
        pages = np.insert(pages, result.alpha, _opacity(setup, plan, alpha, len(pages)), -1)
    return pages


def gaps_in(pixels: np.ndarray, header: Header) -> np.ndarray | None:
    if header.nodata is None:
        return None
    mark = header.nodata
    return np.isnan(pixels) if math.isnan(mark) else pixels == pixels.dtype.type(mark)


def _count_of_holes(pixels: np.ndarray, gaps: np.ndarray | None) -> int:
    is_hole = ~np.isfinite(pixels) if pixels.dtype.kind == "f" else False
    return int(np.count_nonzero(is_hole if gaps is None else is_hole | gaps))


def _enlarged(mask: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    rows, columns = (
        (2 * np.arange(n) + 1) * m // (2 * n) for n, m in zip(size, mask.shape[1:3], strict=True)
    )
    return mask[:, rows][:, :, columns]


def _in_planes(pixels: np.ndarray) -> np.ndarray:
    """Lay the pixels out as the models take them, before they grow to floats."""
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(pixels, -1, 1)), 1, -1)


def _opacity(setup: Setup, plan: Plan, alpha: np.ndarray, pages: int) -> np.ndarray:
    """Return it in the result's size and depth. Of several frames, it is the middle one's."""
    result = plan.result
    shares = to_float(alpha if len(alpha) == pages else alpha[len(alpha) // 2, None])
    if shares.min() == shares.max():
        shares = np.full((pages, *result.size), shares.max())
    elif plan.opacity:
        shares = plan.opacity(setup.tensor(shares[..., None]))[:, 0].cpu().numpy()
    return rounded(shares * white(result.dtype), result.dtype)
