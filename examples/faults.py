"""What sensors and files add to a clean picture `(C, H, W)`, a stack or a signal, in [0, 1]."""

from collections.abc import Callable
from typing import NamedTuple

import cameras
import torch
import torch.nn.functional as F
from chance import blurred, happens, log_uniform, pick, uniform, weighted
from torch import Tensor

from torchpd.models import gaussian_kernel
from torchpd.operators import Blur, Warp


def none(clean: Tensor) -> Tensor:
    return clean


def white(clean: Tensor) -> Tensor:
    """Now and then each channel has its own level, or all have the same noise."""
    sigma = pick([log_uniform(0.002, 0.1), log_uniform(0.004, 0.4)])
    sigma = sigma * (pick([0, 0, 0, 0.4]) * torch.randn_like(clean.flatten(1)[:, :1])).exp()
    noise = torch.randn_like(clean[:1] if happens(0.05) else clean)
    return clean + (sigma * noise.flatten(1)).view_as(clean)


def correlated(clean: Tensor) -> Tensor:
    """White noise that was smoothed, as by interpolation."""
    noise = blurred(torch.randn_like(clean), log_uniform(0.45, 1.4))
    noise = noise.lerp(noise[:1], pick([0, 0, uniform(0, 1)]))
    return clean + log_uniform(0.004, 0.1) * noise / noise.std()


def grain(clean: Tensor) -> Tensor:
    """A camera's, after its demosaicing and its own denoising."""
    if clean.ndim != 3:
        return correlated(clean)
    noise = cameras.grain(clean.expand(3, -1, -1))
    noise = noise if len(clean) == 3 else noise.mean(0, True)
    return clean + pick([log_uniform(0.004, 0.06), log_uniform(0.008, 0.03)]) * noise


def shot(clean: Tensor) -> Tensor:
    """Counts, from under one photon up, perhaps with a sensor's read noise."""
    peak = pick([log_uniform(0.5, 100), log_uniform(30, 30_000)])
    counts = torch.poisson(peak * clean.clamp(min=0))
    return (counts + pick([0, 0, log_uniform(0.3, 5)]) * torch.randn_like(clean)) / peak


#: How often each is drawn.
NOISES = {none: 27, white: 28, correlated: 10, grain: 16, shot: 19}


class Recording(NamedTuple):
    f: Tensor
    #: The name of its noise, and the quality of its JPEG, if it is one.
    noise: str
    quality: int | None
    #: The bits of its integers, or None for floats.
    bits: int | None


def recorded(clean: Tensor, noise: Callable[[Tensor], Tensor]) -> Recording:
    """With this noise, and saved in some way. Integers are shares of their maximum."""
    f, name = noise(clean), noise.__name__
    # Few counts exceed any white, so they stay floats.
    if f.max() > 2 or (noise is not grain and happens(0.45)):
        return Recording(f, name, None, None)
    if clean.ndim == 3 and happens(0.6 if noise in (none, grain) else 0.2):
        quality = int(
            pick([uniform(15, 98), uniform(70, 98), uniform(90 if noise is grain else 40, 99)])
        )
        return Recording(cameras.saved(f, quality), name, quality, 8)
    top = 2 ** (bits := pick([8, 8, 8, 16])) - 1
    return Recording((top * f).round().clamp(0, top) / top, name, None, bits)


class Situation(NamedTuple):
    """`truth` has gone through a lens or a resizer to give `clean`, and was then recorded."""

    truth: Tensor
    clean: Tensor
    recording: Recording
    kernel: Tensor | None = None


