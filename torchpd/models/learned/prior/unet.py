"""The small CNN that stands in for a prox."""

from __future__ import annotations

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd.fusion import residual_block
from torchpd.models.learned import parts
from torchpd.operators.padding import extension

#: The features and the residual blocks at a half, a quarter and an eighth of the resolution.
WIDTHS, BLOCKS = (48, 64, 64), (4, 2, 2)
#: A shift by this many pixels shifts the answer and changes nothing else.
PERIOD = 2 ** len(WIDTHS)
#: The length of the vector that tells the network its task.
CODE = 32
# The gains scale the memory, and the inner features of each block.
_GAINS = (WIDTHS[0], *(n for n, count in zip(WIDTHS, BLOCKS, strict=True) for _ in range(count)))


class UNet(nn.Module):
    """A residual U-Net without biases that starts at half resolution.

    It sees brightness and two colour differences, through filters that sum to zero. So an offset
    changes nothing, and grey is the same as colour without the planes of the differences.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        # Two maps, then the image and its last change for each plane; all in 2×2 blocks.
        self.head = nn.Parameter(torch.zeros(fine, 4 * 8, 3, 3))
        self.tail = nn.Parameter(torch.zeros(4 * 3, fine, 3, 3))
        self.blocks = nn.ParameterList(
            torch.zeros(count, 2, n, n, 3, 3) for n, count in zip(WIDTHS, BLOCKS, strict=True)
        )
        # Down to the next level, and back up.
        self.stairs = nn.ParameterList(
            torch.zeros(2, *pair, 2, 2) for pair in ((middle, fine), (coarse, middle))
        )
        self.gains = nn.Parameter(torch.zeros(CODE, sum(_GAINS)))

    def forward(
        self,
        x: Tensor,
        change: Tensor,
        maps: Tensor,
        code: Tensor,
        memory: Tensor | None,
        view: int,
    ) -> tuple[Tensor, Tensor]:
        """Return what to add to `x`, which has one channel or three, and features to remember.

        For each `view`, the image is shifted by one more pixel and turned by another right angle.
        """
        height, width = x.shape[2:]
        planes = torch.stack([own := parts.opponent(x), parts.opponent(change)], 2).flatten(1, 2)
        planes = torch.cat([maps, planes], 1)
        margins = [(2 + view, 2 + -(n + view) % PERIOD) for n in (height, width)]
        planes = extension(planes, margins, "reflect").forward(planes)
        planes = F.pixel_unshuffle(planes.rot90(view, (2, 3)), 2)

        head = self.head.to(x)[:, : planes.shape[1]].unflatten(1, (-1, 4))
        head = torch.cat([head[:, :2], head[:, 2:] - head[:, 2:].mean((2, 3, 4), True)], 1)
        features = F.conv2d(
            planes.contiguous(memory_format=torch.channels_last), head.flatten(1, 2)
        )
        features = features.to(parts.quick_dtype(features, self))
        recall, *gains = (code @ self.gains.to(x))[..., None, None].split(_GAINS, 1)
        if memory is not None:
            features = torch.addcmul(features, recall.to(features), memory.to(features))
        features = self._level(0, features, ((0.6 + gain).to(features) for gain in gains))

        blocks = F.conv2d(features, self.tail.to(features)[: 4 * x.shape[1]], padding=1)
        found = F.pixel_shuffle(blocks.to(x).contiguous(), 2).rot90(-view, (2, 3))
        found = found[..., view : view + height, view : view + width]
        found = parts.no_more_colourful(found, own) if x.shape[1] == 3 else found
        return parts.opponent(found, inverse=True), features

    def _level(self, depth: int, x: Tensor, gains: Iterator[Tensor]) -> Tensor:
        blocks = [(*pair.unbind(), next(gains)) for pair in self.blocks[depth].to(x).unbind()]
        for block in blocks[: len(blocks) // 2]:
            x = residual_block(x, *block)
        if depth < len(self.stairs):
            down, up = self.stairs[depth].to(x).unbind()
            below = self._level(depth + 1, F.conv2d(x, down, stride=2), gains)
            x = F.conv_transpose2d(below, up, stride=2).add_(x)
        for block in blocks[len(blocks) // 2 :]:
            x = residual_block(x, *block)
        return x
