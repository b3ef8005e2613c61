"""The rows of yardsticks.py for the command, in a process that has started already."""

import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import torch
from common import Pair, Row, camera
from yardsticks_models import burst, grainy, holes, shaken, small

from torchpd import models
from torchpd.cli import main


def pair_of_views(size: int) -> tuple:
    return camera(size), camera(size).roll(-3, -1)


def segmented(f: np.ndarray) -> torch.Tensor:
    return models.Segment()(models.costs_from_means(f, [0.1, 0.4, 0.6, 0.85])).argmax(0)


#: Each line has the files `0.png`, `1.png` and so on. It does the work of this call.
LINES: dict[str, tuple[Callable, Callable]] = {
    "denoise 0.png --regularizer tv": (models.Denoise(), grainy),
    "denoise 0.png": (models.Denoise(regularizer="learned"), grainy),
    "deconvolve 0.png --kernel 1.png --regularizer tv": (models.Deconvolve(), shaken),
    "inpaint 0.png --mask 1.png --regularizer framelet": (
        lambda f, mask: models.Inpaint()(f, mask == 0),
        holes,
    ),
    "superres 0.png --scale 2": (models.SuperResolve(2, regularizer="learned"), small),
    "superres 0.png 1.png 2.png --frames --scale 2": (
        lambda *frames: models.MultiFrameSuperResolve(2, regularizer="learned")(frames),
        lambda size: burst(size, 3)[0],
    ),
    "segment 0.png --means 0.1 0.4 0.6 0.85": (segmented, grainy),
    "flow 0.png 1.png": (models.OpticalFlow(), pair_of_views),
    "stereo 0.png 1.png --max-disparity 31": (models.Stereo(31), pair_of_views),
}


def beside_call(line: str, call: Callable, arguments: Callable, size: int) -> Pair:
    images = [(255 * (x / x.max()).relu()).round().byte().squeeze() for x in arguments(size)]
    for k, image in enumerate(images):
        iio.imwrite(f"{k}.png", image.numpy())
    output = {"flow": "out.flo", "stereo": "out.tif"}.get(line.split()[0], "out.png")

    def ours() -> None:
        with contextlib.redirect_stderr(said := io.StringIO()):
            code = main([*line.split(), "-o", output])
        assert not code, said.getvalue()

    return Pair(ours, lambda: call(*(iio.imread(f"{k}.png") for k in range(len(images)))))


def rows(data: Path | None) -> Iterator[Row]:
    for line, job in LINES.items():
        name = " ".join(word for word in line.split() if not word.endswith(".png"))
        yield Row(f"`{name}`", "the call from Python", partial(beside_call, line, *job))
