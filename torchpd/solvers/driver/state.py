"""The state of a solve, and its saved form: plain dicts that load with `weights_only=True`.

Format 2 has the keys `format`, `method` and `signature`, which is the energy's structure and
shapes. It spells out class names, so renaming a term or operator needs a migration. Beside them
stand the fields of `Placement`, those of the first phase's `State`, and the `later` phases' states.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import cast
from torchpd.solvers.driver.attachment import attached, detached
from torchpd.solvers.driver.migration import from_format_1
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.steps.phases import Phase
from torchpd.solvers.steps.stepper import Displacement, StepState
from torchpd.solvers.termination.history import History

FORMAT = 2


@dataclass
class State:
    """Of one phase, for the whole batch."""

    #: Iterations since the schedule of checks began.
    clock: int
    finished: Tensor
    point: Tensors
    #: The point at the last check.
    anchor: Tensors
    step_state: StepState
    displacement: Displacement
    history: History
    #: The sum of `point - anchor` over the pauses since the last check.
    moves: Tensors = field(default_factory=dict)

    @classmethod
    def fresh(cls, point: Tensors, step_state: StepState, finished: Tensor) -> State:
        """A first point already holds the dual half of the first iteration."""
        zeros = torch.zeros_like(finished, dtype=step_state.curvature.dtype)
        blanks = Displacement.unknown(zeros), History.blank(zeros)
        return cls(1, finished, point, point, step_state, *blanks)

    def save(self, copy: bool, nodes: list[Any]) -> dict[str, Any]:
        """`copy` protects the result from an iteration that goes on in place.

        With the `nodes` of a marked answer, a solve that goes on from here finds the graph again.
        """

        def kept(record: Any) -> Tensors:
            entries = record if isinstance(record, dict) else record._asdict()
            return {
                key: x.detach().clone() if copy else detached(x, nodes)
                for key, x in entries.items()
            }

        records = {key: kept(x) for key, x in vars(self).items() if isinstance(x, (dict, tuple))}
        return {"clock": self.clock, "finished": self.finished.clone(), **records}

    @classmethod
    def load(cls, saved: dict[str, Any], zeros: Tensor) -> State:
        """What a migration could not supply is blank."""

        def part(name: str) -> Any:
            return {
                k: cast(attached(x).to(zeros.device), zeros, "state")
                for k, x in saved[name].items()
            }

        return cls(
            saved["clock"],
            saved["finished"].to(zeros.device),
            part("point"),
            part("anchor"),
            StepState(zeros[None], zeros)._replace(**part("step_state")),
            Displacement.unknown(zeros)._replace(**part("displacement")),
            History.blank(zeros)._replace(**part("history")),
            part("moves"),
        )


class Placement(NamedTuple):
    #: Per sample, the phase that holds its point, and the one that it waits for.
    phase: Tensor
    next_phase: Tensor
    #: Whether any sample has been sent on. The host knows it without asking the device.
    has_switched: bool = False
    #: False for a state of the first release, which stays in the first phase.
    may_switch: bool = True
    #: The phase in which all samples began.
    first_phase: int = Phase.DIAGONAL.value


def save(
    method: Method, placement: Placement, states: dict[Phase, State], copy: bool, nodes: list[Any]
) -> dict[str, Any]:
    later = {int(phase): state.save(copy, nodes) for phase, state in states.items()}
    first = later.pop(placement.first_phase)
    return _header(method) | placement._asdict() | first | {"later": later}


def unpack(saved: dict[str, Any], method: Method) -> tuple[Placement, dict[Phase, dict[str, Any]]]:
    """The placement, and what `State.load` takes for each phase."""
    if not isinstance(saved, dict) or "format" not in saved:
        raise ValueError("state must be the state of an earlier Solution")
    if saved["format"] not in (1, FORMAT):
        raise ValueError(
            f"state has format {saved['format']}, but this torchpd reads up to {FORMAT}"
        )
    if saved["method"] != method.name:
        raise ValueError(f"state is from a {saved['method']} solver, not a {method.name} one")
    if saved["signature"] != (signature := _header(method)["signature"]):
        raise ValueError(
            f"state is from another energy: it was saved for {saved['signature']}, "
            f"and this is {signature}"
        )
    saved = from_format_1(saved) if saved["format"] == 1 else saved
    phase, next_phase = (
        saved[key].to(method.problem.zeros.device) for key in ("phase", "next_phase")
    )
    first = saved.get("first_phase", Phase.DIAGONAL.value)
    placement = Placement(phase, next_phase, saved["has_switched"], saved["may_switch"], first)
    return placement, {Phase(k): state for k, state in {first: saved, **saved["later"]}.items()}


def _header(method: Method) -> dict[str, Any]:
    signature = f"{method.problem.signature}, dualising {[s.index for s in method.duals]}"
    return {"format": FORMAT, "method": method.name, "signature": signature}
