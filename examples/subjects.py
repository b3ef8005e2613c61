"""Clean scenes of every kind that people restore. Many of them look like noise, and are none.

Each function draws one of this size, with values in [0, 1]. A picture is `(3, size, size)` or
`(1, size, size)`, a stack is `(1, depth, size, size)`, and a signal is `(1, length)`.
"""

import math
import string

import numpy as np
import scenes
import surfaces
import torch
import torch.nn.functional as F
from chance import blurred, happens, log_uniform, pick, uniform, waves, weighted
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchpd.operators import Warp

DEPTH = 8


def shrunk(image: Tensor, size: int) -> Tensor:
    """By one of the usual resizers."""
    if (mode := pick(["area", "bicubic", "bicubic", "bilinear"])) == "area":
        return F.interpolate(image[None], size, mode=mode)[0]
    return F.interpolate(image[None], size, mode=mode, antialias=True)[0]


def cut_out(source: Tensor, size: int, factor: float) -> Tensor:
    """A random square of `(C, H, W)`, shrunk by up to this factor."""
    side = min(round(size * factor), *source.shape[1:])
    top, left = (torch.randint(n - side + 1, ()) for n in source.shape[1:])
    part = source[:, top : top + side, left : left + side]
    return part if side == size else shrunk(part, size).clamp(0, 1)


def photograph(size: int) -> Tensor:
    """Things in front of each other. Shrinking makes their detail as fine as the pixels."""
    image = scenes.scene(round(size * pick([1, 1, uniform(1.2, 2)])), has_grain=False)
    image = image if image.shape[-1] == size else shrunk(image, size)
    # No real surface is smooth, and a photograph that passes for clean has a faint grain too.
    grain = blurred(torch.randn(1, size, size), uniform(0.2, 0.7))
    grain = grain / grain.std() * (uniform(0, 0.6) * waves(size, uniform(1, 8))).exp()
    return (image + pick([0, 1, 1]) * log_uniform(0.002, 0.013) * grain).clamp(0, 1)


def real_photograph(size: int) -> Tensor:
    """At its own size, its grain is a part of it. Shrunk, it has lost that."""
    source = pick(list(surfaces.photographs().values()))[0]
    return cut_out(source, size, pick([1, uniform(1.2, 2), uniform(2, 4)])) ** log_uniform(0.7, 1.4)


def texture(size: int) -> Tensor:
    """Grass, gravel, foliage, fur or cloth, all over the picture or in a part of it."""
    large = round(size * pick([1.2, 1.5, 2, 3]))
    paint = pick([surfaces.rough, surfaces.rough, surfaces.leaves, surfaces.leaves, surfaces.cloth])
    image = paint(large)
    if paint is not surfaces.rough:
        image = image * (1 + log_uniform(0.02, 0.3) * surfaces.grain(large))
    if happens(0.4):
        image = image.lerp(scenes.lit(large), scenes.silhouette(large))
    image = shrunk(image, size)
    return stretched(image) if happens(0.5) else image.clamp(0, 1)


