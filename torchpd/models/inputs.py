"""Images, masks and kernels as people hold them, and answers in the same form."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import can_read, fits, per_sample

# Such arrays come from lists and from arithmetic: nobody means them as shares of 2**63.
_AT_FACE_VALUE = (torch.bool, torch.int64, torch.uint64)
_MOST_COLOURS = 4
_KERNEL_SLACK, _FEWEST_TAPS = 0.01, 5


@dataclass(frozen=True)
class Image:
    """A user's image as `(B, C, *spatial)` floats, and the way back."""

    pixels: Tensor
    #: How many leading axes it lacked.
    added: int = 0
    has_channels_last: bool = False
    #: What its integers were divided by.
    unit: float = 1
    #: Shaped like `pixels`, which are interpolated elsewhere. None if all are known.
    known: Tensor | None = None
    #: The difference to another frame of the same scene.
    change: Tensor | None = None

    def answer(self, x: Tensor) -> Tensor:
        """`x` in the user's layout. A channel axis that has grown stays."""
        x = x.movedim(1, -1).contiguous() if self.has_channels_last else x
        for _ in range(self.added):
            x = x.squeeze(0)
        return x

    def alongside(self, value: Any, name: str) -> Tensor:
        """An array in the user's layout, or one without channels, to broadcast with `pixels`."""
        given = as_tensor(value, name).to(self.pixels.device)
        x, spatial = given, self.pixels.shape[2:]
        if self.has_channels_last and x.ndim == self.pixels.ndim - self.added:
            is_per_sample = not self.added and x.shape[2:] == spatial
            x = x if is_per_sample else x.movedim(-1, -1 - len(spatial))
        elif self.has_channels_last and x.ndim > len(spatial):
            is_per_sample = x.shape[1:] == spatial
            x = x[:, None] if is_per_sample else x.movedim(-1, 0)
        if not fits(x.shape, self.pixels.shape):
            shape = tuple(self.answer(self.pixels).shape)
            raise ValueError(f"{name} has shape {tuple(given.shape)}, but f has {shape}")
        return x


def as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, (np.ndarray, list, tuple)):
        array = np.asarray(value)
        value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor or a NumPy array, not {type(value).__name__}")
    return value


def as_image(
    value: Any, name: str, ndim: int = 2, known: Any = None, may_wait: bool = True
) -> Image:
    """Pixels are missing where `known` is false, under a masked array's mask, and at NaN."""
    image = _arranged(value, name, ndim)
    masks = [] if known is None else [image.alongside(_as_mask(known), "known")]
    if np.ma.is_masked(value):
        masks.append(image.alongside(~np.ma.getmaskarray(value), "the mask"))
    f = image.pixels
    if can_read(f, may_wait) and not f.detach().sum().isfinite():
        masks.append(_finite(f, masks, name))
    if not masks:
        return image
    is_known = _all_of(masks, f)
    filled = _spread(torch.where(is_known, f, 0), is_known.to(f.dtype))
    return replace(image, pixels=filled, known=is_known)


def as_pair(
    first: Any, second: Any, names: tuple[str, str], may_wait: bool
) -> tuple[Tensor, Tensor, Image]:
    """Two views of a scene without their alpha, and the first as an `Image`."""
    image = as_image(first, names[0], may_wait=may_wait)
    a, b = image.pixels, as_image(second, names[1], may_wait=may_wait).pixels
    if a.shape != b.shape:
        raise ValueError(f"{names[0]} has shape {tuple(a.shape)}, but {names[1]} {tuple(b.shape)}")
    colours = slice(3 if image.has_channels_last else None)
    return a[:, colours], b[:, colours].to(a.dtype), image


def as_kernel(value: Any, name: str, ndim: int, may_wait: bool = True) -> Tensor:
    """It is used as given, with a warning if it does not keep the image's brightness."""
    kernel = as_tensor(value, name)
    if kernel.ndim < ndim or kernel.is_complex() or not can_read(kernel, may_wait):
        return kernel
    if has_origin_in_corner(kernel, ndim):
        _warn(
            f"{name} has its peak in the corner, as for an FFT, but its origin has to be in the "
            f"middle; write torch.fft.fftshift({name}, {tuple(range(-ndim, 0))})"
        )
    sums = kernel.detach().sum(tuple(range(-ndim, 0)), dtype=torch.float32).flatten()
    if not (off := (sums - 1).abs() > _KERNEL_SLACK).any():
        return kernel
    if kernel.ndim == 3 and ndim == 2:
        _warn(
            f"{name} has three axes, and its planes do not sum to one. Each plane blurs one "
            "channel; for a 3-D PSF write Deconvolve(ndim=3), and make the whole sum to one"
        )
    else:
        axes = "" if len(sums) == 1 else f"{tuple(range(-ndim, 0))}, keepdims=True"
        _warn(
            f"{name} sums to {sums[off][0]:.4g}, so the answer's brightness is divided by that; "
            f"to keep it, write {name} / {name}.sum({axes})"
        )
    return kernel


