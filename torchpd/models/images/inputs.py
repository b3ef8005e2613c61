"""Images, masks and kernels as people hold them, and answers in the same form."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._tensors import (
    Scalar,
    can_read,
    cast,
    fits,
    has_float64,
    per_sample,
    read,
    require_constant,
    sample_max,
)
from torchpd.distributed import Slab
from torchpd.models.images.survey import Survey
from torchpd.operators import Gradient

# Such arrays come from lists and from arithmetic: nobody means them as shares of 2**63.
_AT_FACE_VALUE = (torch.bool, torch.int64, torch.uint64)
_MOST_COLOURS = 4
# A network's feature maps may be three or four columns wide, but are then no taller than this.
_TALLEST_MAP = 16
# Rounding to integers adds noise of this deviation, so no smaller one can be meant in their units.
_ROUNDING_NOISE = 12**-0.5


@dataclass(frozen=True)
class Image:
    """A user's image as `(B, C, *spatial)` floats, and the way back."""

    pixels: Tensor
    #: How many leading axes it lacked.
    added: int = 0
    has_channels_last: bool = False
    #: What its integers were divided by.
    unit: float = 1
    #: The precision of the answer, which may be lower than that of `pixels`.
    dtype: torch.dtype | None = None
    #: Shaped like `pixels`, which are interpolated elsewhere. None if all are known.
    known: Tensor | None = None
    #: The difference to another frame of the same scene.
    change: Tensor | None = None
    #: The deviation of each sample's noise, if the user has given it.
    noise: Tensor | None = None
    #: If it is a chunk, this has the estimates of the whole.
    survey: Survey = field(default_factory=Survey)

    def samples(self) -> list[Image]:
        """Split the batch into single images."""
        count = len(self.pixels)
        fields = ([None] * count if x is None else x.split(1) for x in (self.known, self.noise))
        parts = zip(self.pixels.split(1), *fields, strict=True)
        return [Image(f, known=known, noise=noise) for f, known, noise in parts]

    def derived(self, name: str, **changes: Any) -> Image:
        """Return another image that is made from this one, and has estimates of its own."""
        return replace(self, survey=self.survey.under(name), **changes)

    def clamped(self, low: Tensor, high: Tensor) -> Image:
        return replace(self, pixels=self.pixels.clamp(low, high))

    def answer(self, x: Tensor) -> Tensor:
        """Return `x` in the user's layout. A channel axis that has grown stays."""
        if self.dtype and self.dtype != x.dtype:
            x = x.clamp(-torch.finfo(self.dtype).max, torch.finfo(self.dtype).max).to(self.dtype)
        x = x.movedim(1, -1).contiguous() if self.has_channels_last else x
        for _ in range(self.added):
            x = x.squeeze(0)
        return x

    def alongside(self, value: Any, name: str) -> Tensor:
        """Arrange a map in the user's layout, or one without channels, to fit `pixels`."""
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
    """Return a tensor for a tensor, a list or an array of any byte order."""
    if isinstance(value, (np.ndarray, list, tuple)):
        array = np.asarray(value)
        value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor or a NumPy array, not {type(value).__name__}")
    return value


def as_image(
    value: Any,
    name: str,
    ndim: int = 2,
    known: Any = None,
    may_wait: bool = True,
    noise: Scalar | None = None,
    slab: Slab | None = None,
    survey: Survey | None = None,
) -> Image:
    """Check and arrange a user's image, and fill in its missing pixels.

    Pixels are missing where `known` is false, under a masked array's mask, and at NaN.
    """
    image = _arranged(value, name, ndim)
    image = replace(image, survey=survey) if survey else image
    masks = [] if known is None else [image.alongside(_as_mask(known), "known")]
    if np.ma.is_masked(value):
        masks.append(image.alongside(~np.ma.getmaskarray(value), "the mask"))
    f = image.pixels
    sizes = _unusual_sizes(f) if (is_read := can_read(f, may_wait)) else []
    if not all(map(math.isfinite, sizes)):
        masks.append(_finite(f, masks, name))
    if masks:
        image = replace(image, known=(is_known := _all_of(masks, f)))
        f = torch.where(is_known, f, 0)
    if is_read:
        sizes = _unusual_sizes(f, slab) if masks or slab else sizes
        f = _with_room(f, name, image.survey.once("sizes", lambda: sizes))
    f = _spread(f, is_known.to(f.dtype)) if masks else f
    return replace(
        image, pixels=f, noise=None if noise is None else _as_noise(noise, f, image.unit)
    )


