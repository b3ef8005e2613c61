"""Denoising of photographs, stacks and series."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchpd._progress import counted
from torchpd._tensors import can_read, safe_divide, untraced
from torchpd.distributed import Slab
from torchpd.expressions import Variable
from torchpd.models.counts import roughness_weight, shot_noise
from torchpd.models.degradation import holes_of
from torchpd.models.flux import Flux, Sums
from torchpd.models.inputs import Image, as_image
from torchpd.models.noise import Noise, checked_in_time
from torchpd.models.prior import LearnedPrior
from torchpd.models.restoration import Balance, Restoration, Rule, is_inlier_of
from torchpd.models.statistics import Levels
from torchpd.models.tiles import Tile

# Without a blur, the roughness wants the weight of a kernel with this norm.
_AS_BLUR = 0.55
# Noise that has this share of the contrast, and is so far from white, may as well be the picture.
_DOUBTFUL_SHARE, _DOUBTFUL_CORRELATION = 0.7, 2.5


class Denoise(Restoration):
    """`fidelity(u, f) + weight * regularizer(u)`.

    Fidelities: `"l2"` for Gaussian noise, `"l1"` for outliers, `"huber"` for both, `"poisson"`
    for counts, which read noise may have made negative. Regularisers: `"tv"`, `"huber"`, `"tgv"`,
    `"hessian"` for TV plus the Hessian's norm, `"roughness"` for light, and `"learned"` for
    photographs, whose weight is a factor on the noise that it finds. `weight=None` follows the
    noise, also where that differs between channels and levels, and `strength` is a factor on it.
    `spacing` is the size of a voxel, per axis. Pixels where `known` is false are filled in. An
    image whose solve would take over `memory` bytes goes through in tiles. `repeat` is another
    frame of the same scene, as in a time series. It tells dense structure from noise.

    Examples:
        >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
        >>> bool(Denoise()(noisy).std() < 0.03)
        True
    """

    @untraced
    def forward(
        self, f: Any, known: Any = None, *, slab: Slab | None = None, repeat: Any = None
    ) -> Tensor:
        image = as_image(f, "f", self.ndim, known, self._may_wait)
        if repeat is not None:
            other = as_image(repeat, "repeat", self.ndim, known, self._may_wait).pixels
            if other.shape != image.pixels.shape:
                raise ValueError("repeat must be another frame of the same shape as f")
            image = replace(image, change=other.to(image.pixels) - image.pixels)
        image, shift = self._shifted(image, slab)
        f = image.pixels
        rule: Rule = self._rule
        if self.regularizer == "roughness":
            haze = None if shift is None else shift.expand_as(f)
            rule = partial(roughness_weight, f, haze, _AS_BLUR, slab, self.fidelity)
        balance, answer, flux = self._balance(image, rule, None, slab), None, Flux(slab)
        parts = self._tiles(f, self._needs, "a slab" if slab else None)
        for tile in counted(parts, "tile"):
            own = balance.within(tile, part := tile.of(f), image.known)
            light = part if shift is None else part - shift
            if self._is_unrolled:
                u = self._by_network(part, tile.of(image.known), own)
                u = u if shift is None else (u - shift).relu()
            else:
                prediction = Variable("u") if shift is None else Variable("u") + shift
                u = self._solve(prediction, part, own, {"u": light}, slab)
            answer = tile.added(answer, u)
            if self._keeps_flux:
                flux.count(tile, light, u, u, own.trust, shift)
        assert answer is not None
        if self._loses_light(balance):
            answer = _with_all_light(answer, image, balance, parts, slab)
        return image.answer(flux.restored(answer))

    def _loses_light(self, balance: Balance) -> bool:
        """Even squares keep it all by themselves, and norms are meant to drop outliers."""
        is_uneven = balance.precision is not None and self.fidelity == "l2"
        return is_uneven and not (self._may_be_trained or self.learned or self._is_light)

    def _noise(
        self, image: Image, scene: Levels, kernel: Tensor | None, slab: Slab | None
    ) -> Noise:
        noise = super()._noise(image, scene, kernel, slab)
        if image.change is not None:
            return checked_in_time(noise, image.change, scene, slab)
        is_most = noise.strength > _DOUBTFUL_SHARE * scene.contrast
        is_doubtful = is_most & (noise.correlation > _DOUBTFUL_CORRELATION)
        if can_read(is_doubtful, self._may_wait) and is_doubtful.any():
            warnings.warn(
                "most of the image is a smooth grain, which is taken for noise but may be dense "
                "structure; if it is, give a weight, or another frame of the same scene",
                UserWarning,
                stacklevel=2,
            )
        return noise

    def _by_network(self, f: Tensor, known: Tensor | None, balance: Balance) -> Tensor:
        assert isinstance(self.learned, LearnedPrior) and balance.degradation
        if self._has_outliers:
            data = balance.weight * self._fidelity(Variable("u"), f, balance)
            rough = self._without_outliers(data, {"u": f}, balance)["u"]
            is_inlier = is_inlier_of(rough, f, balance)
            f, known = f.where(is_inlier, rough), is_inlier if known is None else is_inlier & known
        found = balance.degradation._replace(holes=None if known is None else holes_of(known, f))
        if balance.precision:
            variance = balance.precision(f).reciprocal().mean(1, keepdim=True)
            found = found._replace(unevenness=variance.sqrt())
        u = self.learned._denoised(f, found)
        return u.relu() if self.fidelity == "poisson" else u

    def _rule(self, noise: Noise, scene: Levels) -> Tensor:
        # The constants were fitted on photographs with white, correlated and camera noise.
        if self.fidelity == "poisson":
            sigma = shot_noise(noise, scene)
            return (
                safe_divide(sigma, scene.brightness.abs()) * (sigma / scene.contrast + 1e-6) ** 0.25
            )
        share = (noise.strength / noise.detail).clamp(1e-6, 1.2) ** 1.1
        if self.fidelity != "l2":
            # Below this, outliers would stay however far off they are.
            return share.clamp(min=0.55)
        return 1.04 * noise.strength * share * noise.correlation**0.27


def _with_all_light(
    u: Tensor, image: Image, balance: Balance, parts: list[Tile], slab: Slab | None
) -> Tensor:
    """Noisy pixels count less, and so lose light. It goes back at the least cost to the data."""

    def variance(tile: Tile) -> Tensor:
        trust = balance.within(tile, tile.of(image.pixels), image.known).trust
        assert trust is not None
        return safe_divide(1, trust)

    sums = Sums(slab)
    for tile in parts:
        shares = variance(tile)
        sums.add(tile, (tile.of(image.pixels) - tile.of(u)) * (shares > 0), shares)
    per_variance = safe_divide(*sums.totals())
    if len(parts) == 1:
        return u + per_variance * shares
    for tile in parts:
        tile.added(u, per_variance * variance(tile))
    return u