def has_origin_in_corner(kernel: Tensor, ndim: int) -> bool:
    """Whether along each long axis its light lies at both ends, and has its peak at one."""
    taps = kernel.detach().float().reshape(-1, *kernel.shape[-ndim:]).sum(0)
    # torch's unravel_index imports SymPy, which takes longer than a solve.
    peak, verdicts = np.unravel_index(int(taps.argmax()), taps.shape), []
    for axis, size in enumerate(taps.shape):
        if size >= _FEWEST_TAPS:
            line = taps.movedim(axis, -1)[peak[:axis] + peak[axis + 1 :]]
            line = line - line.min()
            ends = line[[1, -1]].min() > line[size // 2] + 0.02 * line.max()
            verdicts.append(bool(ends and peak[axis] in (0, size - 1)))
    return bool(verdicts) and all(verdicts)


def _ends_in_colours(shape: tuple[int, ...], ndim: int) -> bool:
    """Whether the last axis is short enough to be colours, and the channels' axis too long."""
    is_short = shape[-1] in (1, 3, 4)
    return 1 < ndim < len(shape) and is_short and shape[-ndim - 1] > _MOST_COLOURS


def _arranged(value: Any, name: str, ndim: int) -> Image:
    x, axes = as_tensor(value, name), ", ".join("DHW"[-ndim:])
    if not ndim <= x.ndim <= ndim + 2 or x.numel() == 0:
        raise ValueError(
            f"{name} must have shape ({axes}), (C, {axes}) or (B, C, {axes}), not {tuple(x.shape)}"
        )
    if x.is_complex():
        raise TypeError(f"{name} must be real")
    has_channels_last = _ends_in_colours(x.shape, ndim) and not isinstance(value, Tensor)
    if has_channels_last:
        x = x.movedim(-1, -ndim - 1).contiguous()
    elif _ends_in_colours(x.shape, ndim) and x.shape[-1] > 1:
        _warn(
            f"{name} has shape {tuple(x.shape)}, and a tensor is read as (C, {axes}); if its "
            f"last axis is colour, write {name}.movedim(-1, {-ndim - 1})"
        )
    unit = 1
    if not x.is_floating_point():
        unit = 1 if x.dtype in _AT_FACE_VALUE else torch.iinfo(x.dtype).max
        x = x.float() / unit
    added = ndim + 2 - x.ndim
    pixels = x.to(torch.promote_types(x.dtype, torch.float32))[(None,) * added]
    return Image(pixels, added, has_channels_last, unit)


def _as_mask(value: Any) -> Tensor:
    """A soft mask is cut at one half. Integers are soft if they reach their dtype's maximum."""
    mask = as_tensor(value, "known")
    if mask.is_floating_point():
        return mask >= 0.5
    if mask.dtype in _AT_FACE_VALUE:
        return mask != 0
    shares = mask.float() / torch.iinfo(mask.dtype).max
    return torch.where((shares == 1).any(), shares >= 0.5, shares != 0)


def _finite(f: Tensor, masks: list[Tensor], name: str) -> Tensor:
    """A sample without any number keeps its NaN, which the solver reports."""
    is_finite = f.isfinite()
    is_finite = is_finite | ~per_sample(is_finite.flatten(1).any(1), f)
    if count := int((_all_of(masks, f) & ~is_finite).sum()):
        _warn(f"{name} holds NaN or infinity in {count} of its values, which count as missing")
    return is_finite


def _all_of(masks: list[Tensor], like: Tensor) -> Tensor:
    joint = torch.ones_like(like, dtype=torch.bool)
    for mask in masks:
        joint = joint & mask
    return joint


def _spread(values: Tensor, known: Tensor) -> Tensor:
    """Each hole takes the mean of the nearest known pixels, from a pyramid."""
    means, sizes = values / torch.where(known > 0, known, 1), values.shape[2:]
    if max(sizes) == 1:
        return means
    coarse = _spread(_halved(values), _halved(known))
    mode = ("linear", "bilinear", "trilinear")[len(sizes) - 1]
    return torch.where(known > 0, means, F.interpolate(coarse, sizes, mode=mode))


def _halved(x: Tensor) -> Tensor:
    """As adaptive pooling does it, which refuses odd sizes on Apple's GPUs."""
    pool: Any = (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)[x.ndim - 3]
    windows = [min(n, 2 + n % 2) for n in x.shape[2:]]
    return pool(x, windows, 2, [window // 3 for window in windows], count_include_pad=False)


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)
