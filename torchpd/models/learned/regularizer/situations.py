"""What the network is told of each task, in training and by the models."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import hypot, safe_divide
from torchpd.models.estimation.levels import positive
from torchpd.models.learned.conditions import Conditions

#: The noise over the contrast, within which the network was trained.
FAINTEST, STRONGEST = 0.004, 1.5
#: The Euclidean norm of a usual camera shake.
SHAKE = 0.2


class Situation(NamedTuple):
    """What is known of each sample besides a first answer."""

    task: str
    noise: Tensor
    contrast: Tensor
    #: The logarithm of the task's own difficulty, such as the noise's correlation; zero as a rule.
    hardness: Tensor
    #: `(B, 1, H, W)`: one where pixels are missing.
    holes: Tensor | None = None
    #: Narrows the Huber norms' quadratic part, and keeps their slope.
    sharpness: Tensor | float = 1.0


def of(conditions: Conditions) -> Situation:
    """Translate a model's conditions into what this network was trained on."""
    given = conditions.noise, conditions.contrast, conditions.severity
    if conditions.task == "holes":
        assert conditions.holes is not None
        return holed(conditions.holes, conditions.contrast, conditions.severity)
    kinds = {"noise": from_a_camera, "burst": merged, "samples": sampled}
    situation = kinds.get(conditions.task, blurred_and_solved_longer)(*given)
    return situation._replace(noise=conditions.strength * situation.noise)


def noisy(noise: Tensor, contrast: Tensor, correlation: Tensor) -> Situation:
    """Return the situation of denoising."""
    return Situation("noise", noise, contrast, 0.5 * correlation.log())


def blurred(noise: Tensor, contrast: Tensor, kernel_norm: Tensor | float = SHAKE) -> Situation:
    """Return the situation of deblurring. A floor on the noise keeps the inverse well-posed."""
    hardness = (kernel_norm / SHAKE * torch.ones_like(noise)).clamp(0.4, 3.0).log()
    return Situation("blur", hypot(noise, FAINTEST * contrast), contrast, hardness)


def holed(holes: Tensor, contrast: Tensor, share: Tensor) -> Situation:
    """Return the situation of inpainting, where this share of the pixels is missing."""
    contrast = positive(contrast)
    return Situation("holes", 0.15 * contrast, contrast, share, holes)


def sampled(noise: Tensor, contrast: Tensor, scale: Tensor) -> Situation:
    """Return the situation of enlarging one frame."""
    hardness = (scale.clamp(2, 4) / 2).log()
    return Situation("samples", hypot(noise, 0.01 * contrast), contrast, hardness)


def merged(noise: Tensor, contrast: Tensor, scale: Tensor) -> Situation:
    """Return the situation of a burst. Its frames undo the aliasing, and leave a pixel's blur."""
    return blurred(noise, contrast, 1 / scale)


def from_a_camera(noise: Tensor, contrast: Tensor, correlation: Tensor) -> Situation:
    """Return the situation of denoising a real photograph.

    Real grain is less smooth than its correlation says of the simulated one. Its blotches
    excite small filters only faintly, so faint responses have to count for more.
    """
    situation = noisy(noise, contrast, correlation**0.37)
    return situation._replace(sharpness=correlation**0.6)


def blurred_and_solved_longer(
    noise: Tensor, contrast: Tensor, kernel_norm: Tensor | float = SHAKE
) -> Situation:
    """Return the situation of deblurring, for longer solves than those of the training.

    Under faint noise, those can follow the data further.
    """
    easing = safe_divide(5 * noise, contrast).clamp(0.05, 1.0) ** 0.16
    # A blur that is milder than any in the training lets more of the noise through.
    mildness = (kernel_norm / (3 * SHAKE) * torch.ones_like(noise)).clamp(min=1).sqrt()
    return blurred(noise * easing * mildness, contrast, kernel_norm)
