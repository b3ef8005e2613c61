"""Photographs as they come to blind deblurring: sharp or blurred, and of any kind of scene."""

from typing import NamedTuple

import cameras
import faults
import subjects
import surfaces
import torch
import torch.nn.functional as F
from chance import blurred, happens, log_uniform, pick, uniform
from torch import Tensor

from torchpd.models import streak_kernel
from torchpd.models.images.tone import SRGB
from torchpd.operators import Blur


class Snapshot(NamedTuple):
    truth: Tensor
    f: Tensor
    #: None if the picture is sharp.
    kernel: Tensor | None
    #: Whether light was mixed, and the file holds sRGB's curve of it.
    has_curve: bool
    #: What was put on the picture after the blur.
    overlay: str


def combed(size: int) -> Tensor:
    """Bricks, wood, fur or beams. Their grain in one direction looks like a shake."""
    bricks = subjects.cut_out(surfaces.photographs()["brick"][0], size, uniform(1, 2))
    paint = pick([surfaces.ridges, surfaces.cloth, surfaces.rough])(size)
    return pick([bricks, paint * (1 + log_uniform(0.02, 0.2) * surfaces.grain(size))]).clamp(0, 1)


def sky(size: int) -> Tensor:
    """Stars in good focus, from a few up."""
    is_star = torch.rand(1, size, size) < log_uniform(3e-4, 0.02)
    light = blurred(is_star * log_uniform(2, 200) ** torch.rand(size, size) ** 2, uniform(0.5, 1.1))
    return (
        pick([1, 1, 3]) * subjects.stretched(light) * uniform(0.4, 0.9) + uniform(0.01, 0.2)
    ).clamp(max=1)


#: How often each kind of scene is drawn.
SCENES = {
    subjects.photograph: 25,
    subjects.real_photograph: 20,
    subjects.texture: 10,
    subjects.text: 22,
    subjects.drawing: 4,
    subjects.dots: 2,
    sky: 14,
    combed: 12,
}


def border(size: int) -> Tensor:
    """The mask of a scanned print's margin."""
    width = round(size * uniform(0.02, 0.1))
    return F.pad(torch.zeros(1, size - 2 * width, size - 2 * width), [width] * 4, value=1)


def stamp(size: int) -> Tensor:
    """The mask of a line of letters in a corner."""
    height, length, margin = (
        round(size * uniform(*x)) for x in ((0.05, 0.1), (0.2, 0.4), (0, 0.05))
    )
    page = subjects.text(size).mean(0, True)
    ink = subjects.stretched((page - page.median()).abs())[:, :height, :length]
    return F.pad(ink, [size - length - margin, margin, size - height - margin, margin])


def subject(size: int) -> Tensor:
    """The mask of something that the camera has followed."""
    place = torch.linspace(-1, 1, size)
    down, across = ((place - uniform(-0.3, 0.3)) / uniform(0.2, 0.55) for _ in range(2))
    return (10 * (1 - down[:, None].hypot(across))).clamp(0, 1)[None]


def shaken(light: Tensor, kernel: Tensor) -> Tensor:
    """A camera that turns blurs each part of the picture a little differently."""
    kernels = [kernel[None, None]] * 2
    for _ in range(pick([0, 0, 1, 3])):
        kernels = [cameras.mistaken(x) for x in kernels]
    left, right = (Blur(x, "valid", method="fft")(light[None])[0] for x in kernels)
    return left.lerp(right, torch.linspace(0, 1, left.shape[-1]))


def snapshot(scene: Tensor, is_sharp: bool, has_lamps: bool = False) -> Snapshot:
    """Of a square scene. It comes out smaller by the kernel's reach."""
    size, has_curve = scene.shape[-1], has_lamps or happens(0.5)
    reach = min(pick([4, 5, 7, 9, 11, 14, 18]) * (1 + (size > 400)), size // 13)
    kernel = cameras.kernel(taps := 2 * reach + 1)
    if happens(0.1):
        kernel = cameras.centred(streak_kernel(uniform(4, taps - 3), uniform(0, 180)), taps)
    if happens(0.15):
        # A soft lens, or more pixels than it can fill.
        kernel = cameras.centred(blurred(kernel, uniform(0.8, 2)), taps)
    scene = faults.varied(scene, scene.shape[1:], 1 if len(scene) == 1 else pick([1, 3]))
    light = SRGB.light(scene) if has_curve else scene
    light = cameras.with_lamps(uniform(0.1, 0.6) * light) if has_lamps else light
    # A lens that is in focus has a slight blur too.
    light = blurred(light, uniform(0.3, 0.65)) if happens(0.25) else light
    sharp = F.pad(light, [-reach] * 4)
    seen = sharp if is_sharp else shaken(light, kernel)
    truth, clean = (SRGB.values(x.clamp(0, 1)) if has_curve else x for x in (sharp, seen))
    if overlay := pick([None] * 13 + [border, stamp, subject]):
        mask, level = overlay(truth.shape[-1]), torch.tensor(pick([0, 1, uniform(0.7, 1)]) * 1.0)
        truth, clean = (
            x.lerp(truth if overlay is subject else level, mask) for x in (truth, clean)
        )
    noise = pick([torch.randn_like(clean), cameras.grain(clean.expand(3, -1, -1))[: len(clean)]])
    f = clean + pick([0, 1, 1, 1, 1]) * log_uniform(0.002, 0.025) * noise
    f = cameras.saved(f, pick([None, None, int(uniform(70, 98))]))
    return Snapshot(
        truth, f, None if is_sharp else kernel, has_curve, getattr(overlay, "__name__", "none")
    )
