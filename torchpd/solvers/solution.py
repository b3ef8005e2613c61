"""What a solver returns."""

from __future__ import annotations

import enum
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A solve, or the backward solve of an implicit gradient, fell short of its tolerance."""


class PrecisionWarning(ConvergenceWarning):
    """The precision of the data is too low for the tolerance."""


class Status(enum.StrEnum):
    """Why a sample stopped. The value is the explanation."""

    CONVERGED = "converged"
    RUNNING = "still running"
    FIXED_COUNT = "ran the fixed number of iterations"
    MAX_ITER = "reached max_iter: the energy needs more, or may be infeasible or unbounded"
    STOPPED = "stopped by the callback"
    BAD_DATA = "non-finite input: the data or the start holds NaN or infinity"
    DIVERGED = "diverged to NaN or infinity: the steps are too large, or the energy is unbounded"
    INFEASIBLE = "infeasible: no point meets all constraints"
    UNBOUNDED = "unbounded: the energy has no minimum"
    INACCURATE = "the conic back end stopped short of its tolerance"
    FAILED = "the conic back end failed"
    PRECISION = (
        "rounding keeps the answer from reaching tol: use float64, take an offset out of the "
        "data, or raise tol"
    )
    STATIONARY = "converged to a stationary point, which is a minimiser if the energy is convex"

    @property
    def code(self) -> int:
        return _STATUSES.index(self)


_STATUSES = list(Status)


class Checks(NamedTuple):
    """The figures of a `Solution` at each check and at the end, as `(checks, B)`."""

    iterations: Tensor
    energy: Tensor
    infeasibility: Tensor
    residual: Tensor
    gap: Tensor


@dataclass(frozen=True)
class Solution:
    """What `solve` returns. Its figures have one entry per sample.

    Attributes:
        x: The answer.
        state: What `solve` takes to go on from here.
        iterations: Those of this call.
        energy: The value of the energy, without its constraints.
        infeasibility: The largest violation of a constraint.
        residual: The estimate of the relative error that `tol` bounds.
        gap: An upper bound on the distance to the optimal energy, or infinity.
        duals: For each term, a subgradient of it at its argument, with its weight. That is the
            Lagrange multiplier of a constraint. They are in the energy's order, where `TGV` counts
            twice. Only `PrimalDualSolver` and `ForwardBackwardSolver` give them.
        history: With `history=True`, the five figures above at each check and at the end.
    """

    x: Any
    state: dict[str, Any] = field(repr=False)
    iterations: Tensor
    energy: Tensor
    infeasibility: Tensor
    residual: Tensor
    gap: Tensor
    # Kept on the device, so that a solve never has to wait for it.
    _codes: Tensor = field(repr=False)
    duals: tuple[Tensor, ...] = field(default=(), repr=False)
    history: Checks | None = field(default=None, repr=False)

    @property
    def converged(self) -> Tensor:
        """Whether each sample reached `tol`."""
        return (self._codes == Status.CONVERGED.code) | (self._codes == Status.STATIONARY.code)

    @property
    def status(self) -> list[Status]:
        """Why each sample stopped."""
        return statuses(self._codes)


def statuses(codes: Tensor) -> list[Status]:
    return [_STATUSES[code] for code in codes.tolist()]


def warn_of_failures(solver: str, codes: Tensor) -> None:
    """Names the samples that went wrong, with the reasons."""
    fine = (Status.CONVERGED, Status.FIXED_COUNT, Status.STOPPED, Status.RUNNING)
    samples: dict[Status, list[int]] = {}
    for index, status in enumerate(statuses(codes)):
        if status not in fine:
            samples.setdefault(status, []).append(index)
    reasons: dict[type[Warning], list[str]] = {}
    for status, indices in samples.items():
        kind = PrecisionWarning if status is Status.PRECISION else ConvergenceWarning
        named = f"sample{'s' * (len(indices) > 1)} {', '.join(map(str, indices))}"
        reasons.setdefault(kind, []).append(f"{named}: {status}")
    for category, lines in reasons.items():
        warnings.warn(f"{solver}: {'; '.join(lines)}", category, stacklevel=3)
