"""Before and after, side by side."""

from __future__ import annotations

import numpy as np
import torch
import torch.nn.functional as F

from torchpd.cli.measuring import flow_colours
from torchpd.io.header import Header
from torchpd.io.levels import rounded, to_float
from torchpd.io.stack import Stack


def side_by_side(before: Stack, after: Stack, command: str, kernel: np.ndarray | None) -> Stack:
    """The middle pages, in 8 bits. Deeper images are stretched to their range."""
    left, right = (
        torch.from_numpy(to_float(stack.read([stack.header.pages // 2]).pixels[0])).movedim(-1, 0)
        for stack in (before, after)
    )
    right = flow_colours(right) if command == "flow" and len(right) == 2 else right
    left, right = (x.float().nan_to_num(0, 0, 0) for x in (left, right))
    left = F.interpolate(left[None], right.shape[-2:])[0]
    is_same_kind = command not in ("flow", "stereo", "segment")
    halves = []
    for image, header in ((left, before.header), (right, after.header)):
        if (before.header if is_same_kind else header).dtype != np.uint8:
            # With another depth, the two halves may be in different units.
            lowest, highest = (
                right if is_same_kind and header.dtype == after.header.dtype else image
            ).aminmax()
            image = (image - lowest) / (highest - lowest).clamp(min=1e-30)
        image = (1 - image[:3]) * (1 - image[3:4]) if header.colour == "cmyk" else image
        halves.append(image[:3] if header.colour != "grey" else image.mean(0).expand(3, -1, -1))
    both = rounded(255 * torch.cat(halves, 2).movedim(0, -1).numpy(), np.dtype(np.uint8))
    if kernel is not None:
        # In the first corner of the picture that it has blurred, a fifth as large.
        zoom = max(min(right.shape[1:]) // (5 * len(kernel)), 1)
        inset = np.kron(np.sqrt(kernel / kernel.max()), np.full((zoom, zoom), 255))
        corner = both[: len(inset), : min(len(inset), right.shape[2])]
        corner[:] = inset[: len(corner), : corner.shape[1], None]
    return Stack(Header("YXS", both.shape, both.dtype, "rgb"), lambda number: both)
