"""Half-quadratic splitting, unrolled: the data step and the network take turns."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpd._precision import full_precision
from torchpd._tensors import (
    Scalar,
    hypot,
    noise_level,
    per_sample,
    safe_divide,
    sample_max,
    untraced,
)
from torchpd.expressions import Variable
from torchpd.models.estimation.levels import levels, positive
from torchpd.models.learned import parts
from torchpd.models.learned.conditions import Conditions, passed_noise
from torchpd.models.learned.prior.unet import CODE, UNet
from torchpd.solvers.half_quadratic import DataStep, HalfQuadraticSolver
from torchpd.terms import Prior
from torchpd.terms.base import Objective

ROUNDS = {"noise": 1, "blur": 6, "burst": 4, "holes": 4, "samples": 3, "general": 8}
#: Where it is cheap, the answer is the mean over several views of the image.
VIEWS = {"noise": 2, "holes": 4}
#: For each task, the first of its rows in the tables.
FIRST = dict(zip(ROUNDS, itertools.accumulate(ROUNDS.values(), initial=0), strict=False))
#: The noise over the contrast, within which the network was trained.
FAINTEST, STRONGEST = 0.004, 2.0
#: Each task's usual severity. The tables go with the logarithm of the ratio to that.
USUAL = {"noise": 1.0, "blur": 0.2, "burst": 3.0, "holes": 0.3, "samples": 3.0, "general": 1.0}
# Beyond this factor from the usual, nothing was trained.
_SEVEREST = 8.0
# A penalty of this share of the data's mean curvature keeps a first guess from amplifying noise.
_FIRST_PENALTY = 0.1


class _Round(NamedTuple):
    """Per sample."""

    #: The size of the errors that the network expects, and the data step's weight on its answer.
    spread: Tensor
    penalty: Tensor
    code: Tensor
    #: A constant image has no contrast to set the network's unit, and stays as it is.
    is_active: Tensor


class LearnedPrior(nn.Module):
    """A trained network in the place of a regulariser, for any linear operator.

    It is half-quadratic splitting in eight rounds. Each solves `data + ρ / 2 * ‖u - z‖²`, and a
    small CNN turns that answer into the next `z`.

    Args:
        learnable: Whether its weights require gradients, for fine-tuning.

    Examples:
        >>> u, f = Variable("u"), torch.linspace(0, 1, 32) + 0.1 * torch.randn(1, 1, 32, 32)
        >>> clean = LearnedPrior()(SquaredL2(u - f), x0=f, noise=0.1)
        >>> bool((clean - torch.linspace(0, 1, 32)).std() < 0.04)
        True
    """

    def __init__(self, learnable: bool = False) -> None:
        super().__init__()
        self.unet = UNet()
        # For each round, linear in the four features of `_rounds`.
        self.schedule = nn.Parameter(torch.zeros(sum(ROUNDS.values()), 4, 2))
        self.codes = nn.Parameter(torch.zeros(sum(ROUNDS.values()), 4, CODE))
        self.load_state_dict(parts.trained(__package__))
        self.requires_grad_(learnable)

    @untraced
    def forward(
        self, data: Objective, x0: Tensor, noise: Scalar, solver: nn.Module | None = None
    ) -> Tensor:
        """Return the image that fits the data and looks like a photograph.

        Args:
            data: An energy of `Variable("u")`, such as `SquaredL2(A @ u - f)`.
            x0: The start, `(B, C, H, W)`. It is real or complex, and may be zero.
            noise: The standard deviation of the noise in `f`: a number, or one for each sample.
            solver: It replaces the solver of the data step.
        """
        start, conditions, curvature = self._set_up(data, x0, noise, solver)
        return self._solve(data, start, conditions, solver, curvature=curvature)

    @untraced
    def iterates(
        self, data: Objective, x0: Tensor, noise: Scalar, solver: nn.Module | None = None
    ) -> Iterator[Tensor]:
        """Yield the image after each round, with its graph. The arguments are those of a call."""
        start, conditions, curvature = self._set_up(data, x0, noise, solver)
        splitting, energies = self._splitting(data, start, conditions, solver, "auto", curvature)
        return map(_mean, zip(*(splitting.iterates(x, start) for x in energies), strict=True))

    def _set_up(
        self, data: Objective, x0: Tensor, noise: Scalar, solver: nn.Module | None
    ) -> tuple[Tensor, Conditions, Tensor]:
        """Return the first image, what the rounds are told, and the curvature of the data."""
        x0, sigma = parts.checked(x0, noise)
        if not isinstance(data, Objective):
            raise TypeError(f"data must be a term or a sum of terms, not {type(data).__name__}")
        with full_precision():
            gain = passed_noise(data, x0.detach())
        # In these units the operator passes white noise unchanged, whatever its norm.
        gain = torch.ones_like(sigma) if gain is None else torch.where(gain > 0, gain, 1)
        step = DataStep(data.summands(), solver)
        start = step(Variable("u"), x0, _FIRST_PENALTY * gain**2, {"u": x0})["u"]
        contrast = levels(_planes(start)).contrast
        conditions = Conditions("general", sigma / gain, contrast, torch.ones_like(sigma))
        return start, conditions, gain**2

    def denoise(self, x: Tensor, noise: Scalar) -> Tensor:
        """Remove white noise of this standard deviation. It suits `terms.Prior`."""
        x, sigma = parts.checked(x, noise)
        contrast = levels(_planes(x)).contrast
        return self._denoised(x, Conditions("noise", sigma, contrast, torch.ones_like(sigma)))

    def _denoised(self, f: Tensor, conditions: Conditions) -> Tensor:
        """Denoise in one round, whose data step would give `f`."""
        (own,) = self._rounds(conditions, f)
        found = _mean(
            [self._prox(f, f, conditions, own, None, k)[0] for k in self._views(conditions)]
        )
        # Below the faintest noise of the training, a Wiener filter's change falls with its square.
        share = per_sample(safe_divide(conditions.noise, own.spread, 1.0) ** 2, f)
        return f + (found - f) * (
            share if conditions.holes is None else share.maximum(conditions.holes)
        )

    def _solve(
        self,
        data: Objective,
        start: Tensor,
        conditions: Conditions,
        solver: nn.Module | None = None,
        fuses: bool | str = "auto",
        curvature: Tensor | float = 1.0,
    ) -> Tensor:
        """Run the rounds. `data` is `curvature` times as steep as `conditions.noise` says."""
        splitting, energies = self._splitting(data, start, conditions, solver, fuses, curvature)
        return _mean([splitting(energy, start) for energy in energies])

    def _splitting(
        self,
        data: Objective,
        start: Tensor,
        conditions: Conditions,
        solver: nn.Module | None,
        fuses: bool | str,
        curvature: Tensor | float,
    ) -> tuple[HalfQuadraticSolver, Iterator[Objective]]:
        """Return the solver of the rounds, and an energy for each view."""
        rounds, u = self._rounds(conditions, start), Variable("u")
        penalties = curvature * torch.stack([own.penalty for own in rounds])
        splitting = HalfQuadraticSolver(penalties, solver, fuses)
        denoisers = (self._denoiser(start, conditions, rounds, k) for k in self._views(conditions))
        return splitting, (data + Prior(u, denoiser) for denoiser in denoisers)

    def _denoiser(
        self, start: Tensor, conditions: Conditions, rounds: list[_Round], view: int
    ) -> Callable[[Tensor], Tensor]:
        """Return a function that takes the next round at each call, and remembers the last."""
        z, memory, remaining = start, None, iter(rounds)

        def denoised(x: Tensor) -> Tensor:
            nonlocal z, memory
            z, memory = self._prox(x, z, conditions, next(remaining), memory, view)
            return z

        return denoised

    def _views(self, conditions: Conditions) -> range:
        return range(VIEWS.get(conditions.task, 1))

    @full_precision()
    def _rounds(self, conditions: Conditions, x: Tensor) -> list[_Round]:
        """Return what each round is told, from the learned tables."""
        contrast, task = positive(conditions.contrast), conditions.task
        if task == "noise":
            level = (conditions.noise / contrast).clamp(min=FAINTEST)
        else:
            # Without a floor on the noise, the inverse of a blur would be ill-posed.
            level = hypot(conditions.noise / contrast, FAINTEST)
            level = positive(level * conditions.strength)
        features = [
            torch.ones_like(level),
            # From -1 to 2.
            (level.clamp(FAINTEST, STRONGEST).log() + 3.5) / 2,
            (conditions.severity / USUAL[task]).clamp(1 / _SEVEREST, _SEVEREST).log(),
            torch.full_like(level, _is_colour(x)),
        ]
        rows, given = slice(FIRST[task], FIRST[task] + ROUNDS[task]), torch.stack(features, 1)
        codes = (given @ self.codes[rows].to(level)).tanh()
        spreads, shares = (given @ self.schedule[rows].to(level)).exp().unbind(2)
        # Denoising has no schedule, but DistributedDataParallel waits for a gradient of it.
        spreads = level + 0 * spreads if task == "noise" else spreads
        penalties = shares * (level / spreads) ** 2
        low, high = _planes(x).amin((2, 3)), _planes(x).amax((2, 3))
        varies = sample_max(high - low > 2 * noise_level(low.dtype) * high.abs())
        return list(map(_Round, spreads * contrast, penalties, codes, itertools.repeat(varies)))

    @full_precision()
    def _prox(
        self,
        x: Tensor,
        z: Tensor,
        conditions: Conditions,
        own: _Round,
        memory: Tensor | None,
        view: int,
    ) -> tuple[Tensor, Tensor]:
        """Apply the network to `x`, and return its memory too. `z` is its last answer."""
        planes, before, unit = _planes(x), _planes(z), per_sample(3 * own.spread, x)
        ones = torch.ones_like(planes[:, :1])
        uneven, holes = conditions.unevenness, conditions.holes
        maps = [ones * (1 if uneven is None else uneven), ones * (0 if holes is None else holes)]
        given = [(planes - planes.mean((2, 3), True)) / unit, (planes - before) / unit]
        given += [torch.cat(maps, 1) / 2, own.code]
        if not _is_colour(x):
            # Each plane goes through as a grey image.
            images = [part.flatten(0, 1)[:, None] for part in given[:2]]
            given = images + [part.repeat_interleave(planes.shape[1], 0) for part in given[2:]]
        found, memory = self.unet(*given, memory, view)
        found = planes + found.reshape(planes.shape) * (unit * per_sample(own.is_active, unit))
        return torch.complex(*found.chunk(2, 1)) if x.is_complex() else found, memory


def _mean(answers: Sequence[Tensor]) -> Tensor:
    return sum(answers[1:], answers[0]) / len(answers)


def _is_colour(x: Tensor) -> bool:
    return x.shape[1] == 3 and not x.is_complex()


def _planes(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x