def text(size: int) -> Tensor:
    """A page, from small print up."""
    fine = pick([1, 2, 3])
    height, canvas = fine * log_uniform(6, 24), Image.new("L", (fine * size,) * 2)
    pen, letters = (
        ImageDraw.Draw(canvas),
        string.ascii_lowercase * 3 + string.printable[:72] + " " * 30,
    )
    pen.fontmode = pick("LL1")
    rows = torch.randint(len(letters), (int(fine * size / height) + 1, size // 2)).tolist()
    page = "\n".join("".join(letters[k] for k in row) for row in rows)
    pen.text((0, 0), page, 255, ImageFont.load_default(height), spacing=height * uniform(0, 0.6))
    return inked(torch.tensor(np.array(canvas.reduce(fine)))[None] / 255)


def drawing(size: int) -> Tensor:
    """Flat colours and lines, as in a chart, a map or a comic."""
    count = round(log_uniform(2, 150))
    radii = size * log_uniform(0.1, 0.6) / count**0.4 * (0.3 + torch.rand(count))
    fine, paints = pick([1, 2, 3]), (255 * surfaces.colour(count + 1)).int().tolist()
    canvas = Image.new("RGB", (fine * size,) * 2, pick([tuple(paints[0]), "white"]))
    pen, style, width = ImageDraw.Draw(canvas), pick(["fill", "line", "both"]), pick([1, 1, 2, 3])
    for polygon, paint in zip(surfaces.outlines(size, radii), paints[1:], strict=True):
        fill, line = None if style == "line" else tuple(paint), None if style == "fill" else "black"
        pen.polygon([fine * k for k in polygon], fill, line, width)
    return torch.tensor(np.array(canvas.reduce(fine))).permute(2, 0, 1) / 255


def pixel_art(size: int) -> Tensor:
    """A few colours in cells of one pixel or more, with dithered shades."""
    cell, palette = pick([1, 1, 1, 2, 3, 4, 6]), torch.rand(pick([2, 3, 4, 8, 16]), 3)
    side = math.ceil(size / cell)
    field = stretched(blurred(torch.randn(1, side, side), log_uniform(0.6, 5)))[0] * len(palette)
    checks = (torch.arange(side)[:, None] + torch.arange(side)) % 2
    field = field + pick([0, 1]) * checks * (waves(side, 3)[0] > uniform(-1, 1)) * uniform(0.3, 2)
    image = palette[field.long().clamp(max=len(palette) - 1)].permute(2, 0, 1)
    return image.repeat_interleave(cell, 1).repeat_interleave(cell, 2)[:, :size, :size]


def dots(size: int) -> Tensor:
    """The screen of a print, or a dither."""
    fine = pick([1, 2, 2, 3])
    tone = stretched(scenes.silhouette(size) + waves(size, log_uniform(1, 6)))
    if happens(0.15):
        levels = Image.fromarray((255 * tone[0]).byte().numpy()).convert("1")
        return inked(torch.tensor(np.array(levels))[None].float())
    tone = F.interpolate(tone[None], fine * size, mode="bilinear")[0]
    phases = surfaces.coordinates(fine * size, 0) * (2 * math.pi / fine / log_uniform(2.2, 10))
    screen = phases.cos().mean(0) if happens(0.75) else phases[0].cos()
    return inked(F.avg_pool2d((screen > 2 * tone - 1).float(), fine))


def barcode(size: int) -> Tensor:
    """Bars or a square code, which may be turned."""
    cell, rows = log_uniform(1, 5), pick([1, 2 * size])
    code = (torch.rand(1, 1, rows, 2 * size) < 0.5).float().expand(1, 1, 2 * size, -1)
    if happens(0.5):
        ink = F.interpolate(code[..., :size, :size], scale_factor=round(cell))[0, :, :size, :size]
    else:
        grid = surfaces.coordinates(2 * size, 0).permute(1, 2, 0)[None] / (2 * size * cell)
        ink = F.avg_pool2d(F.grid_sample(code, grid, "nearest", "reflection", False)[0], 2)
    if happens(0.5):
        margin = round(size * uniform(0.05, 0.3))
        ink = F.pad(F.pad(ink, [-margin] * 4), [margin] * 4)
    return inked(ink)


def mosaic(size: int) -> Tensor:
    """A colour sensor's raw values, with one colour at each pixel."""
    light = pick([photograph, real_photograph])(size).expand(3, -1, -1) ** pick([1, 2.2])
    light = light * torch.tensor([uniform(0.4, 1), 1, uniform(0.4, 1)]).view(3, 1, 1)
    rows, columns = ((torch.arange(size) + pick([0, 1])) % 2 for _ in range(2))
    return light.gather(0, (rows[:, None] + columns)[None])


def stars(size: int) -> Tensor:
    """From a few to a crowded cluster, over a sky that may hold a nebula."""
    density = log_uniform(3e-4, 0.08) * (uniform(0, 1) * waves(size, 2)).exp()
    flux = (torch.rand(1, size, size) < density) * log_uniform(5, 1000) ** (
        torch.rand(size, size) ** 2
    )
    flux = flux * (1 + 0.2 * torch.randn(pick([1, 3]), size, size)).relu()
    width = log_uniform(0.6, 2.2)
    light = blurred(flux, width).lerp(blurred(flux, 2.5 * width), uniform(0, 0.4))
    light = light / (light.max() + 1e-9) * pick([1, 1, log_uniform(1, 30)])
    nebula = pick([0, 0, log_uniform(0.003, 0.1)]) * surfaces.grain(size).exp()
    return (light + blurred(nebula, width) + log_uniform(0.002, 0.2)).clamp(0, 1)


def cells(size: int) -> Tensor:
    """Fluorescent bodies, filaments and spots on a dark ground, or tissue that fills the frame."""
    return torch.cat([_specimen(size, 1)[0] for _ in range(pick([1, 1, 3]))])


def stack(size: int) -> Tensor:
    """The same in depth."""
    return _specimen(size, DEPTH)


def series(size: int) -> Tensor:
    """The same in time, as it drifts across the frame."""
    wide, speed = _specimen(size + 32, 1)[0], log_uniform(0.05, 1.5) * torch.randn(2, 1, 1)
    times = torch.arange(-DEPTH, DEPTH).view(-1, 1, 1, 1)
    flows = (times * speed).expand(-1, -1, *wide.shape[1:])
    return (
        F.pad(Warp(flows, "bicubic")(wide.expand(len(times), 1, -1, -1)), [-16] * 4)
        .relu()
        .transpose(0, 1)
    )


def signal(size: int) -> Tensor:
    """Steps, peaks, a chirp, beats or a random walk. Its length is a part of the size's square."""
    length = size**2 // 4
    time, events = torch.arange(length), torch.rand(length) < log_uniform(0.002, 0.1)
    impulses, period = events * torch.randn(length), log_uniform(4, 300)
    line = pick(
        [
            lambda: impulses.cumsum(0),
            lambda: impulses.abs(),
            lambda: (time / period * (2 * math.pi + pick([0, 10]) * time / length)).sin(),
            lambda: torch.randn(round(period) + 12).pow(3).repeat(length)[:length],
            lambda: torch.randn(length).cumsum(0),
        ]
    )()
    if happens(0.7):
        line = blurred(line[None], log_uniform(0.7, 8))[0]
    return stretched(line)[None]


def inked(ink: Tensor) -> Tensor:
    """Ink on paper, sharp or through a lens."""
    paper, colour = uniform(0.7, 1) + torch.zeros(3, 1, 1), uniform(0, 0.6) * torch.rand(3, 1, 1)
    paper, colour = (paper, colour) if happens(0.8) else (colour, paper)
    image = 1 - ink if happens(0.3) else paper.lerp(colour, ink)
    return blurred(image, uniform(0.3, 0.9)) if happens(0.4) else image


def stretched(x: Tensor) -> Tensor:
    return (x - x.min()) / (x.max() - x.min() + 1e-9)


def _specimen(size: int, depth: int) -> Tensor:
    def smooth(x: Tensor, width: float) -> Tensor:
        along = (torch.arange(depth)[:, None] - torch.arange(depth)) * coarseness / width
        return torch.einsum("de,ehw->dhw", torch.softmax(-0.5 * along**2, 1), blurred(x, width))

    def field(width: float) -> Tensor:
        return (x := smooth(torch.randn(depth, size, size), width)) / x.std()

    coarseness, width = log_uniform(0.7, 4), log_uniform(0.6, 2.5)
    grain = (uniform(0, 0.7) * field(log_uniform(0.8, 4))).exp()
    parts = {
        "bodies": lambda: (field(log_uniform(3, 9)) > uniform(-0.5, 1.3)) * grain,
        "filaments": lambda: (field(log_uniform(2, 8)).abs() < log_uniform(0.02, 0.15)) * grain,
        "spots": lambda: (torch.rand_like(grain) < log_uniform(3e-4, 0.06)) * grain,
        "tissue": lambda: grain + uniform(0, 1) * field(log_uniform(0.8, 3)),
    }
    kinds = [pick(list(parts)) for _ in range(pick([1, 1, 2]))]
    light = sum(log_uniform(0.2, 1) * stretched(smooth(parts[k]().float(), width)) for k in kinds)
    light = stretched(light + pick([0, uniform(0, 0.5)]) * smooth(light, 4 * width))
    return (light if happens(0.85) else 1 - light).lerp(light.new_ones(()), uniform(0, 0.15))[None]


#: How often each kind of picture is drawn.
PICTURES = {
    photograph: 30,
    real_photograph: 12,
    texture: 16,
    text: 5,
    drawing: 5,
    pixel_art: 4,
    dots: 4,
    barcode: 3,
    mosaic: 3,
    stars: 7,
    cells: 9,
}


def picture(size: int) -> Tensor:
    """One of any kind."""
    return weighted(PICTURES)(size)
