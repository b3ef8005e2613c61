"""The standard table of super-resolution, beside the published figures. See docs/quality.md."""

import argparse
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import imageio.v3 as iio
import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from common import table, timed
from PIL import Image
from scipy import ndimage
from skimage.color import rgb2ycbcr

from torchpd import models
from torchpd.models import superresolve
from torchpd.models.kernels.resizers import FILTERS, resizer_taps
from torchpd.models.learned.enlarger import regularizer

# The scale, and the quality of the small picture's JPEG.
COLUMNS = (2, None), (3, None), (4, None), (2, 75), (2, 40)
# On Set5, at the scales 2 and 4.
PUBLISHED = {"SRCNN": (36.66, 30.48), "FSRCNN": (37.00, 30.72), "IMDN": (38.00, 32.21)}


def pictures(data: Path | None) -> list[np.ndarray]:
    if data:
        return [iio.imread(path) for path in sorted(data.glob("set5/*"))]
    return [getattr(skimage.data, name)()[:300, :384] for name in ("astronaut", "coffee", "cat")]


def as_bytes(x: np.ndarray) -> np.ndarray:
    return x.round().clip(0, 255).astype(np.uint8)


def case(truth: np.ndarray, scale: int, quality: int | None, resizer: str) -> tuple:
    """The small picture and the truth. The bicubic one is that of MATLAB's `imresize`."""
    truth = truth[: len(truth) // scale * scale, : truth.shape[1] // scale * scale]
    small, taps = truth.astype(float), resizer_taps(resizer, scale).numpy()
    for axis in (0, 1):
        places = range(scale // 2, small.shape[axis], scale)
        small = ndimage.correlate1d(small, taps, axis).take(places, axis)
    if quality:
        Image.fromarray(as_bytes(small)).save(file := io.BytesIO(), "JPEG", quality=quality)
        small = np.array(Image.open(file))
    return as_bytes(small), truth


def bicubic(scale: int) -> Callable:
    enlarge = partial(F.interpolate, scale_factor=scale, mode="bicubic", antialias=True)
    return lambda f: enlarge(torch.tensor(f).movedim(2, 0)[None] / 255)[0].movedim(0, 2)


def scored(
    build: Callable, truths: list, scale: int, quality: int | None = None, resizer: str = "bicubic"
) -> tuple[np.ndarray, float]:
    """The PSNR of each picture's luma without a border, and the mean seconds."""
    model, scores, seconds = build(scale), [], 0.0
    cases = [case(truth, scale, quality, resizer) for truth in truths]
    model(cases[0][0])
    for f, truth in cases:
        spent, u = timed(partial(model, f))
        error = rgb2ycbcr(as_bytes(255 * u.numpy()))[..., 0] - rgb2ycbcr(truth)[..., 0]
        scores.append(10 * np.log10(255**2 / np.mean(error[scale:-scale, scale:-scale] ** 2)))
        seconds += spent
    return np.array(scores), seconds / len(cases)


def standard(truths: list, has_published: bool) -> None:
    learned = partial(models.SuperResolve, regularizer="learned")
    methods = {
        "bicubic": bicubic,
        "`SuperResolve`": models.SuperResolve,
        'with `blur="bicubic"`': partial(models.SuperResolve, blur="bicubic"),
        "learned": learned,
        'learned, with `blur="bicubic"`': partial(learned, blur="bicubic"),
        "`LearnedPrior`": partial(models.SuperResolve, regularizer=models.LearnedPrior()),
    }
    found = {k: [scored(build, truths, *x) for x in COLUMNS] for k, build in methods.items()}
    rows = []
    for name, runs in found.items():
        leads = [
            (own[0] - plain[0]).min() for own, plain in zip(runs, found["bicubic"], strict=True)
        ]
        times = f"{runs[0][1]:.3f}, {runs[2][1]:.3f}"
        rows.append([name, *(f"{x.mean():.2f}" for x, _ in runs), f"{min(leads):+.2f}", times])
    for name, (twice, fourfold) in PUBLISHED.items() if has_published else ():
        rows.append([f"{name}, published", f"{twice:.2f}", "", f"{fourfold:.2f}", *[""] * 4])
    heads = [f"×{scale}" + f", JPEG {quality}" * bool(quality) for scale, quality in COLUMNS]
    table(["dB", *heads, "least lead over bicubic", "seconds at ×2, ×4"], rows)


def fit(truths: list) -> None:
    """No other value should be much better than the one in use, over all resizers."""
    learned, rows = partial(models.SuperResolve, regularizer="learned"), []
    for module, constant, build in (
        (superresolve, "_BICUBIC_SHARE", lambda name: models.SuperResolve),
        (regularizer, "_GUESS_ERROR", lambda name: partial(learned, blur=name)),
    ):
        for factor in (0.5, 1, 2):
            with mock.patch.object(module, constant, factor * getattr(module, constant)):
                runs = [scored(build(name), truths, 2, None, name) for name in FILTERS]
                runs.append(scored(build("bicubic"), truths, 2, 75))
            rows.append([f"{factor} times {constant}", *(f"{x.mean():.2f}" for x, _ in runs)])
    table(["dB at ×2", *FILTERS, "JPEG 75"], rows)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of docs/quality.md, with set5/")
    parser.add_argument("--fit", action="store_true", help="try other constants")
    options = parser.parse_args()
    if options.fit:
        fit(pictures(options.data))
    else:
        standard(pictures(options.data), bool(options.data))


if __name__ == "__main__":
    main()
