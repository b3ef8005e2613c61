"""Blurred photographs, for yardsticks.py and picture.py."""

from pathlib import Path

import numpy as np
import skimage.data
import torch
from common import noisy
from scipy.signal import fftconvolve
from torch import Tensor


def gaussian(sigma: float) -> np.ndarray:
    line = np.exp(-(np.arange(-round(3 * sigma), round(3 * sigma) + 1) ** 2) / (2 * sigma**2))
    return np.outer(line, line)


def disc(radius: int) -> np.ndarray:
    return np.clip(
        radius + 0.5 - np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]), 0, 1
    )


def shake(size: int, seed: int) -> np.ndarray:
    """A path with a random velocity."""
    path = np.random.default_rng(seed).standard_normal((400, 2)).cumsum(0).cumsum(0)
    path = (path - path.mean(0)) * (size // 2 - 1) / np.abs(path - path.mean(0)).max()
    rows, columns = (
        np.clip(1 - np.abs(np.arange(size) - size // 2 - p[:, None]), 0, 1) for p in path.T
    )
    return rows.T @ columns


def kernels(data: Path | None) -> dict[str, np.ndarray]:
    """With a folder of data, its recorded shakes take the place of simulated ones."""
    shakes = [np.load(data / f"kernels/levin{k}.npy") for k in (1, 4)] if data else []
    small, large = shakes or (shake(19, 0), shake(27, 1))
    found = {"shake, 19": small, "shake, 27": large, "defocus, 3": disc(3), "defocus, 6": disc(6)}
    found |= {f"Gaussian, {sigma}": gaussian(sigma) for sigma in (1.5, 3)}
    return {name: kernel / kernel.sum() for name, kernel in found.items()}


def photograph(name: str) -> Tensor:
    return (
        torch.tensor(np.atleast_3d(getattr(skimage.data, name)()) / 255)
        .float()
        .permute(2, 0, 1)[None]
    )


def shot(scene: Tensor, kernel: np.ndarray, sigma: float) -> tuple[Tensor, Tensor, Tensor]:
    """The picture, its kernel and its truth. Light from outside the frame reaches into it."""
    f, margin = fftconvolve(scene.numpy(), kernel[None, None], "valid"), len(kernel) // 2
    truth = scene[..., margin:-margin, margin:-margin]
    return noisy(torch.tensor(f).float(), sigma), torch.tensor(kernel).float(), truth


def psnr(x: Tensor, truth: Tensor) -> float:
    return float(-10 * (x.clamp(0, 1) - truth).square().mean().log10())
