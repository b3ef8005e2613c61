"""What has happened to an image, estimated once for the whole of it and only when asked for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchpd._tensors import Scalar, hypot, per_sample, safe_divide, safe_sqrt, sample_sum
from torchpd.distributed import Slab
from torchpd.models.estimation.counts import shot_noise
from torchpd.models.estimation.levels import Levels, levels, positive
from torchpd.models.estimation.noise import Noise, checked_in_time, measure_noise
from torchpd.models.images.inputs import Image

Task = Literal["noise", "blur", "burst", "holes", "samples", "general"]

# In units of the contrast, the error of an enlargement from which it counts only linearly.
_ALIASING = 0.1
# To a network, the errors of a burst's flows are like noise of this share of the contrast.
_FLOW_ERRORS = 0.06
# In units of the contrast, the error at which a pixel of another frame loses its weight.
_MISMATCH = 0.08
# The share of a frame's noise variance that is usually left in its smoothed mismatch.
_SMOOTHED = 0.1
# Without any noise, aliasing still leaves a mismatch of this share of the detail.
_ALIASED = 0.08


@dataclass
class Degradation:
    """An image with noise. Subclasses add other faults. Estimates have one entry per sample."""

    task: ClassVar[Task] = "noise"

    image: Image
    fidelity: str = "l2"
    #: The light that does not come from the scene.
    background: Tensor | None = None
    slab: Slab | None = None
    #: Whether a GPU may be synchronised to look at an estimate.
    may_wait: bool = True

    def __post_init__(self) -> None:
        if self.image.survey:
            # The tiles of a sample may have no use for these, though a chunk has.
            self.levels  # noqa: B018

    @cached_property
    def levels(self) -> Levels:
        return self.image.survey.once("levels", lambda: levels(self.image.pixels, self.slab))

    @cached_property
    def noise(self) -> Noise:
        """The noise as the user has given it, or else as it is measured."""
        return self.image.survey.once("noise", self._measured_noise)

    def _measured_noise(self) -> Noise:
        image = self.image
        noise = measure_noise(image.pixels, image.known, self.slab, self._kernel)
        if image.noise is not None:
            return noise.as_white(image.noise, self.levels.mean)
        return noise if image.change is None else checked_in_time(noise, image.change, self.slab)

    @cached_property
    def sigma(self) -> Tensor:
        """The deviation of white noise that would do as much harm."""
        is_counted = self.fidelity == "poisson"
        return shot_noise(self.noise, self.levels) if is_counted else self.noise.strength

    @property
    def severity(self) -> Tensor:
        """How hard the task is besides the noise. Here it is the noise's correlation."""
        return self.noise.correlation

    @property
    def has_outliers(self) -> bool:
        return self.fidelity in ("l1", "huber")

    @property
    def data_gain(self) -> Scalar:
        """The factor with which squared errors count as much as one for each unknown pixel."""
        return 1.0

    def delta(self, factor: Scalar = 1.0) -> Tensor:
        """Return the error at which Huber's norm turns linear, for so many times the noise."""
        # A clean image has no noise, but the threshold must not vanish with it.
        return positive((factor * self.sigma).maximum(1e-3 * self.levels.contrast))

    @property
    def _kernel(self) -> Tensor | None:
        return None


@dataclass
class Blurred(Degradation):
    """An image that a kernel has blurred before the noise was added."""

    task = "blur"

    #: It has the image's rank.
    kernel: Tensor = field(kw_only=True)
    #: The kernel's error does the harm of noise with this share of the contrast.
    kernel_error: float = 0.0

    @cached_property
    def noise(self) -> Noise:
        noise = super().noise
        if not self.kernel_error:
            return noise
        error = self.kernel_error * self.levels.contrast
        sizes = {name: hypot(getattr(noise, name), error) for name in ("fine", "strength", "sure")}
        # That error counts as white, and does not follow the noise's profile.
        return replace(noise, profile=torch.zeros_like(noise.profile), **sizes)

    @property
    def severity(self) -> Tensor:
        """The kernel's Euclidean norm: so much of the noise comes back through its adjoint."""
        norms = safe_sqrt(self.kernel.flatten(2).square().sum(2).mean(1))
        return norms.expand(self.image.pixels.shape[0])

    @property
    def _kernel(self) -> Tensor:
        return self.kernel


