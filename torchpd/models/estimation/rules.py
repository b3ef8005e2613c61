"""The fitted rules that lead from the noise to the strength of a regulariser.

Each rule is a product of powers of a few ratios that describe the image. `examples/fit_rules.py`
fits the exponents, for the best picture and the least harm, and writes them to `rules.json`.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from importlib import resources
from typing import NamedTuple

from torch import Tensor

from torchpd._tensors import Scalar, hypot
from torchpd.models.estimation.degradation import Degradation

#: In units of the contrast. Less noise than this is as good as none, but without any noise the
#: inverse of a blur would be ill-posed.
FAINTEST = 0.002


class Description(NamedTuple):
    """The logarithms of the ratios. Each is per sample."""

    #: The noise over the contrast.
    noise: Tensor
    #: The noise over the usual patch's detail, which is low on a texture. Then its square.
    plainness: Tensor
    plainness_squared: Tensor
    #: The mean detail over the usual patch's, which is high for edges between flat areas.
    sparseness: Tensor
    #: The share of the noise that is surely there.
    sureness: Tensor
    correlation: Tensor
    #: A kernel's norm or the scale, and the number of channels.
    severity: Tensor
    channels: Scalar


def described(degradation: Degradation) -> Description:
    """Return the ratios on which the rules depend."""
    noise, least = degradation.noise, FAINTEST * degradation.levels.contrast
    sigma, detail = hypot(degradation.sigma, least), hypot(noise.detail, least)
    # The bounds are those of the fit's data.
    plainness = (sigma / detail).log().clamp(-4.0, 1.5)
    return Description(
        noise=(sigma / degradation.levels.contrast).log().clamp(max=1),
        plainness=plainness,
        plainness_squared=plainness**2,
        sparseness=(hypot(noise.mean_detail, least) / detail).log().clamp(max=2),
        sureness=(hypot(noise.sure, least) / hypot(noise.strength, least)).log().clamp(min=-3),
        correlation=(hypot(noise.strength, least) / hypot(noise.fine, least)).log().clamp(0.0, 2.0),
        severity=degradation.severity.log() * (degradation.task != "noise"),
        channels=float(degradation.image.pixels.shape[1] > 1),
    )


def factor(rule: str, degradation: Degradation) -> Tensor:
    """Return what the rule of this name gives for the image."""
    return product(_exponents()[rule], described(degradation))


def product(exponents: Mapping[str, Scalar], description: Description) -> Tensor:
    """Return the product of the ratios to these powers, times `exp(exponents["one"])`."""
    terms = (exponents[name] * ratio for name, ratio in description._asdict().items())
    return sum(terms, exponents["one"]).exp()  # type: ignore[union-attr]


@functools.cache
def _exponents() -> dict[str, dict[str, float]]:
    return json.loads(resources.files(__package__).joinpath("rules.json").read_text())
