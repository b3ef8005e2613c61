"""The models at their defaults, beside scikit-image and OpenCV. See docs/quality.md."""

import argparse
from collections.abc import Callable
from pathlib import Path

import cv2
import imageio.v3 as iio
import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from common import table, timed
from skimage import registration, restoration
from skimage.color import rgb2gray
from skimage.util import img_as_float32
from torch import Tensor

from torchpd import models
from torchpd.io.flo import read_flow
from torchpd.operators import Blur, Warp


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
    """Each case is the inputs followed by the truth."""
    rows = []
    for name, method in methods.items():
        runs = [timed(lambda m=method, c=case: torch.as_tensor(m(*c[:-1]))) for case in cases]
        scores = [score(x, case[-1]) for (_, x), case in zip(runs, cases, strict=True)]
        rows.append([name, f"{np.mean(scores):.3f}", f"{sum(seconds for seconds, _ in runs):.1f}"])
    table([title, "mean", "seconds"], rows)


def denoising(data: Path | None) -> None:
    methods = {
        "torchpd": models.Denoise(),
        "torchpd, TGV": models.Denoise(regularizer="tgv"),
        "scikit-image TV, weight 0.075": lambda f: restoration.denoise_tv_chambolle(
            f.numpy(), 0.075
        ),
    }
    report(
        "denoising, dB", methods, [(x + 25 / 255 * torch.randn_like(x), x) for x in images(data)]
    )


def deconvolution(data: Path | None) -> None:
    paths = sorted(data.glob("kernels/*.npy")) if data else []
    kernels = [torch.tensor(np.load(path)).float() for path in paths] or [torch.eye(11) / 11]
    cases = []
    for index, x in enumerate(images(data)[:7]):
        kernel = kernels[index % len(kernels)]
        f, margin = Blur(kernel, "valid")(x[None, None])[0, 0], len(kernel) // 2
        cases.append((f + 0.01 * torch.randn_like(f), kernel, x[margin:-margin, margin:-margin]))

    def wiener(f: Tensor, kernel: Tensor) -> np.ndarray:
        padded = np.pad(f.numpy(), 32, "edge")
        return restoration.wiener(padded, kernel.numpy(), 0.02)[32:-32, 32:-32]

    report(
        "deconvolution, dB", {"torchpd": models.Deconvolve(), "scikit-image Wiener": wiener}, cases
    )


def inpainting(data: Path | None) -> None:
    def text(shape: torch.Size) -> Tensor:
        page = np.zeros(shape, np.uint8)
        for row in range(20, shape[0], 26):
            cv2.putText(page, "the quick brown fox " * 5, (-row % 40 - 40, row), 0, 0.7, 255, 2)
        return torch.tensor(page < 128)

    methods = {
        "torchpd": models.Inpaint(),
        "torchpd, TV": models.Inpaint(regularizer="tv"),
        "scikit-image biharmonic": lambda f, known: restoration.inpaint_biharmonic(
            f.numpy(), ~known.numpy()
        ),
        "OpenCV Telea": lambda f, known: (
            cv2.inpaint(as_bytes(f), as_bytes(~known), 3, cv2.INPAINT_TELEA) / 255
        ),
    }
    for name, mask in {"text": text, "80% missing": lambda shape: torch.rand(shape) < 0.2}.items():
        pairs = [(x, mask(x.shape)) for x in images(data)[:7]]
        report(f"inpainting, {name}, dB", methods, [(x * known, known, x) for x, known in pairs])


def flow(data: Path | None) -> None:
    cases = [
        (
            grey(d / "frame10.png"),
            grey(d / "frame11.png"),
            torch.tensor(read_flow(d / "flow10.flo")),
        )
        for d in (sorted(data.glob("middlebury/*")) if data else [])
    ]
    if not cases:
        left, right, disparity = skimage.data.stereo_motorcycle()
        shift = torch.tensor(disparity).nan_to_num(posinf=torch.nan)
        cases = [(grey(left), grey(right), torch.stack([-shift, 0 * shift], -1))]
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    methods = {
        "torchpd": lambda a, b: models.OpticalFlow()(a, b).movedim(0, -1),
        "torchpd, L2": lambda a, b: models.OpticalFlow(penalty="l2")(a, b).movedim(0, -1),
        "scikit-image TV-L1": lambda a, b: np.dstack(
            registration.optical_flow_tvl1(a.numpy(), b.numpy())[::-1]
        ),
        "OpenCV DIS": lambda a, b: dis.calc(as_bytes(a), as_bytes(b), None),
    }
    report(
        "flow, endpoint error", methods, cases, lambda v, t: (v - t).norm(dim=-1).nanmean().item()
    )


def superresolution(data: Path | None) -> None:
    if data:
        clip = torch.stack([grey(path) for path in sorted(data.glob("city/*.png"))])
    else:
        shifts = 8 * torch.rand(9, 2, 1, 1).expand(9, 2, 512, 512)
        clip = Warp(shifts, "bicubic")(images(None)[0].expand(9, 1, 512, 512))[:, 0]
    moving, unrelated = clip[:, 100:340, 100:420].clone(), clip[:, 100:340, 100:420].clone()
    other = grey(skimage.data.coffee())
    for k in range(9):
        moving[k, 40 + 6 * k : 140 + 6 * k, 170 - 13 * k : 270 - 13 * k] = other[100:200, 250:350]
    unrelated[3] = other[:240, :320]
    methods = {
        "bicubic": lambda f: F.interpolate(f[None, 4:5], scale_factor=4, mode="bicubic")[0, 0],
        "torchpd, one frame": lambda f: models.SuperResolve(4)(f[4]),
        "torchpd, nine frames": models.MultiFrameSuperResolve(4),
        "torchpd, nine frames, joint": models.MultiFrameSuperResolve(4, joint=True),
    }
    for name, frames in {
        "clip": clip,
        "moving object": moving,
        "unrelated frame": unrelated,
    }.items():
        cases = [(F.avg_pool2d(frames, 4), frames[4])]
        report(
            f"×4, {name}, dB",
            methods,
            cases,
            lambda x, t: psnr(x[20:-20, 20:-20], t[20:-20, 20:-20]),
        )


def stereo(data: Path | None) -> None:
    def share_off(d: Tensor, truth: Tensor) -> float:
        return 100 * ((d - truth).abs() > 2)[:, 64:][truth[:, 64:].isfinite()].float().mean().item()

    left, right, disparity = skimage.data.stereo_motorcycle()
    sgbm = cv2.StereoSGBM_create(0, 64, 3, P1=216, P2=864, mode=cv2.STEREO_SGBM_MODE_HH)
    methods = {
        "torchpd": lambda a, b: models.Stereo(63)(a.transpose(2, 0, 1), b.transpose(2, 0, 1))[0],
        "OpenCV SGBM": lambda a, b: sgbm.compute(a, b) / 16,
    }
    report("stereo, % off by over 2", methods, [(left, right, torch.tensor(disparity))], share_off)


tasks = {
    f.__name__: f for f in (denoising, deconvolution, inpainting, flow, superresolution, stereo)
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, help="with set12/, kernels/, middlebury/ and city/")
parser.add_argument("--only", nargs="+", choices=tasks, default=list(tasks))
options = parser.parse_args()
for task in options.only:
    torch.manual_seed(0)
    tasks[task](options.data)
