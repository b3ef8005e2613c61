"""What the models lose by stopping when the picture is done, against a solve to `tol=1e-4`.

`--fit` halves and doubles each constant of that stop, and of the circulant start.
"""

import argparse
import itertools
import multiprocessing
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import blurred
import torch
import torch.nn.functional as F
from common import noisy, table

from torchpd import models
from torchpd.fusion import engine
from torchpd.operators import Blur
from torchpd.solvers import solve as solving
from torchpd.solvers.steps import circulant, secants
from torchpd.solvers.termination import picture

IMAGES = ("camera", "astronaut", "coins", "chelsea")
CONSTANTS = {
    picture: ("GAUSSIAN", "PRECONDITIONED", "DIAGONAL", "EARLY"),
    secants: ("PENALTY", "FIRST_SHARE"),
    circulant: ("BORDER",),
}
VARIANTS = [
    {"regularizer": "tgv"},
    {"fidelity": "l1"},
    {"fidelity": "poisson", "regularizer": "tv"},
    {"boundary": "reflect"},
]


def jobs(image: str, data: Path | None) -> Iterator[tuple]:
    """Each has its kind, its model, the arguments and the truth."""
    scene, kernels = blurred.photograph(image)[..., :256, 100:356], blurred.kernels(data)
    for sigma, regularizer in itertools.product((0.02, 0.1), ("tv", "tgv")):
        yield "`Denoise`", models.Denoise(regularizer=regularizer), [noisy(scene, sigma)], scene
    for cells, regularizer in itertools.product((24, 256), ("framelet", "tv")):
        known = F.interpolate(noisy(torch.zeros(1, 1, cells, cells), 1), 256, mode="bicubic") < 0.8
        yield "`Inpaint`", models.Inpaint(regularizer=regularizer), [scene, known], scene
    for kernel, sigma in itertools.product(kernels.values(), (0.001, 0.005, 0.03)):
        *given, truth = blurred.shot(scene, kernel, sigma)
        yield (
            "`Deconvolve`, σ " + ("≥ 0.005", "= 0.001")[sigma < 0.005],
            models.Deconvolve(),
            given,
            truth,
        )
    for name, options in itertools.product(("shake, 19", "Gaussian, 1.5"), VARIANTS):
        f, kernel, truth = blurred.shot(scene, kernels[name], 0.01)
        if "boundary" in options:
            f, truth = noisy(Blur(kernel)(scene), 0.01), scene
        yield "`Deconvolve`, other options", models.Deconvolve(**options), [f.relu(), kernel], truth


def measured(model: torch.nn.Module, given: list, truth: torch.Tensor) -> tuple[float, int]:
    with mock.patch.object(solving, "conclude", wraps=solving.conclude) as conclude:
        score = blurred.psnr(model(*given), truth)
    return score, int(conclude.call_args.args[0].iterations())


def of_image(image: str, data: Path | None, changes: list[tuple[str, float]]) -> list[list[tuple]]:
    """For each change and job: its kind, the dB gained, and the iterations of both solves."""
    exact, found = [], []
    for _, model, *job in jobs(image, data):
        model.solver.tol = 1e-4
        exact.append(measured(model, *job))
    for name, factor in changes:
        home = next(module for module, names in CONSTANTS.items() if name in names)
        # A recording holds the numbers that it was made with.
        engine._recordings.cache_clear()
        with mock.patch.object(home, name, factor * getattr(home, name)):
            runs = [(kind, *measured(*job)) for kind, *job in jobs(image, data)]
        pairs = zip(runs, exact, strict=True)
        found.append([(kind, db - best, n, full) for (kind, db, n), (best, full) in pairs])
    return found


def summary(runs: list[tuple]) -> list:
    _, gains, *counts = zip(*runs, strict=True)
    means = (f"{statistics.geometric_mean(own):.0f}" for own in counts)
    losses = f"{statistics.mean(gains):+.2f}", f"{min(gains):+.2f}", sum(g < -0.1 for g in gains)
    return [len(runs), *means, *losses]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with kernels/")
    parser.add_argument("--fit", action="store_true")
    options = parser.parse_args()
    names = [name for own in CONSTANTS.values() for name in own]
    changes = [(names[0], 1.0), *itertools.product(names if options.fit else (), (0.5, 2.0))]
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        images = pool.map(partial(of_image, data=options.data, changes=changes), IMAGES, 1)
    runs = [list(itertools.chain(*own)) for own in zip(*images, strict=True)]
    header = ["cases", "iterations", "at `tol=1e-4`", "mean dB", "worst dB", "below -0.1 dB"]
    kinds = dict.fromkeys(run[0] for run in runs[0])
    table(["", *header], [[k, *summary([run for run in runs[0] if run[0] == k])] for k in kinds])
    if options.fit:
        pairs = zip(changes, runs, strict=True)
        table(["", *header], [[f"{name} × {by}", *summary(own)] for (name, by), own in pairs])


if __name__ == "__main__":
    main()
