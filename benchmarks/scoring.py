"""Images and scores for the quality benchmark."""

import runpy
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import numpy as np
import skimage.data
import torch
from common import table, timed
from skimage.color import rgb2gray
from skimage.util import img_as_float32
from torch import Tensor

widefield = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "examples/widefield.py"))


def grey(image: np.ndarray | Path) -> Tensor:
    image = img_as_float32(iio.imread(image) if isinstance(image, Path) else image)
    return torch.tensor(rgb2gray(image[..., :3]) if image.ndim == 3 else image)


def images(data: Path | None) -> list[Tensor]:
    bundled = [getattr(skimage.data, name)() for name in ("camera", "astronaut", "coffee")]
    return [grey(x) for x in (sorted(data.glob("set12/*.png")) if data else bundled)]


def as_bytes(x: Tensor) -> np.ndarray:
    return (255 * x).round().clamp(0, 255).byte().numpy()


def psnr(x: Tensor, truth: Tensor) -> float:
    return -10 * (x - truth).square().mean().log10().item()


def report(title: str, methods: dict[str, Callable], cases: list, score: Callable = psnr) -> None:
    """Each case is the inputs followed by the truth. A first call is not timed."""
    rows = []
    for name, method in methods.items():
        method(*cases[0][:-1])
        runs = [timed(lambda m=method, c=case: torch.as_tensor(m(*c[:-1]))) for case in cases]
        scores = [score(x, case[-1]) for (_, x), case in zip(runs, cases, strict=True)]
        rows.append([name, f"{np.mean(scores):.3f}", f"{sum(seconds for seconds, _ in runs):.2f}"])
    table([title, "mean", "seconds"], rows)


def inner_psnr(x: Tensor, truth: Tensor) -> float:
    return psnr(x[20:-20, 20:-20], truth[20:-20, 20:-20])
