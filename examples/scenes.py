"""Training images that may be shipped: public-domain and CC0 photographs, and dead leaves."""

import math

import torch
import torch.nn.functional as F
from common import photograph
from torch import Tensor

# None of these is in the gallery or a benchmark.
COLOURED = ("rocket", "rocket", "hubble_deep_field", "retina")
GREY = ("brick", "grass", "gravel", "text", "cell")


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def pick(choices: list | tuple):
    return choices[torch.randint(len(choices), ())]


def turned(image: Tensor, size: int, zoom: float) -> Tensor:
    """A square at a random place and angle, with `zoom` pixels for each of the image's."""
    angle, (height, width) = uniform(0, 2 * math.pi) * (uniform(0, 1) < 0.6), image.shape[2:]
    cos, sin = (size / zoom * f(angle) for f in (math.cos, math.sin))
    x, y = uniform(-0.6, 0.6), uniform(-0.6, 0.6)
    matrix = torch.tensor([[[cos / width, sin / width, x], [-sin / height, cos / height, y]]])
    grid = F.affine_grid(matrix, [1, 1, size, size], align_corners=False)
    return F.grid_sample(image, grid, "bicubic", "reflection", align_corners=False)[0]


def blurred(image: Tensor, sigma: float) -> Tensor:
    taps = torch.softmax(-0.5 * (torch.arange(-6, 7) / sigma) ** 2, 0)
    planes = F.pad(image.flatten(0, -3)[:, None], (6, 6, 6, 6), "replicate")
    return F.conv2d(F.conv2d(planes, taps.view(1, 1, 1, -1)), taps.view(1, 1, -1, 1)).view(
        image.shape
    )


def dead_leaves(size: int, textures: list[Tensor]) -> Tensor:
    """Shapes of all sizes fall on each other, which gives the statistics of natural edges."""
    image, smallest = torch.full((3, size, size), uniform(0.2, 0.8)), log_uniform(4.5, 30)
    saturation, contrast, tint = uniform(0.02, 0.2), uniform(0.4, 1), 0.08 * torch.randn(3, 1, 1)
    grain, coherent = log_uniform(0.2, 2), uniform(0, math.pi)
    radii = (smallest * torch.rand(int(2.5 * (size / smallest) ** 1.5) + 20) ** -0.75).clamp(
        max=size / 2
    )
    for number, radius in enumerate([size, *radii.tolist()]):
        top, left = (int(uniform(-radius, size - radius)) if number else -size // 2 for _ in "yx")
        rows, columns = (range(max(k, 0), min(k + int(2 * radius) + 1, size)) for k in (top, left))
        if not (rows and columns):
            continue
        y = (torch.arange(rows.start, rows.stop)[:, None] - top - radius) / radius
        x = (torch.arange(columns.start, columns.stop) - left - radius) / radius
        angle = pick([uniform(0, math.pi), uniform(0, math.pi), coherent, uniform(-0.05, 0.05)])
        along, across = (math.cos(a) * x + math.sin(a) * y for a in (angle, angle + math.pi / 2))
        bend = pick([0, uniform(-0.4, 0.4)]) * along**2
        thin = (across + bend) * (
            pick([1, 1, log_uniform(1, 4), log_uniform(2, 30)]) if number else 1
        )
        power = pick([2, 2, 1, 20])
        edge = (along.abs() ** power + thin.abs() ** power) ** (1 / power)
        cover = ((0.75 - edge) * radius / pick([0.3, 0.3, 0.3, log_uniform(0.5, 8)]) + 0.5).clamp(
            0, 1
        )
        paint = 0.5 + contrast * uniform(-0.45, 0.45) + tint + saturation * torch.randn(3, 1, 1)
        shade = 1 + uniform(-0.3, 0.3) * across + uniform(-0.2, 0.2) * edge.clamp(max=1) ** 2
        if radius > 8 and (kind := uniform(0, 1)) < 0.45:
            texture = turned(pick(textures), max(cover.shape), log_uniform(0.7, 3))
            shade = shade + grain * log_uniform(0.1, 1) * texture[:, : len(rows), : len(columns)]
        elif radius > 16 and kind < 0.53:
            shade = (
                shade + uniform(0.05, 0.4) * (uniform(0.3, 1.1) * radius * (across + bend)).sin()
            )
        image[:, rows.start : rows.stop, columns.start : columns.stop].lerp_(paint * shade, cover)
    return image


def scenes(count: int, size: int) -> list[Tensor]:
    """`(3, size, size)` in [0, 1]. They are drawn larger, and go through a camera."""
    coloured, grey = ([photograph(name) for name in names] for names in (COLOURED, GREY))
    textures = [(x - x.mean()) * 0.2 / x.std() for x in grey[:3]]
    found = []
    for number in range(count):
        if number % 8 == 0:
            image = turned(pick(coloured), 2 * size, log_uniform(1, 2))
            image = (image / image.quantile(0.99)).clamp(0, 1) ** uniform(0.6, 1)
        elif number % 8 == 1:
            image = turned(pick(grey), 2 * size, log_uniform(1, 2)) * (
                1 + 0.1 * torch.randn(3, 1, 1)
            )
        else:
            image = dead_leaves(2 * size, textures)
        image = F.avg_pool2d(blurred(image, uniform(0.4, 1.3)), 2)
        # Even a clean photograph has some grain.
        found.append((image + uniform(0, 0.008) * torch.randn(size, size)).clamp(0, 1))
    return found
