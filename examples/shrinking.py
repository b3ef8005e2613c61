"""Small pictures as software makes and saves them, with the large ones that they came from."""

import cameras
import faults
import scenes
import subjects
import torch
from chance import happens, log_uniform, pick, uniform, weighted
from torch import Tensor


def scene(size: int) -> Tensor:
    """Mostly a photograph, and now and then print, a drawing, a sky or cells."""
    return (subjects.picture if happens(0.12) else scenes.scene)(size).expand(3, -1, -1)


def example(pool: list[Tensor], scale: int, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """A saved small picture with this side, that picture without its faults, and the truth."""
    size = side * scale
    truth = subjects.cut_out(pick(pool).float(), size, pick([1, uniform(1, 1.6)]))
    truth = faults.varied(truth, (size, size), 1 if happens(0.18) else 3)
    clean = cameras.shrunk(truth, scale)
    if happens(0.13):
        f = faults.recorded(clean, weighted(faults.NOISES | {faults.none: 0})).f
    elif happens(0.1):
        f = clean + pick([0, log_uniform(5e-4, 4e-3)]) * torch.randn_like(clean)
    else:
        f = cameras.saved(clean, int(uniform(25, 97)) if happens(0.33) else None)
    return f.expand(3, -1, -1), clean.expand(3, -1, -1), truth.expand(3, -1, -1)
