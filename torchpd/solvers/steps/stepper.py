"""A method together with its step sizes: all that the driver needs to run one phase."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import safe_divide
from torchpd.fusion import Engine
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.methods.replay import StatisticsKept

#: It starts the keys of the answer that `step_and_readout` gives.
ANSWER = "answer/"


class StepState(NamedTuple):
    """What the step sizes follow from. The last axis is the batch."""

    #: ω, with a row for each operator block.
    primal_weights: Tensor
    #: Energy per squared length at the start.
    curvature: Tensor


class Displacement(NamedTuple):
    """Per sample, how the point has moved since the last check. Lengths are squared."""

    #: Of the variables in the norm of `T⁻¹`, and of the duals in that of `Σ⁻¹`.
    primal: Tensor
    dual: Tensor
    #: The variables themselves, in the same norm.
    size: Tensor
    #: `‖x‖ ‖y‖`, which has the units of the energy.
    coupling: Tensor
    #: `primal` under the steps that follow, in which the next displacement is measured.
    rescaled: Tensor
    #: The contraction rate: the length of this displacement over that of the one before.
    rate: Tensor

    @classmethod
    def unknown(cls, zeros: Tensor) -> Displacement:
        return cls(zeros, zeros, zeros, zeros, zeros, zeros + torch.inf)


class Stepper:
    """Its functions of tensors are pure, so they fuse."""

    #: Whether the steps change at a check, and whether from one iteration to the next.
    adapts = varies_steps = False
    #: Whether a check may restart from the average of the points since the last one.
    averages = False
    #: Whether its method carries anything along.
    carries = False
    #: Whether the energy falls at least like `1 / k²`, and not like `1 / k`.
    has_momentum = False
    #: Whether no operator block is left with diagonal steps.
    is_preconditioned = False

    def __init__(self, method: Method) -> None:
        self.method, self.problem = method, method.problem
        #: Stencils and transforms have spectra without gaps. Any other operator may have a
        #: direction that converges far more slowly than all the others.
        self.may_hide_slow_modes = not all(b.is_structured for s in method.duals for b in s.blocks)
        self.varies_steps = any(len(summand.rounds) > 1 for summand in self.problem.summands)
        self._has_map = any(b.has_map for s in method.duals for b in s.blocks)

    @property
    def needs_two_passes(self) -> bool:
        """Not if there are no slow modes, and adaptive steps hurry on whatever lags behind."""
        return self.may_hide_slow_modes or self._has_map or not self.adapts

    def start(self) -> tuple[Tensors, StepState, Tensors]:
        """The first point, and the first steps with their state."""
        raise NotImplementedError

    def steps(self, state: StepState) -> Tensors:
        raise NotImplementedError

    def adapt(
        self, point: Tensors, anchor: Tensors, state: StepState, last: Displacement
    ) -> tuple[Displacement, StepState]:
        """The displacement since the anchor, with the `last` rate, and the state that follows."""
        raise NotImplementedError

    def stationary(self, steps: Tensors) -> Tensors:
        """Steps under which `step` is one smooth map that has the solution as a fixed point."""
        raise NotImplementedError

    def settled(self, point: Tensors) -> Tensors:
        """The point for `stationary` steps. Backtracking knows only the curvature on its way."""
        if (search := self.method.backtracking) is None or not search.may_fall:
            return point
        x = {name: point[f"x/{name}"] for name in self.problem.x0}
        return point | {search.KEY: point[search.KEY].maximum(search.estimate(x))}

    def describe(self) -> str:
        raise NotImplementedError

    def adopt(self, point: Tensors, state: StepState) -> tuple[Tensors, StepState]:
        """Where this phase begins, if an earlier one has got to this point."""
        return point, state

    def scheduled(self, steps: Tensors, iteration: int) -> Tensors:
        """The steps of one iteration. Its dual step belongs to the next."""
        steps, duals = dict(steps), self.method.duals
        for summand in self.problem.summands:
            keys = summand.round_keys(iteration + (summand in duals))
            steps |= dict.fromkeys(keys, self.problem.zeros)
        return steps

    def preconditioned_moves(self, point: Tensors, anchor: Tensors) -> dict[int, Tensor]:
        """Return the squared displacement under each preconditioned block, by its position."""
        return {}

    def learned(self) -> list[Tensor]:
        return []

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        return self.method.step(point, steps)

    def step_and_readout(self, point: Tensors, steps: Tensors) -> Tensors:
        """As `step`, for a point that has room for the answer at its start."""
        given = {key: x for key, x in point.items() if not key.startswith(ANSWER)}
        following, answer = self.method.step_and_readout(given, steps)
        return following | {ANSWER + name: x for name, x in answer.items()}

    def carried(self, point: Tensors, steps: Tensors) -> Tensors:
        return self.method.carried(point, steps)

    def readout(self, point: Tensors, steps: Tensors) -> Tensors:
        return self.method.readout(point, steps)

    def review(
        self, point: Tensors, anchor: Tensors, state: StepState, last: Displacement
    ) -> tuple[Displacement, StepState, Tensors]:
        """At a check: the displacement, and the next steps with their state."""
        moved, state = self.adapt(point, anchor, state, last)
        rate = safe_divide(moved.primal, last.rescaled, torch.inf).sqrt()
        moved = Displacement(*(x.detach() for x in moved._replace(rate=rate)))
        return moved, state, self.steps(state)

    def trial_step(self) -> Tensors:
        """What a user's code reaches, and in which precision, only running it reveals."""
        with StatisticsKept():
            point, _, steps = self.start()
            return self.step(point, self.scheduled(steps, 0))

    def needs_gradient(self) -> bool:
        """Whether anything that the iteration reads may require a gradient."""
        if self.problem.requires_grad() or any(x.requires_grad for x in self.learned()):
            return True
        stepped = self.trial_step() if self.problem.has_foreign_code else {}
        return any(x.requires_grad for x in stepped.values())


class Position(NamedTuple):
    """Where a phase has got to. `engine` calls the functions of `stepper`."""

    stepper: Stepper
    engine: Engine
    clock: int
    point: Tensors
    #: What the point carries along, as far as that is at hand.
    carried: Tensors
    #: The point at the check before.
    anchor: Tensors
    steps: Tensors
    step_state: StepState
    displacement: Displacement

    def readout(self) -> Tensors:
        return self.engine.call(Stepper.readout, self.point, self.steps)
