"""A small network that tells noise from texture, in patches from all over an image.

Each patch is described by its spectrum, by how much of that its neighbour in colour or depth
shares, and by the shape of its histograms. The patches then vote twice: the second time each knows
what the others have found. It sees only ratios, so an offset or a gain changes nothing.
`examples/train_noise.py` trains it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import Scalar, safe_sqrt
from torchpd.distributed import Slab
from torchpd.fusion import fused_on_gpu
from torchpd.models.estimation import shipped
from torchpd.models.estimation.levels import excerpt, whole_sizes
from torchpd.models.estimation.shipped import Weights

#: The side of a patch. A signal's patch is as long as that square.
SIDE = 8
#: The bands of a patch's spectrum, the width of the layers, and the votes that each patch casts.
BANDS, WIDTH, VOTES = 32, 96, 4
#: A patch has two features for each band, 13 of its histograms, and 10 of its place in the image.
FEATURES, ANSWERS, LOCAL_ANSWERS = 2 * BANDS + 13 + 10, 5, 2
# So many patches hold 50,000 pixels, which fix a deviation to a third of a percent.
_MOST_PATCHES = 50_000 // SIDE**2
# A patch is flat below this share of the mean variation of all patches.
_FLAT = 1e-5
_TINY = 1e-30


class Patches(NamedTuple):
    """Samples of an image, as `(B, C, N, slices, SIDE²)`. A stack has two slices in each."""

    values: Tensor
    #: `(B, C, N, slices, 1)`: the share of each that is known.
    known: Tensor
    #: Whether they are lines, and not squares.
    are_lines: bool
    #: How many the image would hold side by side, in each channel.
    room: float


class Verdict(NamedTuple):
    """What the network finds. After the first two, the fields are per patch, as `(B, C, N)`."""

    #: `(B,)`: the usual variation within a patch. It is zero if all are flat.
    unit: Tensor
    #: `(B, ANSWERS)`: in that unit, the logarithms of the first four fields of `Noise`, and that
    #: of a strength which the noise is unlikely to exceed.
    whole: Tensor
    #: The logarithm of the noise in that unit, and that of the error to expect of it.
    local: Tensor
    doubt: Tensor
    #: Near one, but zero for a patch that is flat or missing.
    weights: Tensor
    #: The mean of the values, and in the unit the mean size of their differences.
    levels: Tensor
    slopes: Tensor


class _Setting(NamedTuple):
    """How each patch stands in its image. Tensors have the rank of the patches' values."""

    #: Its deviation over the unit, and its mean.
    size: Tensor
    level: Tensor
    counts: Tensor
    known: Tensor
    unit: Tensor
    blur: Tensor
    flags: tuple[float, ...]


