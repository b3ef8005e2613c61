"""The phases of a solve, and what the driver asks of the policy that chooses among them."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpd._tensors import has_float64, has_values
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.steps.stepper import Position, Stepper, StepState

First = TypeVar("First", bound=Stepper)


class Phase(enum.IntEnum):
    """A way to take steps, and a precision. A sample only ever moves on to a higher number."""

    CONJUGATE, CONJUGATE_DOUBLE = -2, -1
    DIAGONAL, DIAGONAL_DOUBLE = 0, 1
    EQUILIBRATED, EQUILIBRATED_DOUBLE = 2, 3
    PRECONDITIONED, PRECONDITIONED_DOUBLE = 4, 5

    @property
    def is_double(self) -> bool:
        """Whether it is in float64 although the answer is not."""
        return self % 2 == 1

    @property
    def level(self) -> Phase:
        """The same preconditioner in the answer's precision."""
        return Phase(self - self.is_double)


class Wish(NamedTuple):
    """Samples that would be solved sooner at another level, if it brings this gain."""

    level: Phase
    samples: Tensor
    gain: float = 0.0


#: Samples, and the phases that would suit them, the best first.
Request = tuple[Tensor, list[Phase]]


class Review(NamedTuple):
    """What a check tells the policy."""

    at: Position
    #: The clock at the check before.
    last_check: int
    #: Per sample, the estimated error and whether it still iterates.
    error: Tensor
    running: Tensor
    #: The error at which a sample stops, or zero in a fixed count.
    aim: float


class Policy(Generic[First]):
    """Builds the stepper of each phase when it is first needed. Subclasses hold the rules.

    Args:
        first: The stepper with diagonal steps, in the answer's precision.
        in_double: Builds the same stepper in float64.
        tol: The solver's tolerance, or None for a fixed count.
        is_short: Whether a fixed count is too short to reach the minimiser.
        fuses: Whether the iteration runs as kernels.
    """

    def __init__(
        self,
        first: First,
        in_double: Callable[[], First],
        tol: float | None,
        is_short: bool,
        fuses: bool,
    ) -> None:
        self.first, self._in_double, self._has_tol = first, in_double, tol is not None
        self._is_short, self._fuses = is_short, fuses
        self._diagonal: dict[bool, First | None] = {False: first}
        self._steppers: dict[Phase, Stepper | None] = {}
        zeros, self._has_gradients = first.problem.zeros, torch.is_grad_enabled()
        # A switch reads values. A fixed count must not synchronise a GPU for that, and a short
        # one is a layer, which has to compute the same on every device.
        may_read = self._has_tol or (zeros.is_cpu and not is_short)
        self.may_switch = may_read and has_values(zeros)
        self._digits_suffice = (tol or 0) >= torch.finfo(zeros.dtype).eps

    @property
    def has_levels(self) -> bool:
        """Whether there are other levels than the diagonal one."""
        raise NotImplementedError

    def start(self, is_rough: bool) -> Phase:
        """Return the first phase. A solve that `is_rough` ends after the first few digits."""
        return Phase.DIAGONAL

    def wishes(self, phase: Phase, review: Review) -> list[Wish]:
        """Return the levels that samples should go on to, the best first. It reads no values."""
        raise NotImplementedError

    def requests(self, phase: Phase, at: Position, wishes: list[Wish]) -> list[Request]:
        """Return the phases that would fulfil the wishes."""
        return [(wish.samples, [Phase(wish.level + phase.is_double)]) for wish in wishes]

    def escapes(self, phase: Phase, stalled: Tensor, drifting: Tensor) -> list[Request]:
        """Return the phases for samples that make no progress.

        More digits help a stalled sample if the answer can hold them, and else better steps. A
        drifting one needs the digits for its certificate.
        """
        in_double = [] if phase.is_double else [Phase(phase + 1)]
        better = [p for p in reversed(Phase) if p > phase and p.is_double == phase.is_double]
        return [(stalled, in_double * self._digits_suffice + better), (drifting, in_double)]

    def adopted(
        self, source: Phase, phase: Phase, point: Tensors, state: StepState
    ) -> tuple[Tensors, StepState]:
        """Return where `phase` begins, if `source` has got to this point."""
        stepper = self.stepper(phase)
        assert stepper is not None
        return stepper.adopt(point, state)

    def stepper(self, phase: Phase) -> Stepper | None:
        """Return the stepper of a phase, or None if the energy or the device has no such phase."""
        if phase not in self._steppers:
            # What a stepper derives from the energy's tensors must pass their gradients on.
            with torch.set_grad_enabled(self._has_gradients):
                first = self._diagonal_stepper(phase.is_double)
                is_later = phase.level is not Phase.DIAGONAL
                self._steppers[phase] = self._built(phase, first) if first and is_later else first
        return self._steppers[phase]

    def _built(self, phase: Phase, first: First) -> Stepper | None:
        """Return the stepper of another level, from the diagonal one of the same precision."""
        raise NotImplementedError

    def _diagonal_stepper(self, is_double: bool) -> First | None:
        if is_double not in self._diagonal:
            self._diagonal[is_double] = self._widened()
        return self._diagonal[is_double]

    def _widened(self) -> First | None:
        problem = self.first.problem
        if problem.zeros.dtype == torch.float64 or not has_float64(problem.zeros.device):
            return None
        if not problem.has_foreign_code:
            return self._in_double()
        try:
            stepped = (stepper := self._in_double()).trial_step()
        except (RuntimeError, TypeError, ValueError):
            # A user's code may hold tensors of its own precision.
            return None
        likes = (*stepped.values(), *(summand.like for summand in stepper.problem.summands))
        return stepper if all(x.dtype.to_real() == torch.float64 for x in likes) else None
