"""The plan of a job, and whether its parts are held whole or go through in chunks."""

from __future__ import annotations

import importlib.util
import math
from dataclasses import replace
from pathlib import Path

from torchpd.cli import budget, deconvolving, denoising, measuring, mosaics, restoring
from torchpd.cli.depth import widest, with_depth
from torchpd.cli.kinds import kind_of
from torchpd.cli.notes import noting
from torchpd.cli.plans import Plan
from torchpd.cli.setup import Setup
from torchpd.io.files import TooLarge
from torchpd.io.header import Header

RESTORING = {
    "denoise": denoising.denoise,
    "deconvolve": deconvolving.deconvolve,
    "inpaint": restoring.inpaint,
    "superres": restoring.superres,
}
_MEASURING = {"segment": measuring.segment, "flow": measuring.flow, "stereo": measuring.stereo}


def planned(setup: Setup, images: list[Header], target: Path) -> Plan:
    """Return the plan for these inputs."""
    if len(shapes := {(*image.size, image.colours) for image in images}) > 1:
        raise ValueError(f"the images differ in size or channels: {sorted(shapes)}")
    arguments, middle = setup.arguments, images[len(images) // 2]
    if arguments.command in _MEASURING:
        plan = _MEASURING[arguments.command](setup, images, target)
    else:
        kind = kind_of(middle, arguments)
        plan = RESTORING[arguments.command](setup, images, target, kind)
        plan = mosaics.by_planes(plan) if middle.is_mosaic else plan
        is_narrow = middle.dtype.kind != "b" and middle.dtype != widest(middle.dtype)
        widens = kind.widens and is_narrow and arguments.depth is None
        plan = plan._replace(result=with_depth(plan.result, arguments.depth), widens=widens)
    version = arguments.zarr_version or plan.result.zarr_version
    return plan._replace(result=replace(plan.result, zarr_version=version))


def planned_within_limits(
    setup: Setup, images: list[Header], target: Path
) -> tuple[Setup, Plan, list[str]]:
    """Return the setup and the plan that keep to the limits, with the plan's notes."""
    whole, reason = None, "this job cannot go through in chunks, as --scheduler needs"
    if not getattr(setup.arguments, "scheduler", None):
        try:
            with noting() as notes:
                plan = planned(setup, images, target)
            pages = max(len(part.pages or part.results) for part in plan.parts)
            setup.check(pages * math.prod(images[0].size), "pixels")
            whole = setup, plan, notes
            if not plan.takes_chunks or _leaves_room(setup, images[0], pages):
                return whole
        except TooLarge as error:
            reason = str(error)
    if setup.arguments.command in RESTORING and (_for_chunks(setup) or math.inf) > 0:
        with noting() as notes:
            plan = planned(chunked := setup.chunked(_for_chunks(setup)), images, target)
        if plan.takes_chunks:
            return chunked, plan, notes
    if whole is None:
        raise ValueError(reason)
    return whole


def _for_chunks(setup: Setup) -> float | None:
    held = sum(overlay.values.nbytes for overlay in setup.overlays.values())
    return budget.memory_for_chunks(setup.arguments, setup.device, held)


def _leaves_room(setup: Setup, image: Header, pages: int) -> bool:
    """Return whether tiles beside the whole image get at least half of what chunks would."""
    if not importlib.util.find_spec("ngff_zarr"):
        return True
    return (setup.memory(image, pages) or math.inf) >= (_for_chunks(setup) or 0) / 2
