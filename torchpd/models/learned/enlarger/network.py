"""A residual network on the small picture, which corrects its bicubic enlargement."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._precision import full_precision
from torchpd._tensors import Scalar, per_sample, untraced
from torchpd.fusion import residual_block
from torchpd.models.learned import parts

WIDTH, BLOCKS = 48, 6
#: The scales that it was trained for.
SCALES = 2, 3, 4
#: No pixel further away than this changes the answer.
REACH = 2 * BLOCKS + 3


class LearnedEnlarger(nn.Module):
    """A trained network that enlarges a picture as software has shrunk and saved it.

    It knows the usual resizers, mild lenses, JPEG and noise, and need not be told which it sees. It
    has no biases, and its first filters sum to zero, so an offset or a gain changes nothing.

    Args:
        learnable: Whether its weights require gradients, for fine-tuning.

    Examples:
        >>> LearnedEnlarger()(torch.rand(1, 3, 8, 8), scale=3).shape
        torch.Size([1, 3, 24, 24])
    """

    def __init__(self, learnable: bool = False) -> None:
        super().__init__()
        # It sees the brightness, two colour differences and the noise.
        self.head = nn.Parameter(torch.zeros(WIDTH, 4, 3, 3))
        self.blocks = nn.ParameterList(torch.zeros(2, WIDTH, WIDTH, 3, 3) for _ in range(BLOCKS))
        self.tails = nn.ParameterList(torch.zeros(3 * scale**2, WIDTH, 3, 3) for scale in SCALES)
        self.load_state_dict(parts.trained(__package__))
        self.requires_grad_(learnable)

    @untraced
    def forward(self, f: Tensor, scale: int, noise: Scalar = 0.0) -> Tensor:
        """Return the enlarged picture.

        Args:
            f: `(B, C, H, W)`. Three channels are colours, and any others are each a grey picture.
            scale: A whole number. Beyond 4, the answer for 4 is interpolated.
            noise: The standard deviation of the noise in `f`: a number, or one for each sample.
        """
        f, sigma = parts.checked(f, noise)
        if f.is_complex() or not (isinstance(scale, int) and scale >= 1):
            raise ValueError(f"it takes real pictures and a whole scale from 1 up, not {scale!r}")
        if f.shape[1] != 3:
            greys = f.flatten(0, 1)[:, None].expand(-1, 3, -1, -1)
            found = self.forward(greys, scale, sigma.repeat_interleave(f.shape[1]))
            return found[:, 0].unflatten(0, f.shape[:2])
        own = min(max(scale, SCALES[0]), SCALES[-1])
        u = F.interpolate(f, scale_factor=own, mode="bicubic") + self._correction(f, own, sigma)
        size = [scale * n for n in f.shape[2:]]
        return u if own == scale else F.interpolate(u, size, mode="bicubic", antialias=True)

    @full_precision()
    def _correction(self, f: Tensor, scale: int, sigma: Tensor) -> Tensor:
        planes = parts.opponent(f)
        # The filters sum to zero, but their rounding would leave a trace of a large offset.
        given = torch.cat(
            [planes - planes[..., :1, :1], per_sample(sigma, f).expand_as(f[:, :1])], 1
        )
        given = F.pad(given, (1,) * 4, "replicate").contiguous(memory_format=torch.channels_last)
        picture, level = self.head.to(f).split([3, 1], 1)
        x = F.conv2d(given, torch.cat([picture - picture.mean((2, 3), True), level], 1))
        x = x.to(parts.quick_dtype(x, self))
        for pair in self.blocks:
            x = residual_block(x, *pair.to(x).unbind())
        # DistributedDataParallel waits for a gradient of the tails of the other scales too.
        tail = self.tails[SCALES.index(scale)] + 0 * sum(x[0, 0, 0, 0] for x in self.tails)
        found = F.conv2d(x, tail.to(x), padding=1).to(f.dtype).unflatten(1, (3, -1))
        found = parts.no_more_colourful(found, planes[:, :, None])
        return F.pixel_shuffle(parts.opponent(found, inverse=True).flatten(1, 2), scale)
