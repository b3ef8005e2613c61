"""The state of the termination test."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class History(NamedTuple):
    """Per sample, what earlier checks have found. Counts and flags are floats too."""

    #: Of the last check: as in `Residuals` and `Estimate`. The error includes the violation.
    energy: Tensor
    stationarity: Tensor
    violation: Tensor
    error: Tensor
    trusted: Tensor
    plateau: Tensor
    #: The largest magnitude of the energy so far.
    largest: Tensor
    #: One, once `tol` has been met. An implicit gradient goes on from there.
    has_converged: Tensor
    #: The consecutive checks at which the sample was idle, and at which it drifted.
    idle: Tensor
    drifts: Tensor
    #: The clock before which it is not worth measuring again.
    next_clock: Tensor

    @classmethod
    def blank(cls, zeros: Tensor) -> History:
        unknown = zeros + torch.inf
        return cls(zeros, zeros, *[unknown] * 4, *[zeros] * 5)


class Check(NamedTuple):
    """What a check is told. All but `due` are single numbers."""

    #: The samples to judge, if their `next_clock` has come.
    due: Tensor
    #: What was promised, and what the run goes on to. An implicit gradient aims lower.
    tol: Tensor
    aim: Tensor
    clock: Tensor
    #: The iterations since the check before, and how many those would be without an upper limit.
    interval: Tensor
    full_interval: Tensor
    #: The relative rounding of the answer.
    resolution: Tensor