def as_pair(
    first: Any, second: Any, names: tuple[str, str], may_wait: bool
) -> tuple[Tensor, Tensor, Image]:
    """Return two views of a scene without their alpha, and the first as an `Image`."""
    image = as_image(first, names[0], may_wait=may_wait)
    a, b = image.pixels, as_image(second, names[1], may_wait=may_wait).pixels
    if a.shape != b.shape:
        raise ValueError(f"{names[0]} has shape {tuple(a.shape)}, but {names[1]} {tuple(b.shape)}")
    colours = slice(3 if image.has_channels_last else None)
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a[:, colours].to(dtype), b[:, colours].to(dtype), image


def as_spacing(spacing: Any, ndim: int, must_be_square: bool) -> tuple[float, ...]:
    """Return the size of a voxel along each of `ndim` axes."""
    if ndim not in (1, 2, 3):
        raise ValueError(f"ndim must be 1, 2 or 3, not {ndim!r}")
    require_constant([spacing], "spacing", "write the energy with a factor on each difference")
    sizes = Gradient(ndim, spacing.tolist() if hasattr(spacing, "tolist") else spacing).spacing
    if must_be_square and (ndim != 2 or len(set(sizes)) > 1):
        raise ValueError("the learned regulariser is made for 2-D images with square pixels")
    return sizes


def has_colours_last(value: Any, shape: tuple[int, ...], name: str, ndim: int) -> bool:
    """Return whether the last axis is short enough for colours, and the channels' too long."""
    if not (1 < ndim < len(shape) and shape[-1] in (1, 3, 4) and shape[-ndim - 1] > _MOST_COLOURS):
        return False
    if not isinstance(value, Tensor) or shape[-2] > _TALLEST_MAP:
        return True
    if shape[-1] == 1 or shape[-2] <= shape[-1]:
        return False
    raise ValueError(
        f"{name} has shape {tuple(shape)}, so its last axis may be colours or columns. For "
        f"colours, write {name}.movedim(-1, {-ndim - 1}); for columns, write {name}.mT and "
        "transpose the answer"
    )


def check_rank(shape: tuple[int, ...], name: str, ndim: int) -> None:
    """Refuse a shape that is no image with `ndim` spatial axes, nor a batch of them."""
    if not ndim <= len(shape) <= ndim + 2 or any(n == 0 for n in shape):
        axes = ", ".join("DHW"[-ndim:])
        raise ValueError(
            f"{name} must have shape ({axes}), (C, {axes}) or (B, C, {axes}), not {tuple(shape)}"
        )


def _arranged(value: Any, name: str, ndim: int) -> Image:
    check_rank((x := as_tensor(value, name)).shape, name, ndim)
    if x.is_complex():
        raise TypeError(f"{name} must be real")
    if has_channels_last := has_colours_last(value, x.shape, name, ndim):
        x = x.movedim(-1, -ndim - 1).contiguous()
    unit = 1
    if not x.is_floating_point():
        unit = 1 if x.dtype in _AT_FACE_VALUE else torch.iinfo(x.dtype).max
        x = x.float() / unit
    added = ndim + 2 - x.ndim
    pixels = x.to(torch.promote_types(x.dtype, torch.float32))[(None,) * added]
    return Image(pixels, added, has_channels_last, unit, pixels.dtype)


def scaled_noise(sigma: Tensor, unit: float) -> Tensor:
    """Divide a deviation by the `unit` of an image's integers, unless it is a share of it."""
    return sigma.where(sigma < _ROUNDING_NOISE, sigma / unit)


