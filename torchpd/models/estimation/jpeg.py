"""What JPEG has taken from an image, judged by the seams between its blocks.

Compression removes the fine grain by which noise is measured, and leaves larger errors in its
place. A step between two pixels adds 1, 2 and 1 times its height to three third differences,
which a smooth scene hardly has.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import safe_sqrt
from torchpd.distributed import Slab
from torchpd.models.estimation.levels import Levels, excerpt, whole_sizes

_BLOCK, _FEWEST_BLOCKS, _MOST_LINES = 8, 6, 128
# The noise that does as much harm, over the size of the seams.
# `benchmarks/photographs.py --fit jpeg` checks it.
_HARM = 0.7
# A seam has to stand out by this share of the usual difference. Chance gives less.
_LEAST_STEP = 0.1
# As a multiple of the mean difference.
_STRONGEST = 4
# Above this share of the range, blocks are the picture's own, as in a chessboard.
_MOST_LOSS = 0.03


def loss(f: Tensor, scene: Levels, slab: Slab | None = None) -> Tensor:
    """Return JPEG's loss as the deviation of white noise. It is zero without seams both ways."""
    sizes = whole_sizes(f, slab)
    if len(sizes) != 2 or min(sizes) < _BLOCK * _FEWEST_BLOCKS:
        return torch.zeros_like(scene.span)
    lines = (excerpt(f, line, _MOST_LINES, slab) for line in ((1, sizes[1]), (sizes[0], 1)))
    size = torch.minimum(*(_seams(scene.without_spikes(x).flatten(3).mean(1)) for x in lines))
    size = _HARM * size
    return torch.where(size < _MOST_LOSS * scene.span, size, 0)


def _seams(lines: Tensor) -> Tensor:
    """Return the size of the seams in `(B, lines, length)`, at the best of the eight phases."""
    third = lines.diff(3).abs()
    # Seams are faint and everywhere. A few strong edges of the scene must not pass for them.
    third = third.minimum(_STRONGEST * third.mean((1, 2), keepdim=True))
    whole = third[..., : third.shape[2] // _BLOCK * _BLOCK]
    by_phase = whole.unflatten(2, (-1, _BLOCK)).mean((1, 2))
    beside = by_phase.roll(1, 1) + by_phase.roll(-1, 1)
    usual = (by_phase.sum(1, keepdim=True) - by_phase - beside) / (_BLOCK - 3)
    step = (2 * by_phase + beside - 4 * usual) / 6
    is_seam = (step / (_LEAST_STEP * usual + 1e-12) - 1).clamp(0, 1)
    # Seams and the scene add in squares.
    return (is_seam * safe_sqrt((step * (step + 2 * usual)).relu())).amax(1)