class Masked(Degradation):
    """An image with missing pixels. The others are taken as exact."""

    task = "holes"

    @cached_property
    def sigma(self) -> Tensor:
        return torch.zeros_like(self.levels.contrast)

    @property
    def severity(self) -> Tensor:
        """The share of the pixels that is missing."""
        f, known = self.image.pixels, self.image.known
        if known is None:
            return self.sigma
        return self.image.survey.once("holes", lambda: 1 - known.to(f.dtype).mean((1, 2, 3)))


@dataclass
class Downsampled(Degradation):
    """A frame with one pixel for each block of the scene."""

    task: ClassVar[Task] = "samples"

    fidelity: str = "huber"
    #: The side of a block.
    scale: int = 1
    #: Whether the camera is a guess, as the user has named none, and whether a tone curve is given.
    is_camera_guessed: bool = False
    has_curve: bool = False

    @property
    def severity(self) -> Tensor:
        """The scale."""
        return torch.full_like(self.sigma, self.scale)

    @property
    def has_outliers(self) -> bool:
        return False

    @property
    def data_gain(self) -> Scalar:
        return self.scale**2

    @property
    def least_delta(self) -> Tensor:
        """Huber's threshold for a frame without noise."""
        return positive(_ALIASING * self.levels.contrast)

    @property
    def _sure(self) -> Tensor:
        return self.noise.sure

    def delta(self, factor: Scalar = 1.0) -> Tensor:
        return self.least_delta.maximum(1.5 * self._sure)


class Burst(Downsampled):
    """Several frames. Their differences tell the noise better than one frame can.

    Args:
        middle: The frame that is enlarged.
        mismatches: For each other frame, a map of its smoothed squared difference to that one.
        residuals: For each, what the enlarged middle frame does not explain of it.
        flows: For each, its flow in its own pixels.
    """

    task = "burst"

    def __init__(
        self,
        middle: Downsampled,
        mismatches: list[Tensor],
        residuals: list[Tensor],
        flows: list[Tensor],
    ) -> None:
        # The estimates that were made of the middle frame hold here too.
        vars(self).update(vars(middle))
        self.middle = middle
        contrast, self.others = middle.levels.contrast, len(mismatches)
        if middle.image.noise is None:
            # Noise makes even the best frame differ everywhere, which texture does not.
            usual = (
                torch.stack(mismatches) / per_sample(contrast, mismatches[0]) ** 2 + 1e-12
            ).log()
            variance = contrast**2 * usual.mean((2, 3, 4)).amin(0).exp() / _SMOOTHED
            temporal = safe_sqrt((variance - (_ALIASED * middle.noise.detail) ** 2).relu())
            self.sigma = temporal.minimum(middle.sigma)
        allowed = per_sample((_MISMATCH * contrast) ** 2 + 2 * self.sigma**2, mismatches[0])
        #: For each other frame, a map that falls from one to zero where it shows something else.
        self.matches = [torch.exp(-mismatch / allowed) for mismatch in mismatches]
        #: Where they match: the usual size of the residuals, and of their smoothed part.
        self.unexplained = self.usual_size(residuals)
        self.mismatch = self._mean(map(safe_sqrt, mismatches))
        #: How far the frames' samples lie there from those of the middle one, in its pixels.
        self.offset = self._mean((x - x.round()).abs().mean(1, True) for x in flows)
        #: From zero where the errors of the flows dominate, to one where the noise does.
        self.noisiness = (5 * self.sigma / contrast).clamp(max=1)
        #: The weight of each other frame. Noise averages out over them, but wrong flows do not.
        self.share = self.others ** ((self.noisiness - 1) / 2)
        count = 1 + self.others * self.share
        #: The noise of the frames' weighted mean, with the errors of the flows.
        self.merged_sigma = hypot(self.sigma, _FLOW_ERRORS * contrast) / count.sqrt()
        self._data_gain = self.scale**2 / count

    def usual_size(self, residuals: list[Tensor]) -> Tensor:
        """Return the mean size of the other frames' residuals, where those frames match."""
        return self._mean(x.abs().mean(1, True) for x in residuals)

    def _mean(self, maps: Iterable[Tensor]) -> Tensor:
        matches = torch.cat(self.matches, 1)
        return safe_divide(sample_sum(matches * torch.cat(list(maps), 1)), sample_sum(matches))

    @property
    def data_gain(self) -> Scalar:
        return self._data_gain

    @property
    def _sure(self) -> Tensor:
        return self.sigma
