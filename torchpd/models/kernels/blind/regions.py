"""The parts of a large picture that tell most of its blur."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

# Regions lie on a grid with this many steps to their side.
_STEPS = 4


def best(image: Tensor, is_valid: Tensor, side: int, count: int) -> tuple[Tensor, Tensor]:
    """Return the best squares that do not overlap, as `(1, R, side, side)`, and their masks.

    An edge tells only of the blur across it. So a region counts by its weakest direction, which
    is the lesser eigenvalue of its structure tensor.
    """
    from kornia.filters import spatial_gradient

    cell = side // _STEPS
    # Pooling keeps noise from passing for edges.
    small, is_clear = F.avg_pool2d(image, 2), F.avg_pool2d(is_valid.to(image.dtype), 2) == 1
    across, down = (spatial_gradient(small)[:, 0] * is_clear).split(1, 1)
    tensor = F.avg_pool2d(torch.cat([across * across, down * down, across * down], 1), cell // 2)
    xx, yy, xy = F.avg_pool2d(tensor, _STEPS, 1)[0]
    scores, windows = (xx + yy - torch.hypot(xx - yy, 2 * xy)).cpu(), list[list[slice]]()
    while len(windows) < count and scores.max() >= -1:
        corner = divmod(int(scores.argmax()), scores.shape[1])
        scores[tuple(slice(max(k - _STEPS + 1, 0), k + _STEPS) for k in corner)] = -torch.inf
        windows.append([slice(k * cell, k * cell + side) for k in corner])
    found, masks = (torch.cat([x[..., r, c] for r, c in windows], 1) for x in (image, is_valid))
    return found, masks
