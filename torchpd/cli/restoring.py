"""The plans of `inpaint` and `superres`."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd import models
from torchpd.cli import options
from torchpd.cli.kinds import Kind
from torchpd.cli.plans import Part, Plan, around, parts_of, place_of
from torchpd.cli.setup import Setup
from torchpd.io.files import SUFFIXES, suffix_of
from torchpd.io.header import UNNAMED, Header


def inpaint(setup: Setup, images: list[Header], target: Path, kind: Kind) -> Plan:
    (image,), arguments = images, setup.arguments
    parts, known = parts_of(image), setup.known(image)
    if known is None and image.dtype.kind != "f" and image.nodata is None:
        raise ValueError("integers hold no NaN, so --mask has to say what is missing")
    regularizer = options.regularizer_of(setup, kind, "framelet")
    given = {"memory": setup.memory(image, 1), "strength": arguments.strength}
    model = models.Inpaint(arguments.weight, regularizer, setup.solver, **given)

    def solve(images: list[Tensor], part: Part) -> Tensor:
        is_known = options.known_in(images[0], options.mask_of(known, part))
        if part.survey:
            is_known = (
                torch.ones_like(images[0], dtype=torch.bool) if is_known is None else is_known
            )
        elif is_known is None or is_known.all():
            return images[0]
        return model(images[0], is_known, survey=part.survey)

    return Plan(image, parts, solve, opacity=lambda alpha: alpha, fills=True, takes_chunks=True)


def superres(setup: Setup, images: list[Header], target: Path, kind: Kind) -> Plan:
    arguments, middle = setup.arguments, images[len(images) // 2]
    if middle.is_mosaic:
        raise ValueError("a Bayer frame has no picture to enlarge; convert it to colour first")
    result, parts = middle, parts_of(middle)
    if arguments.frames:
        result, parts = _clips(images, arguments.window)
    result = result.enlarged(arguments.scale)
    # Only OME-Zarr is written in less than whole pages.
    if not (setup.is_chunked and suffix_of(target) in SUFFIXES["zarr"]):
        setup.check(math.prod(result.size), "pixels of the result")
    if not isinstance(arguments.blur, str):
        setup.check(int(6 * (arguments.blur or 0) + 1) ** 2, "taps of the blur")
    elif arguments.blur == "auto" and not arguments.frames:
        raise ValueError("--blur auto needs --frames, as one frame does not show its lens's blur")
    build: Any = partial(models.SuperResolve, memory=setup.memory(middle, 1))
    if arguments.frames:
        if arguments.memory is not None:
            raise ValueError("--frames cannot go through in tiles, so --memory cannot be set")
        build = partial(models.MultiFrameSuperResolve, joint=arguments.joint)
    regularizer = options.regularizer_of(setup, kind, None)
    names = "scale", "weight", "blur", "strength", "gamma"
    given = {name: getattr(arguments, name) for name in names} | {
        "noise": options.noise_of(setup, middle)
    }
    model = build(regularizer=regularizer, solver=setup.solver, **given).to(setup.device)

    def solve(images: list[Tensor], part: Part) -> Tensor:
        if not arguments.frames:
            return model(images[0], options.known_in(images[0], None), survey=part.survey)
        frames = torch.cat(images)[None]
        return model(frames, setup.flows, options.known_in(frames, None))

    def opacity(alpha: Tensor) -> Tensor:
        blur = None if arguments.blur == "auto" else arguments.blur
        own = {"regularizer": regularizer, "memory": setup.memory(middle, 1), "noise": 0.0}
        large = models.SuperResolve(arguments.scale, blur=blur, **own).to(setup.device)(alpha)
        # Ringing would leave ghosts in what is transparent, and let the ground through elsewhere.
        least, most = (
            F.interpolate(sign * F.max_pool2d(sign * alpha, 3, 1, 1), large.shape[2:])
            for sign in (-1, 1)
        )
        return large.clamp(least, most)

    return Plan(result, parts, solve, opacity=opacity, takes_chunks=not arguments.frames)


def _clips(images: list[Header], window: int | None) -> tuple[Header, list[Part]]:
    """Frames lie along time, or one in each file. Channels and slices each have their own clip."""
    middle = images[len(images) // 2]
    long = [axis for axis, n in zip(middle.page_axes, middle.page_shape, strict=True) if n > 1]
    if len(images) == 1 and long:
        time = place_of(middle, "T", "--frames", stand_ins="Z")
        if window:
            return middle, [
                Part(around(clip.results, k, window), [page], clip.channel)
                for clip in parts_of(middle, time)
                for k, page in enumerate(clip.results)
            ]
        parts = [part._replace(results=[k]) for k, part in enumerate(parts_of(middle, time))]
        return middle.without({time}), parts
    if set(long) <= set(UNNAMED + "T") and len(long) < 2:
        return middle.without(set(range(len(middle.page_axes)))), [Part(None, [0])]
    if len({(image.page_axes, image.page_shape) for image in images}) > 1:
        raise ValueError("the frames differ in their channels or slices")
    return middle, parts_of(middle)
