"""Poisson deconvolution at its defaults, beside 100 iterations of Richardson-Lucy in SciPy."""

import argparse
import itertools
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from common import table, timed
from scipy import fft, ndimage
from scoring import widefield

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import subjects
from chance import log_uniform, uniform

from torchpd import models
from torchpd.models.estimation import weights
from torchpd.operators import Blur
from torchpd.solvers import richardson_lucy

SHAPE = 32, 64, 64
#: The voxel, the aperture, the wavelength and the immersion's index.
OPTICS = [
    ((0.25, 0.1, 0.1), 1.4, 0.52, 1.515),
    ((0.3, 0.12, 0.12), 1.0, 0.6, 1.33),
    ((0.2, 0.08, 0.08), 1.2, 0.45, 1.33),
]


def recordings(scene: str) -> list[tuple[np.ndarray, ...]]:
    found = []
    for seed, (optics, peak) in enumerate(itertools.product(OPTICS, (50, 400, 3000))):
        psf, random = models.microscope_psf(SHAPE, *optics).numpy(), np.random.default_rng(seed)
        truth = ndimage.gaussian_filter(getattr(widefield, scene)(SHAPE, random), 0.6)
        light = fft.irfftn(fft.rfftn(truth) * fft.rfftn(fft.ifftshift(psf))).clip(0)
        found.append((random.poisson(peak * light / light.max()).astype("f4"), psf, truth))
    return found


def measured(method, cases: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    """The correlations with the truth, and the seconds."""
    runs = [timed(lambda case=case: method(*case[:2])) for case in cases]
    pairs = zip(runs, cases, strict=True)
    return np.array([(widefield.correlation(u, case[2]), t) for (t, u), case in pairs]).T


def plane(seed: int) -> tuple[torch.Tensor, ...]:
    """Stars, cells or points of light, from five counts up: the image, its kernel and the truth."""
    torch.manual_seed(seed)
    points = (torch.rand(1, 96, 96) < 0.003) * torch.rand(96, 96) + log_uniform(1e-4, 0.01)
    truth = [subjects.stars(96), subjects.cells(96), points][seed % 3][None, :1]
    blurred = Blur(kernel := models.gaussian_kernel(uniform(1, 2.5)))(truth).relu()
    gain = log_uniform(5, 3e4) / blurred.max()
    return torch.poisson(gain * blurred), kernel, gain * truth


def fit_planes() -> None:
    model, planes, rows = models.Deconvolve(fidelity="poisson"), list(map(plane, range(90))), []
    for factor in (0.25, 0.5, 1, 2, 4):
        with mock.patch.object(weights, "_FOR_POINTS", value := factor * weights._FOR_POINTS):
            ratios = [(f - truth).norm() / (model(f, k) - truth).norm() for f, k, truth in planes]
        gains = 20 * np.log10(ratios)
        rows.append([value, *(f"{gains[k::3].mean():.2f}" for k in range(3)), f"{gains.min():.1f}"])
    table(["_FOR_POINTS", "dB gained on stars", "cells", "points", "worst"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="try other constants")
    model = models.Deconvolve(fidelity="poisson", ndim=3, boundary="circular")
    scenes = {name: recordings(name) for name in ("filaments", "beads", "nuclei", "hollow_shapes")}
    rows = []
    if parser.parse_args().fit:
        cases = list(itertools.chain(*scenes.values()))[::2]
        for module, name in (
            (weights, "_FACTOR"),
            (weights, "_LEAST_WEIGHT"),
            (richardson_lucy, "_SHORT_MOVE"),
        ):
            rows.append([name])
            for factor in (0.5, 1, 2):
                with mock.patch.object(module, name, factor * getattr(module, name)):
                    rows[-1].append("{:.4f} in {:.2f} s".format(*measured(model, cases).mean(1)))
        table(["correlation at", "half", "the value", "twice"], rows)
        return fit_planes()
    for name, cases in scenes.items():
        (ours, time), (theirs, other) = (
            measured(way, cases) for way in (model, widefield.richardson_lucy)
        )
        scores = (f"{x:.3f}" for x in (ours.mean(), theirs.mean()))
        rows.append(
            [
                name,
                *scores,
                f"{min(ours - theirs):+.3f}",
                *(f"{np.median(x):.2f}" for x in (time, other)),
            ]
        )
    table(
        ["correlation", "torchpd", "Richardson-Lucy", "least lead", "seconds", "its seconds"], rows
    )


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    main()
