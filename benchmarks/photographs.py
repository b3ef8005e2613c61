"""Blind deconvolution beside the true kernel, and the constants for photographs' faults."""

import argparse
import importlib
import itertools
import warnings
from pathlib import Path
from unittest import mock

import blurred
import numpy as np
import torch
import torch.nn.functional as F
from alignment import aligned_psnr
from common import noisy, table, timed
from scoring import grey, images
from torch import Tensor

from torchpd import models
from torchpd.models.kernels.blind import lens

FITTED = {
    "search": ["_FIRST_WEIGHT", "_LAST_WEIGHT", "_NOISE_WEIGHT", "_FIRST_EDGES", "_LAST_EDGES"],
    "fit": ["_RIDGE", "_SMOOTHNESS"],
    "support": ["_FAINTEST_TAP", "_LEAST_ISLAND"],
    "ringing": ["_WEIGHT", "_DEPTH"],
}
Case = tuple[Tensor, Tensor, Tensor]


def middle(x: Tensor, side: int = 280) -> Tensor:
    top, left = (max((n - side) // 2, 0) for n in x.shape)
    return x[None, None, top : top + side, left : left + side]


def groups(data: Path | None) -> dict[str, list[Case]]:
    """Each case is a picture, its kernel and its truth."""
    scenes, found = [middle(x) for x in images(data)], {}
    shakes = [blurred.shake(size, size) for size in (15, 19, 23, 27)]
    if data:
        recorded = [np.load(data / f"kernels/levin{k}.npy") for k in range(1, 5)]
        shakes, found["recorded shakes"] = [*recorded, *shakes[:2]], []
        for scene, k in itertools.product(range(1, 5), repeat=2):
            f, truth = (
                grey(data / f"shaken/scene{scene}{end}.png")[None, None]
                for end in (f"_kernel{k}", "")
            )
            kernel = torch.tensor(recorded[k - 1]).float()
            # The set does not say which way round its kernels are.
            both = [(f, way, truth) for way in (kernel, kernel.flip(0, 1))]
            found["recorded shakes"].append(max(both, key=with_true_kernel))
    discs = [blurred.disc(radius) for radius in (3, 4, 5)]
    for name, kernels in (("simulated shakes, σ = 0.01", shakes), ("defocus, σ = 0.01", discs)):
        pairs = zip(scenes, itertools.cycle(kernels))
        found[name] = [blurred.shot(scene, k / k.sum(), 0.01) for scene, k in pairs]
    if data:
        rough = [grey(path)[None, None] for path in sorted(data.glob("train400/*"))[1::2][:24]]
        for name, kernels in (("textured, shakes", shakes[:3]), ("textured, defocus", discs)):
            pairs = zip(rough, itertools.cycle(kernels))
            found[name] = [blurred.shot(scene, k / k.sum(), 0.01) for scene, k in pairs]
    return found


def with_true_kernel(case: Case, regularizer: str = "tv") -> float:
    return aligned_psnr(models.Deconvolve(regularizer=regularizer)(*case[:2]), case[2])


def blind(cases: list[Case], *regularizers: str) -> np.ndarray:
    """A row of dB for each regulariser."""
    kinds, scores = [models.BlindDeconvolve(regularizer=name) for name in regularizers], []
    for f, _, truth in cases:
        kernel = kinds[0].estimate_kernel(f)
        scores.append([aligned_psnr(model(f, kernel), truth) for model in kinds])
    return np.array(scores).T


def quality(data: Path | None) -> None:
    rows = []
    for name, cases in groups(data).items():
        shot = np.array([aligned_psnr(f, truth) for f, _, truth in cases])
        known, (found, by_tv) = list(map(with_true_kernel, cases)), blind(cases, "learned", "tv")
        best = [with_true_kernel(case, "learned") for case in cases]
        means = [f"{np.mean(x):.2f}" for x in (shot, found, by_tv, known, best)]
        near = np.mean(np.subtract(known, found) < 10 * np.log10(3))
        rows.append([f"{name} ({len(cases)})", *means, f"{near:.0%}", (found < shot).sum()])
    kinds = "as shot", "blind", "blind, TV", "true kernel, TV", "true kernel, learned"
    table(["dB", *kinds, "error ratio under 3", "made worse"], rows)

    model, sharp = models.BlindDeconvolve(), images(data) + images(None) * bool(data)
    sharp += [noisy(x, 0.01).clamp(0, 1) for x in sharp]
    sharp += map(grey, sorted(data.glob("train400/*"))[1::2]) if data else []
    scores = np.array([aligned_psnr(model(f), f) for f in sharp])
    row = len(scores), (scores > 99).sum(), (scores < 35).sum(), f"{scores.min():.1f}"
    table(["sharp pictures", "stay as they are", "end under 35 dB", "least dB"], [row])


def large() -> None:
    names = itertools.islice(itertools.cycle(("astronaut", "coffee", "chelsea", "rocket")), 140)
    parts = [blurred.photograph(name)[0, :, :300, 100:400] for name in names]
    scene = torch.cat([torch.cat(parts[k::10], 2) for k in range(10)], 1)[None, ..., :4000]
    f, _, truth = blurred.shot(scene, blurred.kernels(None)["shake, 27"], 0.005)
    seconds, kernel = timed(lambda: models.BlindDeconvolve().estimate_kernel(f))
    solving, u = timed(lambda: models.BlindDeconvolve(regularizer="tv")(f, kernel))
    scores = (f"{aligned_psnr(x[..., :600, :600], truth[..., :600, :600]):.1f}" for x in (f, u))
    header = "12 megapixels: seconds for the kernel", "for TV's solve", "dB as shot", "blind"
    table(header, [[f"{seconds:.1f}", f"{solving:.1f}", *scores]])


def fit(data: Path | None) -> None:
    """No other value should be much better than the one in use."""
    cases, rows = list(itertools.chain(*groups(data).values())), []
    usual = blind(cases, "learned").mean()
    for name, constants in FITTED.items():
        module = importlib.import_module(f"torchpd.models.kernels.blind.{name}")
        for constant in constants:
            rows.append([constant])
            for factor in (0.6, 1.6):
                with mock.patch.object(module, constant, factor * getattr(module, constant)):
                    rows[-1].append(f"{blind(cases, 'learned').mean() - usual:+.2f}")
    table(["dB gained at", "0.6 times", "1.6 times"], rows)


def fit_lens() -> None:
    """What is found in a burst's first answer should be the lens's deviation."""
    rows, sigmas = [], (0.5, 1, 2, 3)
    shifts = [(k, 3 * k % 4) for k in (-3, -2, -1, 0, 1, 2, 3)]
    for scale, scene in itertools.product((2, 4), images(None)):
        rows.append([scale])
        for sigma in sigmas:
            kernel = blurred.gaussian(sigma)
            seen = blurred.shot(middle(scene), kernel / kernel.sum(), 0)[0]
            frames = [
                F.avg_pool2d(seen.roll(by, (2, 3))[..., 4:244, 4:244], scale) for by in shifts
            ]
            first = models.MultiFrameSuperResolve(scale)(noisy(torch.stack(frames, 1), 0.005))
            rows[-1].append(f"{lens.deviation(first):.2f}")
    table(["scale", *(f"found for σ = {sigma}" for sigma in sigmas)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of docs/quality.md")
    parser.add_argument("--fit", choices=("blind", "lens"), help="try other constants")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "the picture is blurred")
    if options.fit:
        return fit(options.data) if options.fit == "blind" else fit_lens()
    quality(options.data)
    large()


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    main()
