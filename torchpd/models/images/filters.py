"""Image filters of the motion and stereo models."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import per_sample
from torchpd.fusion import fused_filter, fused_on_gpu
from torchpd.models.estimation.levels import levels
from torchpd.models.images.inputs import as_image
from torchpd.models.kernels.shapes import gaussian_taps
from torchpd.operators import Gradient

# CUDA's antialiasing keeps its weights in shared memory, and refuses factors of about 100.
_MOST_SHRINKING = 16


def grey(image: Tensor) -> Tensor:
    """Return the luma of ITU-R BT.601, or the mean of any other number of channels."""
    if image.shape[1] == 1:
        return image
    if image.shape[1] != 3:
        return image.mean(1, keepdim=True)
    from kornia.color import rgb_to_grayscale

    return rgb_to_grayscale(image)


@fused_filter
def smooth(image: Tensor, sigma: float) -> Tensor:
    """Blur with a Gaussian of this standard deviation. Past the border, the edge repeats."""
    taps = gaussian_taps(sigma, 2.5)
    image = _padded(image, radius := len(taps) // 2)
    for axis in (-1, -2):
        pairs = zip(_neighbours(image, axis, radius), taps, strict=True)
        image = functools.reduce(torch.add, (x * tap for x, tap in pairs))
    return image


def dilated(image: Tensor, side: int) -> Tensor:
    """Return the maximum over a square with this odd side."""
    if not image.is_cpu:
        # This reads more, and launches less.
        rows = F.max_pool2d(image, (1, side), 1, (0, side // 2))
        return F.max_pool2d(rows, (side, 1), 1, (side // 2, 0))
    for axis in (-1, -2):
        image, size = F.pad(image, (0, 0) * (-1 - axis) + (side // 2,) * 2, value=-torch.inf), 1
        # Each step doubles the length that the maximum covers.
        while step := min(size, side - size):
            length, size = image.shape[axis] - step, size + step
            image = image.narrow(axis, 0, length).maximum(image.narrow(axis, step, length))
    return image


def shrink(image: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resize to a smaller size, with antialiasing."""
    if image.shape[-2:] == size:
        return image
    if max(n / m for n, m in zip(image.shape[-2:], size, strict=True)) <= _MOST_SHRINKING:
        return F.interpolate(image, size, mode="bilinear", antialias=True)
    # Rows and then columns, with the same weights, so that the answer is the same.
    with full_precision():
        down, across = (_tents(image, *pair) for pair in zip(image.shape[-2:], size, strict=True))
        return down @ image @ across.T


@fused_on_gpu
def _tents(like: Tensor, before: int, after: int) -> Tensor:
    """Return the weights of bilinear shrinking, as `(after, before)`."""
    old, new = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (before, after))
    weights = (1 - ((old + 0.5) * (after / before) - (new[:, None] + 0.5)).abs()).clamp(min=0)
    return weights / weights.sum(1, keepdim=True)


@fused_on_gpu
def resize_flow(flow: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resize a flow, and convert it to the new pixels."""
    if flow.shape[-2:] == size:
        return flow
    across, down = F.interpolate(flow, size, mode="bilinear").unbind(1)
    return torch.stack([across * (size[1] / flow.shape[3]), down * (size[0] / flow.shape[2])], 1)


@fused_filter
def median(x: Tensor) -> Tensor:
    """Return the median of five along rows, then along columns."""
    x = _padded(x, 2)
    for axis in (-1, -2):
        a, b, c, d, e = _neighbours(x, axis, 2)
        low = torch.maximum(torch.minimum(a, b), torch.minimum(c, d))
        high = torch.minimum(torch.maximum(a, b), torch.maximum(c, d))
        x = torch.maximum(torch.minimum(low, high), torch.minimum(torch.maximum(low, high), e))
    return x


def standardised(*images: Tensor) -> list[Tensor]:
    """Give the images a joint mean of zero and contrast of 0.2, so that weights fit any range."""
    scene = levels(torch.cat(images, 1))
    centre, gain = per_sample(scene.mean, images[0]), per_sample(0.2 / scene.contrast, images[0])
    return [(scene.without_spikes(x) - centre) * gain for x in images]


def edge_weights(image: Any, sharpness: float = 10.0) -> Tensor:
    """Return `exp(-sharpness * ‖∇image‖)` as `(B, 1, H, W)`: a weight that is low at edges."""
    return edge_weights_of(as_image(image, "image", may_wait=False).pixels, sharpness)


@fused_on_gpu
def edge_weights_of(pixels: Tensor, sharpness: float, least: float = 0.0) -> Tensor:
    """Return `edge_weights` for pixels `(B, C, H, W)`, and no lower than `least`."""
    squares = Gradient().plan(pixels).forward(pixels).square().sum(2).mean(1, keepdim=True)
    return torch.exp(-sharpness * (squares + 1e-12).sqrt()).clamp(min=least)


@fused_filter
def guided_median(x: Tensor, guide: Tensor, trust: Tensor) -> Tensor:
    """Move edges to the guide's, by a weighted median of seven along rows, then columns.

    Neighbours count by their `trust`, and by how much they resemble the centre in `guide`.
    """
    x, guide, trust = (_padded(t, 6) for t in (x, guide, trust))
    for axis in (-1, -2):
        values, guides, trusts = (_neighbours(t, axis, 3, 2) for t in (x, guide, trust))
        guide, trust = guides[3], trusts[3]
        with torch.no_grad():
            weights = [
                share * (_resemblance(other, guide) + 1e-3)
                for other, share in zip(guides, trusts, strict=True)
            ]
            # The median is the value with the least weighted distance to all the others.
            costs = [torch.zeros_like(value) for value in values]
            for i, j in itertools.combinations(range(len(values)), 2):
                distance = (values[i] - values[j]).abs()
                costs[i] = costs[i] + weights[j] * distance
                costs[j] = costs[j] + weights[i] * distance
        x, least = values[0], costs[0]
        for value, cost in zip(values[1:], costs[1:], strict=True):
            x, least = torch.where(cost < least, value, x), torch.minimum(cost, least)
    return x


def _resemblance(a: Tensor, b: Tensor) -> Tensor:
    # The floor keeps clear of denormal numbers, which are slow.
    return torch.exp((-200 * (a - b).square().mean(1, keepdim=True)).clamp(min=-50))


def _padded(x: Tensor, width: int) -> Tensor:
    """Repeat the border. One margin serves rows and then columns, which fuse into one kernel."""
    return F.pad(x, [width] * 4, "replicate")


def _neighbours(padded: Tensor, axis: int, radius: int, spacing: int = 1) -> list[Tensor]:
    """Return the shifted windows, which no longer have the margin along this axis."""
    reach = 2 * radius * spacing
    size = padded.shape[axis] - reach
    return [padded.narrow(axis, start, size) for start in range(0, reach + 1, spacing)]