def patches_of(
    f: Tensor, known: Tensor | None = None, slab: Slab | None = None, most: int = _MOST_PATCHES
) -> Patches:
    """Return patches from all over the image. One that is too narrow for squares gives lines."""
    sizes = whole_sizes(f, slab)
    *depth, height, width = (1, *sizes) if len(sizes) == 1 else sizes
    rows, are_lines = min(height, SIDE), min(height, width) < SIDE
    columns = min(width, math.ceil(SIDE**2 / rows))
    rows = min(height, math.ceil(SIDE**2 / columns))
    slices = min(depth[0], 2) if depth else 1
    tile = (slices, rows, columns)[-len(sizes) :]
    count = max(most // (f.shape[1] * slices), 16)

    def cut(x: Tensor) -> Tensor:
        x = excerpt(x, tile, count, slab).flatten(3).unflatten(3, (slices, -1))
        while x.shape[4] < SIDE**2:
            x = torch.cat([x, x.flip(4)], 4)
        return x[..., : SIDE**2]

    values, room = cut(f), math.prod(sizes) / SIDE**2
    if known is None:
        return Patches(values, values.new_ones(()).expand(*values.shape[:4], 1), are_lines, room)
    # Ranks add their excerpts up. Otherwise floats of the whole mask would only take memory.
    shares = cut(known.to(f.dtype) if slab else known).to(f.dtype).mean(4, True)
    return Patches(values, shares, are_lines, room)


def blur_features(kernel: Tensor | None, like: Tensor) -> Tensor:
    """Return `(B or 1, 2)` logarithms of what a kernel passes of white noise and of its slopes."""
    if kernel is None:
        return like.new_zeros(1, 2)
    axes = range(2, kernel.ndim)[-2:]
    padded = F.pad(kernel, (1, 1) * len(axes))
    slopes = torch.cat([padded.diff(dim=axis).flatten(1) for axis in axes], 1)
    powers = kernel.square().flatten(1).sum(1), slopes.square().sum(1) / (2 * len(axes))
    return (torch.stack([*powers], 1) / kernel.shape[1]).log() / 4


@full_precision()
def judged(patches: Patches, blur: Tensor, weights: Weights | None = None) -> Verdict:
    """Run the network, by default with the weights that ship."""
    w = weights or shipped.arrays("noise.npz", patches.values)
    channels, slices = patches.values.shape[1], patches.values.shape[3]
    x, level, size, counts, unit = _normalised(patches.values, patches.known)

    z = x @ w["lines" if patches.are_lines else "squares"]
    bands = w["bands"].softmax(0)
    power = z.square() @ bands
    shared = None
    if slices > 1 or channels > 1:
        other = z.flip(3) if slices > 1 else z.sum(1, True) - z
        shared = (z * other) @ bands, other.square() @ bands
    # It is surer of a larger image, up to the largest of the training.
    flags = patches.are_lines, slices > 1, channels > 1, math.log(min(patches.room / 64, 4)) / 2
    setting = _Setting(size, level, counts, patches.known, unit, blur, flags)
    features, powers, log_counts, slopes, unit = _features(x, power, shared, setting)
    whole, local = _voted(w, *(x.flatten(2, 3) for x in (features, powers, log_counts)))
    per_patch = (x.flatten(2) for x in (counts, level, slopes))
    return Verdict(unit.flatten(), whole, *local.unbind(3), *per_patch)


def _voted(
    w: Weights, features: Tensor, powers: Tensor, log_counts: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the answers for the whole and for each patch. Patches are `(B, C, N, features)`."""

    def layer(name: str, x: Tensor) -> Tensor:
        return F.linear(x, w[name], w[f"{name}_bias"])

    def votes(name: str, h: Tensor, values: Tensor) -> Tensor:
        say = (layer(name, h) + log_counts).flatten(1, 2).softmax(1)
        return (say.mT @ values.flatten(1, 2)).flatten(1)

    h = F.silu(layer("second", F.silu(layer("first", features))))
    in_channel = layer("channel", log_counts.softmax(2).mT @ h)
    context = layer("context", votes("early_votes", h, h))[:, None, None] + in_channel
    h = h + F.silu(layer("third", h) + context)
    h = h + F.silu(layer("fourth", h))
    found = votes("late_votes", h, both := torch.cat([h, powers], 3))
    whole = layer("direct", found) + layer("whole", F.silu(layer("hidden", found)))
    return whole, layer("local", both)


@fused_on_gpu
def _normalised(values: Tensor, known: Tensor) -> tuple[Tensor, ...]:
    """Return the patches at a mean of zero and a deviation of one, and how they stand."""
    level = values.mean(4, True)
    size = safe_sqrt((values - level).square().mean(4, True))
    floor = _FLAT * size.mean((1, 2, 3), True) + _TINY
    counts, size = (known > 0) * (size / (size + floor)) ** 8, size + floor
    # Neither edges nor hot pixels dominate the geometric mean.
    unit = _mean(size.log(), counts).exp()
    return (values - level) / size, level, size / unit, counts, unit


@fused_on_gpu
def _features(
    x: Tensor, power: Tensor, shared: tuple[Tensor, Tensor] | None, setting: _Setting
) -> tuple[Tensor, ...]:
    """Return the arguments of `_voted`, and the slopes and the unit of `Verdict`."""
    coherence = 0 * power if shared is None else shared[0].square() / (power * shared[1] + 1e-14)
    spectrum, histograms = (power + 1e-7).log() / 4, _histograms(x, bool(setting.flags[0]))
    parts = [spectrum + 1, (1.002 - coherence).log() / 3, *histograms, *_place(setting)]
    # The answers are mostly means of these logarithms, so the last layers get them directly.
    powers = 2 * spectrum + setting.size.log()
    slopes = setting.size * (2 * histograms[0][..., 1:3]).exp().mean(4, True)
    unit = setting.unit * setting.counts.sum((1, 2, 3), True).sign()
    return torch.cat(parts, 4), powers, (setting.counts + _TINY).log(), slopes, unit


def _place(setting: _Setting) -> list[Tensor]:
    """Return how each patch's variation and level compare with the others', and what all share."""
    size, level, counts, known, unit, blur, flags = setting
    # The patch of a hot pixel has no say in the centre.
    offset = (level - _mean(level, counts / (1 + size))) / unit
    spread, zeros = _mean((offset.abs() + 1).log(), counts), torch.zeros_like(size)
    own: list[Scalar] = [size.log() / 2, _tanh(offset / spread.exp() / 2), spread / 2, 1 - known]
    return [zeros + x for x in [*own, *flags, blur[:, None, None, None]]]


def _histograms(x: Tensor, are_lines: bool) -> list[Tensor]:
    """Return three means of each patch's values and of their differences, and its skewness."""
    if are_lines:
        a, b, c, d = (x[..., k : SIDE**2 - 3 + k, None] for k in range(4))
    else:
        square = x.unflatten(4, (SIDE, SIDE))
        a, b, c, d = (
            square[..., i : SIDE - 1 + i, j : SIDE - 1 + j] for i in (0, 1) for j in (0, 1)
        )
    sizes = torch.stack([a, a - b, a - c, a - b - c + d], 4).abs()
    means = (sizes.mean((5, 6)) + 1e-3).log()
    logs, powers = (sizes + 1e-3).log().mean((5, 6)), (sizes.square().mean((5, 6)) + 1e-6).log() / 2
    return [means / 2, 2 * (means - logs), 3 * (powers - means), _tanh((x * x * x).mean(4, True))]


def _tanh(x: Tensor) -> Tensor:
    """A kernel has the sigmoid only."""
    return 2 * (2 * x).sigmoid() - 1


def _mean(x: Tensor, counts: Tensor) -> Tensor:
    return (counts * x).sum((1, 2, 3), True) / (counts.sum((1, 2, 3), True) + _TINY)
