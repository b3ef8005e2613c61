"""Kernels as users hold them: with any sum, and with the origin in the middle or in the corner."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchpd._tensors import refuse
from torchpd.fusion import fused_on_gpu
from torchpd.models.images.inputs import as_tensor

# A plane of a colour kernel sums to one within this, also if it was saved with three digits.
_SLACK = 0.01
# A shorter axis has no middle that could differ from its ends.
_FEWEST_TAPS = 5
# In a kernel that wraps around, the light across the border is so many times that across the
# middle. Less is enough if the first tap is the peak: a disc that fills its window has 2.5.
_WRAPS, _WRAPS_FROM_PEAK = 5, 2


def as_kernel(value: Any, name: str, ndim: int, may_wait: bool = True) -> Tensor:
    """Return the kernel with a sum of one, and with its origin in the middle."""
    kernel, axes = as_tensor(value, name), tuple(range(-ndim, 0))
    if kernel.ndim < ndim or kernel.is_complex() or not kernel.numel():
        raise ValueError(
            f"{name} must be real, with {ndim} axes or more, not {tuple(kernel.shape)}"
        )
    kernel = kernel if kernel.is_floating_point() else kernel.to(torch.get_default_dtype())
    sums = kernel.sum(axes, keepdim=True)
    if kernel.ndim == 3 and ndim == 2 and len(kernel) > 1:
        message = (
            f"{name} has three axes, and its planes do not sum to one. For a 3-D PSF, write "
            f"Deconvolve(ndim=3). For one kernel per channel, divide each by its sum"
        )
        refuse((sums - 1).abs() > _SLACK, message, wait=may_wait)
    # A sum that is small beside the taps is that of a derivative, not of a blur.
    is_blur = sums > _SLACK * kernel.abs().sum(axes, keepdim=True)
    refuse(~is_blur, f"{name} must be finite and have a positive sum", wait=may_wait)
    kernel = kernel / sums
    halves = [n // 2 for n in kernel.shape[-ndim:]]
    return kernel.roll(halves, axes).where(has_origin_in_corner(kernel.detach(), ndim), kernel)


@fused_on_gpu
def has_origin_in_corner(kernel: Tensor, ndim: int) -> Tensor:
    """Return for each kernel whether it is stored as for an FFT, with axes of size one.

    The light of such a kernel runs across the border, and the middle is dark. A ring or a
    vibration may look so too, but those are symmetric about the middle.
    """
    axes = tuple(range(-ndim, 0))
    light, peak = kernel - kernel.amin(axes, True), kernel.amax(axes, True)
    first_tap = kernel.flatten(-ndim)[..., 0].reshape(peak.shape)
    ratio = torch.where(first_tap >= (1 - _SLACK) * peak, _WRAPS_FROM_PEAK, _WRAPS)
    is_ruled_out = (kernel - kernel.flip(axes)).abs().amax(axes, True) <= _SLACK * peak
    wraps = torch.zeros_like(is_ruled_out)
    for axis in (axis for axis in axes if kernel.shape[axis] >= _FEWEST_TAPS):
        size = kernel.shape[axis]
        first, second, last, *inner = (
            light.narrow(axis, k, 1).sum(axes, True)
            for k in (0, 1, size - 1, (size - 1) // 2, (size + 1) // 2)
        )
        border, middle = first.minimum(second).minimum(last), torch.maximum(*inner)
        wraps = wraps | (border > ratio * middle + _SLACK * peak)
        is_ruled_out = is_ruled_out | (middle > border + _SLACK * peak)
    return wraps & ~is_ruled_out
