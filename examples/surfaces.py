"""What the things in a synthetic scene are covered with. Each function paints `(3, size, size)`."""

import functools
import math
import string

import numpy as np
import pywt.data
import skimage.data
import torch
import torch.nn.functional as F
from chance import happens, log_uniform, pick, uniform, waves
from matplotlib import cbook
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

# Shapes are drawn this many times larger, which smooths their edges.
FINER = 2


@functools.cache
def photographs() -> dict[str, Tensor]:
    """Public-domain and CC0 pictures inside other packages. None is in a benchmark."""
    names = "rocket", "brick", "grass", "gravel", "text", "hubble_deep_field", "retina"
    arrays = {name: getattr(skimage.data, name)() for name in (*names, "immunohistochemistry")}
    arrays["portrait"] = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg", False)))
    arrays["ascent"] = pywt.data.ascent()
    found = {
        k: torch.tensor(np.atleast_3d(x)).permute(2, 0, 1)[None] / 255 for k, x in arrays.items()
    }
    found["retina"] = F.avg_pool2d(found["retina"], 3)
    return found


def colour(count: int = 1) -> Tensor:
    """`(count, 3)`. Most things are not far from grey."""
    tint = torch.randn(count, 3) * pick([0.05, 0.15, 0.4]) + torch.randn(count, 1) * WARM
    return ((0.04 + 0.9 * torch.rand(count, 1)) * tint.exp()).clamp(max=1)


WARM = torch.tensor([0.15, 0.0, -0.2])


def coordinates(size: int, bend: float) -> Tensor:
    """`(2, size, size)` in pixels, on a plane that is turned, seen at a slant, and draped."""
    line = torch.arange(size) / size - 0.5
    place = torch.stack(torch.meshgrid(line, line, indexing="xy"))
    depth = 1 + pick([0, uniform(0, 0.9)]) * place[pick([0, 1])] * pick([-1, 1])
    angle = pick([uniform(0, 2 * math.pi), pick([0, 0.5, 1, 1.5]) * math.pi + uniform(-0.06, 0.06)])
    turn = torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    place = (turn @ (place / depth).flatten(1)).view(2, size, size)
    cells = uniform(1, 6)
    return size * (place + bend / cells * waves(size, cells, 2))


def sampled(image: Tensor, place: Tensor) -> Tensor:
    """At these pixels from a random point. The image is mirrored at its edges."""
    extent = torch.tensor(image.shape[:1:-1])
    grid = 2 * place.permute(1, 2, 0) / extent + 1.2 * torch.rand(2) - 0.6
    return F.grid_sample(image, grid[None], "bicubic", "reflection", align_corners=False)[0]


def grain(size: int) -> Tensor:
    """`(1, size, size)` of unit variance: clouds, plaster, wood, water, fur or gravel."""
    if happens(0.3):
        source = photographs()[pick(["grass", "gravel", "gravel", "brick"])]
        field = sampled(source, coordinates(size, 0.05) / log_uniform(1, 4))
    else:
        down, across = torch.fft.fftfreq(size)[:, None], torch.fft.rfftfreq(size)
        angle, stretch = uniform(0, math.pi), pick([1, log_uniform(1, 4), log_uniform(3, 25)])
        along, athwart = (
            math.cos(a) * across + math.sin(a) * down for a in (angle, angle + math.pi / 2)
        )
        frequency = athwart.hypot(stretch * along)
        gain = (frequency / log_uniform(0.004, 0.15)).square().add(1) ** -uniform(0.5, 1.4)
        field = torch.fft.irfft2(gain * torch.randn_like(gain, dtype=torch.cfloat), (size, size))
        field = field[None] / field.std()
        if stretch > 2:
            field = sampled(field[None], coordinates(size, uniform(0, 0.2)))
        field = pick([torch.clone, torch.clone, torch.abs, torch.exp, _cliffs])(0.7 * field)
    return (field - field.mean()) / (field.std() + 1e-6)


def _cliffs(field: Tensor) -> Tensor:
    return (log_uniform(2, 10) * (field - uniform(0, 1))).tanh() + 0.3 * field


def outlines(size: int, radii: Tensor) -> list[list[float]]:
    """Polygons of one kind: pebbles, leaves, blades, splinters or boards."""
    count, corners = len(radii), pick([3, 4, 4, 4, 6, 32, 32, 32])
    around = (torch.arange(corners) + 0.5) * (2 * math.pi / corners)
    lobes = torch.arange(2, 7)[:, None] * around + 7 * torch.rand(count, 5, 1)
    rough = pick([0, uniform(0, 0.2)]) * (torch.rand(count, 5, 1) * lobes.cos()).sum(1)
    thinness = pick([1.5, 3, 8, 30]) ** torch.rand(count, 1).sqrt()
    along, across = (1 + rough) * around.cos(), (1 + rough) * around.sin() / thinness
    across = across + (corners > 6) * pick([0, 0.3]) * torch.randn(count, 1) * along**2
    spread = pick([0, 0.15, 3, 3]) if corners != 4 else pick([0, 0, 0, 0.15, 3])
    angle = pick([uniform(0, math.pi), uniform(-0.05, 0.05)]) + spread * torch.randn(count, 1)
    if corners == 4:
        angle = angle + torch.randint(2, (count, 1)) * pick([math.pi / 2, uniform(1, 2.1)])
    points = torch.complex(along, across) * torch.polar(radii[:, None] * thinness**0.3, angle)
    points = torch.view_as_real(points) + size * (1.2 * torch.rand(count, 1, 2) - 0.1)
    return points.flatten(1).tolist()


