"""What a solver returns."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A solve, or the backward solve of an implicit gradient, fell short of its tolerance."""


class Status(enum.StrEnum):
    """Why a sample stopped. The value is the explanation."""

    CONVERGED = "converged"
    RUNNING = "still running"
    FIXED_COUNT = "ran the fixed number of iterations"
    MAX_ITER = "reached max_iter: the energy needs more, or is infeasible or unbounded"
    STOPPED = "stopped by the callback"
    BAD_DATA = "non-finite input: the data or the start holds NaN or infinity"
    DIVERGED = "diverged to NaN or infinity: the steps are too large, or the energy is unbounded"
    INFEASIBLE = "infeasible: no point meets all constraints"
    UNBOUNDED = "unbounded: the energy has no minimum"
    INACCURATE = "the conic back end stopped short of its tolerance"

    @property
    def code(self) -> int:
        return _STATUSES.index(self)


_STATUSES = list(Status)


@dataclass(frozen=True)
class Solution:
    """The answer `x`, the `state` to go on from, and one diagnosis per sample.

    `energy` leaves out constraints, and `infeasibility` is their largest violation. `residual`
    is the estimate of the relative error that `tol` bounds. `gap` bounds the distance to the
    optimal energy from above, or is infinite. `iterations` counts those of this call.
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

    @property
    def converged(self) -> Tensor:
        return self._codes == Status.CONVERGED.code

    @property
    def status(self) -> list[Status]:
        return statuses(self._codes)


def statuses(codes: Tensor) -> list[Status]:
    return [_STATUSES[code] for code in codes.tolist()]


def failures(codes: Tensor) -> str:
    """The samples that went wrong, with the reasons; empty if there are none."""
    fine = (Status.CONVERGED, Status.FIXED_COUNT, Status.STOPPED)
    samples: dict[Status, list[int]] = {}
    for index, status in enumerate(statuses(codes)):
        if status not in fine:
            samples.setdefault(status, []).append(index)
    return "; ".join(
        f"sample{'s' * (len(indices) > 1)} {', '.join(map(str, indices))}: {status}"
        for status, indices in samples.items()
    )
