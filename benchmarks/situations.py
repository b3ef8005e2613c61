"""How often a default call does harm, on seeded scenes and faults whose truth is known.

A call does harm if it ends over 0.5 dB behind doing nothing, which in enlarging is bicubic
interpolation. Squared errors have a floor of 1e-4 added, so that a change that no eye can see
does not count. The scenes and the faults are those of `examples/subjects.py` and `faults.py`.
"""

import argparse
import collections
import contextlib
import functools
import io
import itertools
import multiprocessing
import statistics
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np
import tifffile
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from torch import Tensor

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import cameras
import faults
import scenes
import snapshots
import subjects
from alignment import aligned_psnr
from chance import happens, log_uniform, pick, uniform, weighted

from torchpd import cli, models

HARM, FLOOR = 0.5, 1e-4
# A sharp picture is spoilt if blind deblurring leaves fewer dB of it.
SPOILT = 35
# Training and fitting take seeds below this.
FIRST_SEED = 10**9
MODELS = {
    "noise": models.Denoise,
    "blur": models.Deconvolve,
    "samples": models.SuperResolve,
}


class Outcome(NamedTuple):
    seed: int
    call: str
    scene: str
    fault: str
    #: In dB, over doing nothing.
    gain: float


@functools.cache
def real_pictures(data: Path) -> list[Path]:
    """Those without noise or blur of their own."""
    patterns = "train400/*", "set12/*", "set5/*", "middlebury/*/frame10.png", "stereo/*/im2.*"
    return [sorted(data.glob(pattern)) for pattern in (*patterns, "city/*15.png")]


def real_picture(data: Path, size: int, part: str, may_enlarge: bool = True) -> Tensor:
    """A part of one, at its own size or shrunk. Grey crops are most of them, so they count less."""
    folder = pick([paths for paths in real_pictures(data) if paths] + real_pictures(data)[:1] * 3)
    paths = {"all": folder, "even": folder[::2], "odd": folder[1::2] or folder}[part]
    image = torch.tensor(np.atleast_3d(iio.imread(pick(paths)))[..., :3]).permute(2, 0, 1) / 255
    size = size if may_enlarge else min(size, *image.shape[1:])
    return subjects.cut_out(image, size, pick([1, uniform(1.3, 3)]))


def task_of(seed: int) -> str:
    """Starts the draw with this seed."""
    torch.manual_seed(seed)
    return pick(list(MODELS))


