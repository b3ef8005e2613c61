"""Training images that may be shipped: things in front of each other, seen through a lens."""

import surfaces
import torch
import torch.nn.functional as F
from chance import blurred, happens, log_uniform, pick, uniform, waves, weighted
from torch import Tensor

SHARES = {
    surfaces.plain: 4,
    surfaces.rough: 3,
    surfaces.leaves: 7,
    surfaces.cloth: 2,
    surfaces.ridges: 2,
    surfaces.lettering: 0.3,
    surfaces.picture: 4,
}
PHOTOGRAPHS = 0.15


def lit(size: int) -> Tensor:
    """A surface under uneven light, and now and then out of focus."""
    paint = weighted(SHARES)
    image = paint(size) * (uniform(0, 0.3) * waves(size, log_uniform(1, 8))).exp()
    image = image * (1 + uniform(0, 0.05) * waves(size, log_uniform(1, 12), 3))
    return blurred(image, log_uniform(0.7, 5)) if happens(0.25) else image


def silhouette(size: int) -> Tensor:
    """`(1, size, size)`: one where a thing covers what lies behind it."""
    if happens(0.55):
        count = round(log_uniform(2, 40))
        radii = size * log_uniform(0.25, 0.6) / count**0.5 * (0.5 + torch.rand(count))
        paints = torch.arange(count + 1.0)[:, None].expand(-1, 3)
        return surfaces.drawn(size, surfaces.outlines(size, radii), paints)[:1]
    cells, field = log_uniform(1.5, 5), -uniform(0, 0.8)
    for octave in range(pick([1, 2, 3, 5])):
        field = field + 0.42**octave * waves(size, cells * 2**octave)
    slope = torch.hypot(*torch.gradient(field, dim=(1, 2)))
    return (field / (slope + 1e-9) + 0.5).clamp(0, 1)


def composed(size: int) -> Tensor:
    image = lit(size)
    for _ in range(pick([1, 2, 3, 4])):
        cover = silhouette(size)
        cover = blurred(cover, log_uniform(0.7, 4)) if happens(0.2) else cover
        # A thing casts a shadow, and turns away from the light at its rim.
        soft = blurred(F.avg_pool2d(cover, 2), log_uniform(0.7, 6))
        soft = F.interpolate(soft[None], size, mode="bicubic")[0]
        shifted = soft.roll(torch.randint(-6, 7, (2,)).tolist(), (1, 2))
        behind = image * (1 - pick([0, uniform(0, 0.7)]) * shifted)
        image = behind.lerp(lit(size) * (1 + pick([0, uniform(-1, 1)]) * (1 - shifted)), cover)
    return image


def scene(size: int, has_grain: bool = True) -> Tensor:
    """`(3, size, size)` in [0, 1]. It is drawn twice as large."""
    is_real = happens(PHOTOGRAPHS)
    light = (surfaces.picture if is_real else composed)(2 * size).clamp(min=1e-3)
    # A lens mixes light, and the tone curve comes after it.
    gamma = 1 if is_real else pick([1, 2.2])
    light = blurred(light**gamma, uniform(0.3, 0.6 if is_real else 1.4))
    image = F.avg_pool2d(light, 2) ** (1 / gamma)
    if happens(0.3):
        image = image + uniform(0, 0.9) * (image - blurred(image, uniform(0.6, 1.3)))
    # Even a clean photograph has some grain.
    image = image + has_grain * log_uniform(0.001, 0.01) * torch.randn(size, size)
    return torch.where(image > 0.85, 0.85 + 0.15 * ((image - 0.85) / 0.15).tanh(), image).relu()