def drawn(size: int, polygons: list[list[float]], paints: Tensor) -> Tensor:
    """The first paint is the ground."""
    ground, *fills = map(tuple, (255 * paints.clamp(0, 1)).round().int().tolist())
    pen = ImageDraw.Draw(canvas := Image.new("RGB", (FINER * size,) * 2, ground))
    for polygon, fill in zip(polygons, fills, strict=True):
        pen.polygon([FINER * k for k in polygon], fill)
    return torch.tensor(np.array(canvas.reduce(FINER))).permute(2, 0, 1) / 255


def plain(size: int) -> Tensor:
    """Sky, skin or a wall."""
    return colour().view(3, 1, 1) * (1 + log_uniform(0.002, 0.05) * grain(size))


def rough(size: int) -> Tensor:
    tint = 1 + uniform(0, 0.4) * torch.randn(3, 1, 1)
    strength = log_uniform(0.05, 0.4) * (uniform(0, 0.6) * waves(size, uniform(1, 6))).exp()
    return colour().view(3, 1, 1) * (1 + tint * strength * grain(size))


def leaves(size: int) -> Tensor:
    """Dead leaves: shapes of all sizes fall on each other, as the things in nature do."""
    least = log_uniform(4, 40)
    count = min(int(log_uniform(0.05, 0.8) * (size / least) ** 2) + 8, 2000)
    polygons = outlines(size, (least * torch.rand(count) ** -uniform(0.3, 0.8)).clamp(max=size / 2))
    paints = colour().lerp(colour(count + 1), log_uniform(0.25, 1))
    if happens(0.3):
        paints = paints[torch.randint(pick([2, 3, 5]), (count + 1,))]
    # Each leaf takes its own share of two shadings and of a grain.
    shares = 2 * drawn(size, polygons, torch.rand(count + 1, 3)) - 1
    shadings = uniform(0.05, 0.35) * waves(size, size / least / uniform(1.5, 5), 2)
    patterns = torch.cat([shadings, log_uniform(0.02, 0.25) * grain(size)])
    return drawn(size, polygons, paints) * (1 + (shares * patterns).sum(0))


def cloth(size: int) -> Tensor:
    """Stripes, checks or a motif that repeats."""
    place, period = coordinates(size, pick([0, uniform(0, 0.2)])), log_uniform(5, 40)
    phases = place * (2 * math.pi / period) * torch.tensor([1, log_uniform(0.4, 1)]).view(2, 1, 1)
    if happens(0.7):
        steep = log_uniform(0.3, period / 3)
        stripes = (steep * (phases.sin() + uniform(-0.8, 0.8))).tanh() / math.tanh(steep)
        pattern = pick([stripes[0], stripes[0], stripes[0], stripes.mean(0), stripes.amax(0)])
    else:
        orders = torch.randint(-2, 3, (5, 2)).float() * (period > 10 or 0.5)
        pattern = (orders @ phases.flatten(1) + 7 * torch.rand(5, 1)).sin().sum(0).view(size, size)
        pattern = (uniform(0.3, 2) * pattern).tanh()
    first, second = colour(2).view(2, 3, 1, 1)
    return first.lerp(second, log_uniform(0.3, 1) * (pattern + 1) / 2)


def ridges(size: int) -> Tensor:
    """Beams, frames and folds: any profile, drawn out along a line or a curve."""
    steps = torch.randn(2 * size, 1) * (torch.rand(2 * size, 1) < log_uniform(0.03, 0.25))
    profile = steps.T.cumsum(1)
    profile = profile[:, 60:] - profile[:, 60 - (lag := pick([3, 6, 15, 60])) : -lag]
    profile = F.avg_pool1d(profile, pick([2, 2, 4, 10]), 1)
    place = coordinates(size, pick([0, 0, uniform(0, 0.25)]))
    pattern = sampled((profile / (profile.std() + 1e-6))[None, None], place)
    return colour().view(3, 1, 1) * (log_uniform(0.1, 0.6) * pattern).exp()


def lettering(size: int) -> Tensor:
    height = log_uniform(14, 90)
    lines = (
        "".join(pick(string.ascii_letters + string.digits + " " * 10) for _ in range(50))
        for _ in range(int(size / height) + 1)
    )
    pen = ImageDraw.Draw(canvas := Image.new("L", (size, size)))
    pen.text((0, 0), "\n".join(lines), 255, ImageFont.load_default(height))
    ink = sampled(torch.tensor(np.array(canvas))[None, None] / 255, coordinates(size, 0.02))
    return plain(size).lerp(colour().view(3, 1, 1), ink)


def picture(size: int) -> Tensor:
    """A part of a photograph, at any angle and in other tones."""
    favoured = ["ascent", "portrait", "rocket"] * 3
    source = photographs()[pick([*favoured, *photographs()])]
    place = coordinates(size, pick([0, uniform(0, 0.1)])) / log_uniform(0.9, 2.2)
    image = sampled(source, place * torch.tensor([pick([-1, 1]), 1]).view(2, 1, 1))
    image = (image / image.max()).clamp(min=1e-3) ** log_uniform(0.6, 1.4)
    image = 1 - image if happens(0.15) else image
    tones = 1 + uniform(0, 0.15) * torch.randn(3, 1, 1)
    return (tones * image)[torch.randperm(3) if happens(0.5) else slice(None)]
