"""What cameras do to a scene: kernels, resizers, grain, compression and lamps that clip."""

import io
import math

import numpy as np
import torch
import torch.nn.functional as F
from chance import blurred, happens, log_uniform, pick, uniform, weighted
from PIL import Image
from torch import Tensor

from torchpd import models
from torchpd.models.kernels.resizers import resizer_taps

#: How often each makes the small picture.
RESIZERS = {"bicubic": 45, "box": 27, "lanczos": 14, "lens": 8, "bilinear": 3, "unfiltered": 3}


def shake(size: int) -> Tensor:
    """A path whose speed drifts."""
    speed = torch.randn(2, 80).cumsum(1) + uniform(0, 4) * torch.randn(2, 1)
    path = (speed - uniform(0, 1) * speed.mean(1, True)).cumsum(1)
    path = path - (path.amax(1, True) + path.amin(1, True)) / 2
    path = path * (size / 2 - 1.5) / path.max()
    distance = torch.arange(size)[:, None] - size // 2 - path[:, None]
    down, across = torch.exp(-((distance / uniform(0.55, 1.1)) ** 2).clamp(max=30))
    return (kernel := down @ across.T) / kernel.sum()


def kernel(size: int) -> Tensor:
    """A shake, a streak, a defocus or a Gaussian, on an odd number of taps."""
    if happens(0.62):
        return shake(size)
    found = pick(
        [
            lambda: models.gaussian_kernel(uniform(0.6, size / 8)),
            lambda: models.disc_kernel(uniform(1, size / 3)),
            lambda: models.streak_kernel(uniform(3, size - 3), uniform(0, 180)),
        ]
    )()
    return centred(found, size)


def centred(taps: Tensor, size: int) -> Tensor:
    taps = F.pad(taps, [(size - n) // 2 for n in taps.shape[::-1] for _ in range(2)])
    return taps / taps.sum()


def mistaken(kernels: Tensor) -> Tensor:
    """Turned, stretched and softened a little, as measured or estimated kernels are."""
    matrix = torch.eye(2, 3) + F.pad(uniform(0, 0.05) * torch.randn(2, 2), (0, 1))
    grid = F.affine_grid(matrix.expand(len(kernels), 2, 3), kernels.shape, align_corners=False)
    found = F.grid_sample(kernels, grid, "bicubic", align_corners=False).relu()
    found = blurred(found, uniform(0.2, 0.5))
    return found / found.sum((2, 3), True)


def shrunk(truth: Tensor, scale: int) -> Tensor:
    """`(C, H, W)` through one of the resizers that people use, or through a mild lens."""
    name = weighted(RESIZERS)
    if name == "lens":
        return F.avg_pool2d(blurred(truth, uniform(0.15, 0.4) * scale), scale)
    if name == "box":
        return F.avg_pool2d(truth, scale)
    size = [n // scale for n in truth.shape[1:]]
    if name == "unfiltered":
        return F.interpolate(truth[None], size, mode="bilinear")[0]
    if name != "lanczos":
        return F.interpolate(truth[None], size, mode=name, antialias=True)[0]
    taps = resizer_taps(name, scale).float()
    x = F.pad(truth, ((len(taps) - scale) // 2,) * 4, "replicate")
    return (x.unfold(1, len(taps), scale) @ taps).unfold(2, len(taps), scale) @ taps


def grain(clean: Tensor) -> Tensor:
    """Of unit variance, for `(3, H, W)`. Demosaicing and a camera's own denoising correlate the
    brightness a little, and the colours more. The tone curve makes it depend on the level."""

    def field(channels: int, width: float) -> Tensor:
        return (x := blurred(torch.randn(channels, *clean.shape[1:]), width)) / x.std()

    fine = field(1, uniform(0.4, 1.1))
    fine = fine - pick([0, uniform(0, 0.8)]) * blurred(fine, 1.5)
    colours = field(3, log_uniform(0.8, 3)) + uniform(0, 0.7) * field(3, uniform(3, 6))
    colours = torch.tensor([1.0, 0.6, 1.2]).view(3, 1, 1) * colours
    noise = fine / fine.std() + log_uniform(0.25, 1.2) * colours
    noise = noise + uniform(0, 0.35) * field(1, uniform(1.5, 4))
    noise = noise + log_uniform(0.02, 0.25) * torch.randn_like(clean)
    level = clean.lerp(clean.mean(0), uniform(0, 1)).relu()
    noise = noise * (level + 0.1) ** uniform(-0.8, 0.4) * (1 - level**4 * uniform(0, 0.8))
    if happens(0.65):
        # That denoising spares edges, and leaves the rare large values.
        slope = torch.hypot(*torch.gradient(blurred(clean.mean(0), 1.0)))
        edges = (blurred(slope, 1.0) / log_uniform(0.01, 0.05)).tanh()
        noise = noise * (1 + uniform(0.3, 1.8) * edges) * (uniform(0, 0.35) * field(1, 1.5)).exp()
    return noise / noise.std()


def saved(image: Tensor, quality: int | None = None) -> Tensor:
    """`(C, H, W)` in eight bits, and as a JPEG of this quality."""
    levels = (255 * image).round().clamp(0, 255).byte()
    if quality:
        picture = Image.fromarray(levels.permute(1, 2, 0).squeeze(2).numpy())
        picture.save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=pick([0, 1, 2]))
        levels = torch.tensor(np.atleast_3d(Image.open(file))).permute(2, 0, 1)
    return levels / 255


def with_lamps(light: Tensor) -> Tensor:
    """`(C, H, W)` at night, with points that are far brighter than a sensor can hold."""
    light = light * log_uniform(0.15, 1.3)
    for _ in range(pick([1, 2, 3])):
        (top, left), side = torch.randint(light.shape[1] - 3, (2,)).tolist(), pick([1, 2, 2, 3, 5])
        tint = (0.3 * torch.randn(len(light), 1, 1)).exp()
        light[:, top : top + side, left : left + side] = (
            log_uniform(4, 150) / math.sqrt(side) * tint
        )
    return light
