"""The enlarger as a model's regulariser, with a denoiser before it and a data step after it."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from torchpd._tensors import can_read, hypot, per_sample
from torchpd.expressions import Variable
from torchpd.models.estimation import rules
from torchpd.models.estimation.degradation import Degradation, Downsampled
from torchpd.models.estimation.levels import positive
from torchpd.models.images import tiles
from torchpd.models.images.tiles import Needs, Tile
from torchpd.models.learned.enlarger.network import REACH
from torchpd.models.learned.prior import LearnedPrior
from torchpd.models.learned.prior.unet import PERIOD
from torchpd.models.learned.regularizers import Splitting, Unrolled
from torchpd.operators import Operator
from torchpd.solvers.half_quadratic import DataStep
from torchpd.terms import SquaredL2

# It holds so many copies of the large picture, and with a data step the second number.
_COPIES, _COPIES_FOR_STEP = 6, 30
# It also holds so many planes of the small picture, and of the large one.
_SMALL_PLANES, _LARGE_PLANES = 160, 12
# Between these shares of the contrast, noise goes over from the enlarger to a denoiser before it.
_STRONG_NOISE = 0.08, 0.16
# Shrunk again, its guess is off by this share of the detail. A guessed camera is off by more: this
# is the square of the ratio. `benchmarks/enlarging.py --fit` checks the first.
_GUESS_ERROR, _GUESSED_CAMERA = 0.1, 4


class Enlarging(Splitting):
    """`LearnedEnlarger`'s guess, and one data step for what it cannot know by itself."""

    degradation: Downsampled

    @property
    def needs(self) -> Needs:
        scale = self.degradation.scale
        copies = _COPIES_FOR_STEP if self._takes_data_step else _COPIES
        margin = (REACH + tiles.margins([1])[0] * self._is_cleaned_first) * scale
        planes = _SMALL_PLANES / scale**2 + _LARGE_PLANES
        return Needs(copies, [margin] * 2, period=PERIOD, planes=planes)

    @cached_property
    def _cleaned_share(self) -> Tensor:
        """How far each sample is denoised before it is enlarged."""
        frame, (least, most) = self.degradation, _STRONG_NOISE
        level = self.factor * frame.noise.sure / frame.levels.contrast
        return ((level - least) / (most - least)).clamp(0, 1)

    @cached_property
    def _is_cleaned_first(self) -> bool:
        frame, share = self.degradation, self._cleaned_share
        has_holes = frame.image.known is not None
        return has_holes or not can_read(share, frame.may_wait) or bool(share.any())

    @property
    def _takes_data_step(self) -> bool:
        # A guessed camera would only spoil what the network has read from the picture.
        frame = self.degradation
        return not frame.is_camera_guessed or frame.has_curve or frame.image.known is not None

    @property
    def _precision_power(self) -> float:
        return 0.0

    def enlarged(self, f: Tensor, camera: Operator, tile: Tile) -> Tensor:
        frame, u = self.degradation, Variable("u")
        sigma = self.factor * frame.noise.sigma
        cleaned, left = self._cleaned(f, tile) if self._is_cleaned_first else (f, 1)
        guess = self.network(cleaned, frame.scale, left * sigma)
        if not self._takes_data_step:
            return guess
        # As in a Wiener filter, the data count by the guess's error over their own.
        error = positive(_GUESS_ERROR * frame.noise.mean_detail)
        own = hypot(sigma, self.factor * rules.FAINTEST * frame.levels.contrast)
        penalty = (own / error) ** 2 + _GUESSED_CAMERA * frame.is_camera_guessed
        data = SquaredL2(camera @ u - f, self.trust(tile)) * frame.data_gain
        step = DataStep(data.summands(), self.model.given_solver, self._compilation)
        return step(u, guess, positive(penalty).clamp(max=1e6), {"u": guess})["u"]

    def _cleaned(self, f: Tensor, tile: Tile) -> tuple[Tensor, Tensor]:
        """Return the frame without holes and strong noise, and the share of noise that is left."""
        frame, share = self.degradation, self._cleaned_share
        noisy = Degradation(frame.image, may_wait=frame.may_wait)
        noisy.levels, noisy.noise = frame.levels, frame.noise
        known = tile.of(frame.image.known)
        denoiser = Unrolled(self.model, noisy, self.model._helpers[LearnedPrior])
        denoised = denoiser.denoised(f, tile, known)
        blend = f.lerp(denoised, per_sample(share, f))
        return blend if known is None else blend.where(known, denoised), 1 - share
