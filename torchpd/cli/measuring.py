"""The commands whose result is labels, flows or disparities."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from torch import Tensor

from torchpd import models
from torchpd.cli.plans import Part, Plan, parts_of
from torchpd.cli.setup import Setup
from torchpd.io.files import SUFFIXES, suffix_of
from torchpd.io.header import Header
from torchpd.io.levels import white
from torchpd.models.images import filters
from torchpd.models.images.inputs import as_image

_SCRIBBLE_WEIGHT = 8.0


def segment(setup: Setup, images: list[Header], target: Path) -> Plan:
    (image,), means, weight = images, setup.arguments.means, setup.arguments.weight
    parts, scribbles = parts_of(image), setup.overlay("scribbles", image)
    labels = len(means) if means else int(setup.overlays["scribbles"].values.max())
    setup.check(labels * image.pixels // image.pages, "costs of pixels and labels")
    if means and max(map(abs, means)) > 1:
        means = [mean / white(image.dtype) for mean in means]
    weight = _SCRIBBLE_WEIGHT if weight is None and scribbles else weight
    model = models.Segment(weight, setup.solver)

    def solve(images: list[Tensor], part: Part) -> Tensor:
        (f,), edges = images, None
        if scribbles is None:
            costs = models.costs_from_means(f, means)
        else:
            costs = models.costs_from_scribbles(f, scribbles(part.results)[..., 0])
            (standard,) = filters.standardised(as_image(f, "f").pixels)
            edges = models.edge_weights(filters.smooth(standard, 1.0))
        return model(costs, edges).argmax(1, keepdim=True).float()

    if is_for_viewing(target):
        return Plan(image.measuring(1, np.uint8), parts, solve, 255 / max(labels - 1, 1))
    return Plan(image.measuring(1, np.uint16), parts, solve, 1)


def flow(setup: Setup, images: list[Header], target: Path) -> Plan:
    model, parts = (
        models.OpticalFlow(setup.arguments.weight, setup.arguments.penalty),
        _pairs(images),
    )
    if is_for_viewing(target):
        result = images[0].measuring(3, np.uint8)
        return Plan(result, parts, lambda pair, part: flow_colours(model(*pair)), 255)
    return Plan(images[0].measuring(2, np.float32), parts, lambda pair, part: model(*pair), 1)


def stereo(setup: Setup, images: list[Header], target: Path) -> Plan:
    arguments, (height, width) = setup.arguments, images[0].size
    least, most = arguments.min_disparity, arguments.max_disparity
    if most < least + 2:
        raise ValueError(f"--max-disparity must be at least {least + 2}, not {most}")
    setup.check((most - least + 1) * height * width, "costs of pixels and disparities")
    if least >= width or most <= -width:
        raise ValueError(f"no disparity from {least} to {most} fits a width of {width}")
    # Beyond the width, no pixel has a partner.
    lowest = max(least, -width - 1)
    model = models.Stereo(
        min(most, width + 1),
        arguments.weight,
        arguments.truncation,
        solver=setup.solver,
        min_disparity=lowest,
    )
    if is_for_viewing(target):
        result, gain = images[0].measuring(1, np.uint8), 255 / (most - least)
        return Plan(result, _pairs(images), lambda pair, part: model(*pair) - least, gain)
    return Plan(
        images[0].measuring(1, np.float32), _pairs(images), lambda pair, part: model(*pair), 1
    )


def flow_colours(flow: Tensor) -> Tensor:
    from torchvision.utils import flow_to_image

    return flow_to_image(flow.float().nan_to_num()) / 255


def is_for_viewing(target: Path) -> bool:
    return suffix_of(target) in SUFFIXES["photograph"]


def _pairs(images: list[Header]) -> list[Part]:
    if images[0].pages != images[1].pages:
        raise ValueError(
            f"the images differ in their pages: {images[0].pages} and {images[1].pages}"
        )
    return parts_of(images[0])
