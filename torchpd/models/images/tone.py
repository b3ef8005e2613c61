"""Tone curves. A lens mixes light, but a photograph's file holds a curve of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import refuse
from torchpd.models.images.inputs import Image

Gamma = str | float | None

# A power is straight below this value, as sRGB is, so that its slope stays finite both ways.
_TOE = 0.04
# No overshoot of a photograph gets to this multiple of white.
_BRIGHTEST = 2


class Curve(NamedTuple):
    """A tone curve. Light is the value to this `power`, or without one it follows sRGB."""

    power: float | None

    def check(self, f: Tensor, wait: bool) -> None:
        """Refuse an image whose white is not one."""
        message = "gamma needs an image whose white is 1; divide it by its white, or give integers"
        refuse(f.detach().amax() > _BRIGHTEST, message, wait=wait)

    def suits(self, f: Tensor) -> bool:
        """Whether the values lie between black and white, as those of a photograph do."""
        return bool(
            f.detach().min() >= -_BRIGHTEST / 10 and f.detach().max() <= 1 + _BRIGHTEST / 10
        )

    def light(self, x: Tensor) -> Tensor:
        """Convert a file's values to linear light."""
        if self.power is not None:
            return _power(x, self.power, _TOE)
        from kornia.color import rgb_to_linear_rgb

        return _on_any_channels(rgb_to_linear_rgb, x)

    def values(self, light: Tensor) -> Tensor:
        """Convert linear light to a file's values."""
        if self.power is not None:
            return _power(light, 1 / self.power, _TOE**self.power)
        from kornia.color import linear_rgb_to_rgb

        return _on_any_channels(linear_rgb_to_rgb, light)

    def in_light(self, image: Image) -> Image:
        """Return the image in linear light. A given noise takes the slope at the mean."""
        f, noise = image.pixels, image.noise
        if noise is not None:
            mean = f.flatten(1).mean(1)
            noise = self.light(mean + noise / 2) - self.light(mean - noise / 2)
        return image.derived("light", pixels=self.light(f), noise=noise)

    def straightened(self, f: Tensor, camera: Callable[[Tensor], Tensor], guess: Tensor) -> Tensor:
        """Return `f` as if the camera had mixed values and not light, for a scene like `guess`.

        A regulariser can then work on values, where noise is even and contrast is as it looks.
        """
        guess = guess.relu()
        return f - self.values(camera(self.light(guess))) + camera(guess)


SRGB = Curve(None)


def curve_of(gamma: Gamma) -> Curve | None:
    """Return the tone curve that `gamma` names, or None for a straight one."""
    if isinstance(gamma, str) and gamma.lower() == "srgb":
        return SRGB
    if gamma is not None and not (isinstance(gamma, Real) and 0 < gamma < math.inf):
        raise ValueError(f'gamma must be "srgb" or a positive number, such as 2.2, not {gamma!r}')
    return None if gamma in (None, 1) else Curve(float(gamma))


def _power(x: Tensor, power: float, toe: float) -> Tensor:
    return torch.where(x > toe, x.clamp(min=toe) ** power, x * toe ** (power - 1))


def _on_any_channels(convert: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a conversion of kornia's, which wants three channels but treats each value alone."""
    padded = torch.cat([x.flatten(), x.new_zeros(-x.numel() % 3)])
    return convert(padded.reshape(3, 1, -1)).flatten()[: x.numel()].reshape(x.shape)