def _as_noise(value: Scalar, f: Tensor, unit: float) -> Tensor:
    value = value.to(f) if isinstance(value, Tensor) else value
    sigma, count = cast(value, f, "noise").flatten(), f.shape[0]
    if sigma.shape[0] not in (1, count):
        raise ValueError(f"noise must be a number or one per sample, not {len(sigma)} numbers")
    return scaled_noise(sigma, unit).expand(count)


def _unusual_sizes(f: Tensor, slab: Slab | None = None) -> list[float]:
    """Return the samples' largest absolute values, but for those that suit the precision."""
    f = f.detach()
    sizes = sample_max(f).maximum(-f.amin(tuple(range(1, f.ndim))))
    least, most = _room(f.dtype)
    sizes = slab.combine_max(sizes) if slab else sizes
    return read(sizes, lambda values: [x for x in values if not (x == 0 or least <= x <= most)])


def _room(dtype: torch.dtype) -> tuple[float, float]:
    """Return the least and the largest size of an image that this precision can solve."""
    # Energies reach the third power. Noise of a thousandth has to stay above `positive`.
    return 1e3 * torch.finfo(dtype).tiny ** 0.25, torch.finfo(dtype).max ** (1 / 3)


def _with_room(f: Tensor, name: str, sizes: list[float]) -> Tensor:
    """Return `f` in a precision that holds the powers of its values that a solve computes."""
    for dtype in (f.dtype, torch.float64) if has_float64(f.device) else (f.dtype,):
        least, most = _room(dtype)
        if not (extreme := [x for x in sizes if 0 < x < least or most < x < math.inf]):
            return f.to(dtype)
    raise ValueError(
        f"the values of {name} reach {extreme[0]:.3g}, but have to reach between {least:.0e} and "
        f"{most:.0e}; rescale them"
    )


def _as_mask(value: Any) -> Tensor:
    """Return booleans, cutting a soft mask at one half. Integers at their maximum are soft."""
    mask = as_tensor(value, "known")
    if mask.is_floating_point():
        return mask >= 0.5
    if mask.dtype in _AT_FACE_VALUE:
        return mask != 0
    shares = mask.float() / torch.iinfo(mask.dtype).max
    return torch.where((shares == 1).any(), shares >= 0.5, shares != 0)


def _finite(f: Tensor, masks: list[Tensor], name: str) -> Tensor:
    """Return the mask of finite values. A sample without any keeps its NaN, for the solver."""
    is_finite = f.isfinite()
    is_finite = is_finite | ~per_sample(is_finite.flatten(1).any(1), f)
    if count := int((_all_of(masks, f) & ~is_finite).sum()):
        message = f"{name} holds NaN or infinity in {count} of its values, which count as missing"
        warnings.warn(message, UserWarning, stacklevel=2)
    return is_finite


def _all_of(masks: list[Tensor], like: Tensor) -> Tensor:
    joint = torch.ones_like(like, dtype=torch.bool)
    for mask in masks:
        joint = joint & mask
    return joint


def _spread(values: Tensor, known: Tensor) -> Tensor:
    """Fill each hole with the mean of the nearest known pixels, from a pyramid."""
    means, sizes = values / torch.where(known > 0, known, 1), values.shape[2:]
    if max(sizes) == 1:
        return means
    coarse = _spread(_halved(values), _halved(known))
    mode = ("linear", "bilinear", "trilinear")[len(sizes) - 1]
    return torch.where(known > 0, means, F.interpolate(coarse, sizes, mode=mode))


def _halved(x: Tensor) -> Tensor:
    """Pool to half the size, as adaptive pooling does. That refuses odd sizes on Apple's GPUs."""
    pool: Any = (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)[x.ndim - 3]
    windows = [min(n, 2 + n % 2) for n in x.shape[2:]]
    return pool(x, windows, 2, [window // 3 for window in windows], count_include_pad=False)
