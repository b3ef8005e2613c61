"""Denoising, deconvolution and inpainting, for quality.py."""

from functools import partial
from pathlib import Path

import bm3d
import cv2
import imageio.v3 as iio
import numpy as np
import torch
from scoring import as_bytes, images, report, widefield
from skimage import restoration
from torch import Tensor

from torchpd import models
from torchpd.operators import Blur


def denoising(data: Path | None) -> None:
    methods = {
        "torchpd": models.Denoise(),
        "torchpd, learned": models.Denoise(regularizer="learned"),
    }
    others = {
        "torchpd, TGV": models.Denoise(regularizer="tgv"),
        "scikit-image TV, weight 0.075": lambda f: restoration.denoise_tv_chambolle(
            f.numpy(), 0.075
        ),
    }
    for sigma in (25, 15, 50):
        cases = [(x + sigma / 255 * torch.randn_like(x), x) for x in images(data)]
        report(f"denoising, σ = {sigma}, dB", methods | (others if sigma == 25 else {}), cases)
    clean = images(None)[0]
    methods["bm3d, told σ"] = lambda f: bm3d.bm3d(f.numpy(), 25 / 255)
    report(
        "the cameraman at 512², dB", methods, [(clean + 25 / 255 * torch.randn_like(clean), clean)]
    )


def camera_noise(data: Path | None) -> None:
    if data is None:
        print("camera noise needs --data\n")
        return
    paths = sorted(data.glob("camera_noise/*_real.*"))
    means = [path.with_name(path.name.replace("_real", "_mean")) for path in paths]
    cases = [
        (iio.imread(a), torch.tensor(iio.imread(b)) / 255)
        for a, b in zip(paths, means, strict=True)
    ]

    def non_local_means(f: np.ndarray, strength: int) -> np.ndarray:
        bgr = cv2.fastNlMeansDenoisingColored(f[..., ::-1].copy(), None, strength, strength)
        return bgr[..., ::-1] / 255

    methods = {
        "the input": lambda f: f / 255,
        "torchpd": models.Denoise(),
        "torchpd, learned": models.Denoise(regularizer="learned"),
    }
    for strength in (3, 4, 5):
        methods[f"OpenCV non-local means, h={strength}"] = partial(
            non_local_means, strength=strength
        )
    report("camera noise, dB", methods, cases)


def microscopy(data: Path | None) -> None:
    for peak in (100, 1000):
        methods = {
            "torchpd": models.Deconvolve(None, "poisson", ndim=3),
            "torchpd, TV": models.Deconvolve(None, "poisson", "tv", ndim=3),
            "100 Richardson-Lucy iterations": widefield.richardson_lucy,
        }
        cases = [widefield.recording((32, 64, 64), peak, wraps=False)]
        report(f"widefield, {peak} counts, correlation", methods, cases, widefield.correlation)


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
        "deconvolution, dB",
        {
            "torchpd": models.Deconvolve(),
            "torchpd, learned": models.Deconvolve(regularizer="learned"),
            "scikit-image Wiener": wiener,
        },
        cases,
    )


def inpainting(data: Path | None) -> None:
    def text(shape: torch.Size) -> Tensor:
        page = np.zeros(shape, np.uint8)
        for row in range(20, shape[0], 26):
            cv2.putText(page, "the quick brown fox " * 5, (-row % 40 - 40, row), 0, 0.7, 255, 2)
        return torch.tensor(page < 128)

    methods = {
        "torchpd": models.Inpaint(),
        "torchpd, learned": models.Inpaint(regularizer="learned"),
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
