"""From a first answer to the weights of the next solve."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import per_sample
from torchpd.models.learned.regularizer import frame
from torchpd.models.learned.regularizer.frame import Ridges
from torchpd.models.learned.regularizer.situations import FAINTEST, STRONGEST, Situation

#: For each task, the iterations of each of its solves.
SCHEDULES = {
    "noise": (8, 8, 10),
    "blur": (16, 16, 20, 24),
    "holes": (16, 16, 20, 20),
    "samples": (14, 14, 16),
}
_FILTERS = _WIDTH = 32
_CONDITIONS, _STAGES = 3, max(map(len, SCHEDULES.values()))
# How far the layers see, and the fewest rows for which that margin is worth computing.
_REACH, _FEWEST_ROWS = 3, 48
# The tables are few numbers with far to go, so they learn faster than the layers.
_PACE = 2


class Reweighting(nn.Module):
    """The filters, and a small CNN on the sizes of their responses.

    Responses are measured in units of the uncertainty, so nothing depends on the image's range.
    """

    def __init__(self) -> None:
        super().__init__()
        tasks, cosines, columns = len(SCHEDULES), frame.SIZE**2 - 1, 2 + _WIDTH + _FILTERS
        self.mixture = nn.Parameter(torch.zeros(_FILTERS, cosines))
        self.inward = nn.Parameter(torch.zeros(_WIDTH, _FILTERS + 1, 1, 1))
        self.hidden = nn.Parameter(torch.zeros(2, _WIDTH, _WIDTH, 3, 3))
        self.biases = nn.Parameter(torch.zeros(2, _WIDTH))
        self.outward = nn.Parameter(torch.zeros(_FILTERS, _WIDTH, 1, 1))
        self.damping = nn.Parameter(torch.zeros(_FILTERS, 1, 1))
        # Their columns shift the scale, the ceiling, the first layer and the last.
        self.by_stage = nn.Parameter(torch.zeros(tasks, _STAGES, columns))
        self.by_condition = nn.Parameter(torch.zeros(tasks, _CONDITIONS, columns))
        self.knees = nn.Parameter(torch.zeros(tasks, _STAGES, _FILTERS, 1))
        self.plane_shares = nn.Parameter(torch.zeros(tasks, 3, _FILTERS, 1))

    def forward(self, guide: Tensor, situation: Situation, stage: int) -> Ridges:
        """Return the regulariser of one stage, weighted by the last answer `guide`."""
        own = {name: parameter.to(guide) for name, parameter in self.named_parameters()}
        task, is_colour = list(SCHEDULES).index(situation.task), guide.shape[1] == 3
        level = situation.noise / situation.contrast
        conditions = [
            (level.clamp(FAINTEST, STRONGEST).log() + 3) / 2,
            situation.hardness,
            torch.full_like(level, is_colour),
        ]
        shifts = torch.stack(conditions, 1) @ own["by_condition"][task]
        shifts = _PACE * (shifts + own["by_stage"][task, stage])
        scale, ceiling = _usual(situation)
        scale, ceiling = scale * shifts[:, 0].exp(), ceiling * shifts[:, 1].exp()
        ceiling = ceiling * situation.sharpness

        taps = frame.tight_taps(own["mixture"])
        planes = frame.mirrored_planes(guide).forward(guide / per_sample(scale, guide))
        holes = torch.zeros_like(guide[:, :1]) if situation.holes is None else situation.holes
        curvature = guide.new_empty(
            guide.shape[0], 1 if is_colour else guide.shape[1], _FILTERS, *guide.shape[2:]
        )
        for top, bottom in frame.strips(planes[:, :, 2:-2], _FEWEST_ROWS):
            first, last = max(top - _REACH, 0), min(bottom + _REACH, guide.shape[2])
            found = frame.responses(planes[:, :, first : last + frame.SIZE - 1], taps)
            shares = _shares(found, holes[:, :, first:last], shifts[:, 2:], own)
            shares = shares[:, :, :, top - first : bottom - first]
            curvature[:, :, :, top:bottom] = shares * per_sample(ceiling, shares)

        grey, brightness, colour = _PACE * own["plane_shares"][task] + 2
        share = torch.stack([brightness - 2, colour, colour] if is_colour else [grey]).sigmoid()
        knee = 0.2 * (_PACE * own["knees"][task, stage]).exp()
        return Ridges(taps, curvature, ceiling, share, scale / situation.sharpness, knee)


def _usual(situation: Situation) -> tuple[Tensor, Tensor]:
    """Return the uncertainty of a response, and the curvature where the image is flat."""
    noise, contrast = situation.noise, situation.contrast
    if situation.task == "noise":
        return noise, torch.full_like(noise, 12)
    if situation.task == "holes":
        return noise, torch.ones_like(noise)
    return 0.5 * (noise * contrast).sqrt(), 50 * noise / contrast


def _shares(found: Tensor, holes: Tensor, shifts: Tensor, own: dict[str, Tensor]) -> Tensor:
    """Return each response's share of the ceiling. Only colours have theirs in common."""
    squares = _FILTERS * found.square()
    if squares.shape[1] == 3:
        squares = squares[:, :1] + 0.5 * squares[:, 1:].sum(1, keepdim=True)
    batch, count = squares.shape[:2]
    sizes = 0.5 * squares.flatten(0, 1).log1p()
    holes, shifts = (x.repeat_interleave(count, 0) for x in (holes, shifts[..., None, None]))
    x = (F.conv2d(torch.cat([sizes, holes], 1), own["inward"]) + shifts[:, :_WIDTH]).relu()
    for spacing, (weight, bias) in enumerate(zip(own["hidden"], own["biases"], strict=True), 1):
        x = (
            x + F.conv2d(F.pad(x, (spacing,) * 4, "replicate"), weight, bias, dilation=spacing)
        ).relu()
    logits = F.conv2d(x, own["outward"]) + shifts[:, _WIDTH:] - (1 + own["damping"]) * sizes
    # The floor keeps clear of denormal numbers, which are slow.
    return logits.clamp(min=-12).sigmoid().unflatten(0, (batch, count))