def drawn(
    seed: int, data: Path | None = None, part: str = "all", is_large: bool = False
) -> tuple[str, str, faults.Situation]:
    """The task, the kind of scene, and the situation."""
    task, size = task_of(seed), pick([32, 48, 64, 96, 128, 152])
    scale = pick([2, 2, 2, 3, 4])
    size = max(min(size, 176 // scale), 32) if task == "samples" else size
    size, scale = (pick([128, 152]), 2) if is_large else (size, scale)
    side = scale * size if task == "samples" else size + 24
    kinds = subjects.PICTURES | (
        {} if task == "samples" else {subjects.stack: 5, subjects.signal: 5}
    )
    # A mosaic is only ever denoised. Its colours are found before anything else is done.
    kinds = kinds | ({} if task == "noise" else {subjects.mosaic: 0})
    kind = weighted(kinds)
    if data and happens(0.5):
        name, scene = "real picture", real_picture(data, side, part)
    else:
        size = min(size, 64) if kind is subjects.stack else size
        name, scene = kind.__name__, kind(size + 24 if kind is subjects.stack else side)
    channels = 1 if len(scene) == 1 else pick([1, 3])
    return task, name.replace("_", " "), faults.situation(scene, task, size, channels, scale)


def drawn_blind(
    seed: int, data: Path | None = None, part: str = "all"
) -> tuple[str, snapshots.Snapshot]:
    """The kind of scene, and its photograph. Even seeds are sharp."""
    torch.manual_seed(seed)
    size, kind = pick([128, 176, 176, 224, 256, 288, 352, 480]), weighted(snapshots.SCENES)
    if data and happens(0.42):
        name, scene = "real picture", real_picture(data, size, part, may_enlarge=False)
    else:
        name, scene = kind.__name__.replace("_", " "), kind(size)
    has_lamps = name.endswith(("picture", "photograph")) and happens(0.15)
    return "night" if has_lamps else name, snapshots.snapshot(scene, seed % 2 == 0, has_lamps)


def calls(task: str, situation: faults.Situation) -> dict[str, torch.nn.Module]:
    """The default calls that suit it."""
    f, kind = situation.recording.f, MODELS[task]
    if task == "samples":
        build = functools.partial(kind, situation.truth.shape[-1] // f.shape[-1])
    else:
        build = functools.partial(kind, ndim=f.ndim - 1)
    found = {kind.__name__: build()}
    if f.ndim == 3:
        found[f"{kind.__name__}, learned"] = build(regularizer="learned")
    if task == "noise" and situation.recording.noise == "shot" and f.min() >= 0:
        found["Denoise, poisson"] = build(fidelity="poisson")
    return found


def gain(found: Tensor, situation: faults.Situation, floor: float = FLOOR) -> Tensor:
    """In dB over doing nothing, for each sample of a batch. A file's integers would clip both."""
    idle, truth = situation.recording.f[None], situation.truth
    if idle.shape[1:] != truth.shape:
        idle = F.interpolate(idle, truth.shape[1:], mode="bicubic")
    pair = (x.clamp(0, 1) if situation.recording.bits else x for x in (idle, found))
    before, after = ((x - truth).square().flatten(1).mean(1) + floor for x in pair)
    return 10 * (before / after).log10()


def of_burst(truth: Tensor, scale: int) -> list[tuple[str, str, float]]:
    """For a burst, doing nothing is to enlarge its middle frame alone."""
    (situation, frames), found = faults.burst(truth, scale), []
    for name, regularizer in (("a burst", None), ("a burst, learned", "learned")):
        alone = models.SuperResolve(scale, regularizer=regularizer)(situation.recording.f[None])
        fused = models.MultiFrameSuperResolve(scale, regularizer=regularizer)(frames[None])
        lead = gain(fused, situation) - gain(alone, situation)
        found.append((name, situation.recording.noise, lead.item()))
    return found


def of_cut_out(truth: Tensor, scale: int) -> list[tuple[str, str, float]]:
    """The command enlarges a PNG with black under its transparent part. It is put on a ground."""
    cover, ground = scenes.silhouette(truth.shape[-1]), uniform(0, 1)
    small = F.avg_pool2d(torch.cat([truth * cover, cover]), scale)
    small = cameras.saved(torch.cat([small[:-1] / small[-1:].clamp(min=1e-6), small[-1:]]))
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        paths = [f"{folder}/{name}.png" for name in ("small", "large")]
        iio.imwrite(paths[0], (255 * small).round().byte().permute(1, 2, 0).numpy())
        cli.main(["superres", paths[0], "--scale", str(scale), "-o", paths[1]])
        large = torch.tensor(iio.imread(paths[1])).permute(2, 0, 1) / 255
    plain = F.interpolate(small[None], scale_factor=scale, mode="bicubic")[0].clamp(0, 1)
    goal, *shown = (
        ground + (x[:-1] - ground) * x[-1] for x in (torch.cat([truth, cover]), plain, large)
    )
    before, after = ((x - goal).square().mean() + FLOOR for x in shown)
    return [("`superres`, with alpha", "none", 10 * (before / after).log10().item())]


@torch.no_grad()
def outcomes(seed: int, data: Path | None = None, part: str = "all") -> list[Outcome]:
    task, scene, situation = drawn(seed, data, part)
    (f, noise, quality, bits), found = situation.recording, []
    kernel = [] if situation.kernel is None else [situation.kernel]
    scale, offset = pick([(1, 0), (log_uniform(1e-4, 1e5), pick([0, uniform(-3, 10)]))])
    for call, model in calls(task, situation).items():
        if bits:
            u = model(((2**bits - 1) * f[None]).round().to(getattr(torch, f"uint{bits}")), *kernel)
        else:
            shift = 0 if "poisson" in call else offset
            u = model((f[None] + shift) * scale, *kernel) / scale - shift
        fault = "JPEG" if quality and noise == "none" else noise
        found.append(Outcome(seed, call, scene, fault, gain(u, situation).item()))
    # These take long, so only some draws go on to them.
    if task == "samples" and seed % 6 < 2:
        more = (of_burst, of_cut_out)[seed % 6](
            situation.truth, situation.truth.shape[-1] // f.shape[-1]
        )
        found += [Outcome(seed, call, scene, *rest) for call, *rest in more]
    return found


@torch.no_grad()
def blind_outcome(
    seed: int, data: Path | None = None, part: str = "all"
) -> tuple[str, bool, str, float]:
    """The scene, whether it is sharp, the verdict, and the dB.

    Those are the gain for a blurred picture, and the likeness to the input for a sharp one.
    """
    scene, (truth, f, kernel, *_) = drawn_blind(seed, data, part)
    model = models.BlindDeconvolve()
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = model.estimate_kernel(f)
    verdict = "a kernel" if found.numel() > 1 else "no kernel found" if caught else "sharp"
    u = model(f, found)
    score = (
        aligned_psnr(u, f) if kernel is None else aligned_psnr(u, truth) - aligned_psnr(f, truth)
    )
    return scene, kernel is None, verdict, score


def report_blind(found: list[tuple[str, bool, str, float]]) -> None:
    verdicts = "sharp", "a kernel", "no kernel found"
    print(f"| pictures | drawn | {' | '.join(verdicts)} | harmed | worst, dB | mean, dB |")
    print("| --- " * 8 + "|")
    for is_sharp, name, least in ((True, "sharp", SPOILT), (False, "blurred", -HARM)):
        for scene in [*sorted({x[0] for x in found}), "all"]:
            if not (own := [x[2:] for x in found if x[1] == is_sharp and scene in (x[0], "all")]):
                continue
            said, scores = zip(*own, strict=True)
            counts = len(own), *map(said.count, verdicts), sum(x < least for x in scores)
            cells = f"{name}, {scene}", *counts, f"{min(scores):.1f}", f"{np.mean(scores):.2f}"
            print("|", " | ".join(map(str, cells)), "|")


@torch.no_grad()
def measured_outcomes(seed: int, data: Path | None = None, part: str = "all") -> list[Outcome]:
    """The command without flags on a TIFF of counts. Denoising has to beat the best Gaussian."""
    torch.manual_seed(seed)
    kind, is_blurred = pick([subjects.stack, subjects.series, subjects.stars]), happens(0.4)
    light = kind(96).reshape(-1, 96, 96)
    light = light[:1] if kind is subjects.stars else light
    is_blurred |= kind is subjects.stars
    widths = [uniform(1, 2) * (kind is subjects.stack), *[uniform(1, 2)] * 2]
    peak = log_uniform(100, 20_000) if is_blurred else log_uniform(3, 100)
    truth = (peak * light).numpy()
    f = torch.poisson(torch.tensor(gaussian_filter(truth, widths) if is_blurred else truth))
    flags = ["--gaussian", ",".join(map(str, widths if widths[0] else widths[1:]))] * is_blurred
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        axes = "TYX" if kind is subjects.series else "ZYX"
        source, target = f"{folder}/in.tif", f"{folder}/out.tif"
        tifffile.imwrite(source, f.numpy(), imagej=True, metadata={"axes": axes})
        cli.main(["deconvolve" if is_blurred else "denoise", source, *flags, "-o", target])
        found = tifffile.imread(target)
    tried = itertools.product((0, 0.5, 0.8, 1.2, 2, 3.5), (0.6, 0.9, 1.3, 1.8, 2.5, 3.5))
    rivals = [f.numpy()] if is_blurred else (gaussian_filter(f, (a, b, b)) for a, b in tried)
    after, *before = (np.mean((x - truth) ** 2) + FLOOR * peak**2 for x in (found, *rivals))
    call = "`deconvolve`" if is_blurred else "`denoise`, against the best Gaussian"
    return [Outcome(seed, call, kind.__name__, "shot", float(10 * np.log10(min(before) / after)))]


def report(found: list[Outcome], field: str) -> None:
    groups = collections.defaultdict(list)
    for outcome in found:
        groups[getattr(outcome, field)].append(outcome.gain)
    print(f"| {field} | calls | harmed | worst, dB | mean gain, dB |\n{'| --- ' * 5}|")
    for name, gains in [*sorted(groups.items()), ("all", [x.gain for x in found])]:
        harmed = sum(x < -HARM for x in gains) / len(gains)
        cells = len(gains), f"{harmed:.1%}", f"{min(gains):.1f}", f"{statistics.mean(gains):+.2f}"
        print("|", " | ".join(map(str, (name, *cells))), "|")
    print()


def clean_estimates(data: Path) -> None:
    paths = [path for folder in real_pictures(data) for path in folder]
    images = [
        torch.tensor(np.atleast_3d(iio.imread(p))[..., :3]).permute(2, 0, 1) / 255 for p in paths
    ]
    for name, factor in (("at their own size", 1), ("at half of it", 2)):
        found = (255 * models.estimate_noise(F.avg_pool2d(x, factor)).item() for x in images)
        print(f"clean photographs {name}: a median noise of {statistics.median(found):.2f} of 255")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first draw")
    parser.add_argument("--data", type=Path, help="a folder with real pictures, as for quality.py")
    parser.add_argument("--part", choices=("all", "even", "odd"), default="all", help="of those")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--blind", action="store_true", help="deblur without the kernel instead")
    add("--measurements", action="store_true", help="stacks, series and stars instead")
    options = parser.parse_args()
    seeds = range(FIRST_SEED + options.seed, FIRST_SEED + options.seed + options.draws)
    kind = (
        blind_outcome if options.blind else measured_outcomes if options.measurements else outcomes
    )
    run = functools.partial(kind, data=options.data, part=options.part)
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1]) as pool:
        found = pool.map(run, seeds, 10)
    if options.blind:
        return report_blind(found)
    found = [outcome for own in found for outcome in own]
    for field in ("call", "scene", "fault"):
        report(found, field)
    print("the worst:", *sorted(found, key=lambda x: x.gain)[:12], sep="\n")
    if options.data:
        clean_estimates(options.data)


if __name__ == "__main__":
    main()