def varied(scene: Tensor, sizes: tuple[int, ...], channels: int) -> Tensor:
    """A part of a scene, turned, in grey or with its colours exchanged."""
    for axis, size in enumerate(sizes, -len(sizes)):
        scene = scene.narrow(axis, int(torch.randint(scene.shape[axis] - size + 1, ())), size)
    scene = scene.float().flip(-1) if happens(0.5) else scene.float()
    scene = scene.rot90(pick([0, 1, 2, 3]), (-2, -1)) if len(sizes) > 1 else scene
    if len(scene) > channels:
        return scene.mean(0, True) if happens(0.7) else scene[pick([0, 1, 2])][None]
    scene = scene.expand(channels, *scene.shape[1:])
    return scene[torch.randperm(channels)] if happens(0.3) else scene


def situation(scene: Tensor, task: str, size: int, channels: int, scale: int = 2) -> Situation:
    """A recording with this side, for the task `"noise"`, `"blur"` or `"samples"`.

    A signal has the length of a quarter of its square. The scene may limit the blur.
    """
    ndim, noise = scene.ndim - 1, weighted(NOISES)
    sizes = ((size**2 // 4,), (size, size), (scene.shape[1], size, size))[ndim - 1]
    if task == "samples":
        truth = varied(scene, (scale * size,) * 2, channels)
        return Situation(truth, clean := cameras.shrunk(truth, scale), recorded(clean, noise))
    if task == "noise":
        clean = varied(scene, sizes, channels)
        # At a camera's own resolution, few pictures are sharp to the pixel.
        if ndim == 2 and happens(0.75 if noise is grain else 0.2):
            clean = blurred(clean, log_uniform(0.5, 2))
        return Situation(clean, clean, recorded(clean, noise))
    reach = min(pick([3, 4, 6, 9, 12]), (scene.shape[-1] - sizes[-1]) // 2, max(size // 4, 3))
    kernel = cameras.kernel(2 * reach + 1)
    if ndim != 2:
        widths = [uniform(0.3, 0.66)] * (ndim == 3) + [uniform(0.2, 0.33) * reach] * (ndim // 2 + 1)
        kernel = gaussian_kernel(widths, truncate=3)
    margins = [n // 2 for n in kernel.shape]
    scene = (
        F.pad(scene.float(), (0, 0, 0, 0, *margins[:1] * 2), "replicate") if ndim == 3 else scene
    )
    scene = varied(scene, tuple(n + 2 * k for n, k in zip(sizes, margins, strict=True)), channels)
    clean = Blur(kernel, "valid", ndim, "fft")(scene[None])[0]
    truth = F.pad(scene, [-k for k in reversed(margins) for _ in range(2)])
    return Situation(truth, clean, recorded(clean, noise), kernel)


def burst(truth: Tensor, scale: int, is_exact: bool = False) -> tuple[Situation, Tensor]:
    """The situation of the middle frame, and all frames. Some are soft, or have hot pixels.

    If it `is_exact`, the scene moves by whole fine pixels, so that no interpolation softens it.
    """
    count, reach = pick([2, 3, 5, 7]), pick([0, 0.5, 1, 2, 2, 3]) * scale
    shifts = reach * (2 * torch.rand(count, 2, 1, 1) - 1)
    shifts = shifts.round() if is_exact else shifts
    shifts[count // 2] = 0
    moved = Warp(shifts.expand(-1, -1, *truth.shape[1:]), "bicubic")
    views = list(moved(truth.expand(count, -1, -1, -1)))
    for k in range(count) if happens(0.25) else ():
        if k != count // 2 and happens(0.7):
            views[k] = blurred(views[k], uniform(0.2, 1) * scale)
    # As one picture, the frames get the same resizer and the same level of noise.
    cleans = cameras.shrunk(torch.cat(views), scale).chunk(count)
    recording = recorded(torch.cat(cleans, 2), weighted(NOISES))
    frames = torch.stack(recording.f.chunk(count, 2))
    if happens(0.2):
        frames = frames.where(torch.rand(frames.shape[2:]) > 0.004, frames.max().clamp(min=1))
    middle = recording._replace(f=frames[count // 2])
    return Situation(truth, cleans[count // 2], middle), frames
