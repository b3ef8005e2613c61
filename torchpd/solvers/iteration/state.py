"""The saved form of a run: plain dicts of tensors, which load with `weights_only=True`.

Format 1 has the keys `format`, `method`, `signature` (the energy's structure and shapes),
`clock` (iterations since the schedule of checks began), `finished` (per sample), and the
tensor dicts `point`, `anchor` (the point at the last check) and `memory` (of the step rule).
The signature spells out class names, so renaming a term or operator needs a migration.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpd._tensors import cast
from torchpd.solvers.iteration.method import Method, Tensors

FORMAT = 1
_TENSOR_DICTS = ("point", "anchor", "memory")


@dataclass
class State:
    point: Tensors
    anchor: Tensors
    memory: Tensors
    clock: int
    finished: Tensor

    def save(self, method: Method, copy: bool) -> dict[str, Any]:
        """`copy` protects the result from an iteration that goes on in place."""

        def kept(x: Tensor) -> Tensor:
            return x.detach().clone() if copy else x.detach()

        tensors = {
            part: {key: kept(x) for key, x in getattr(self, part).items()} for part in _TENSOR_DICTS
        }
        header = {"format": FORMAT, "method": method.name, "signature": _signature(method)}
        return {**header, "clock": self.clock, "finished": self.finished.clone(), **tensors}

    @classmethod
    def load(cls, saved: dict[str, Any], method: Method) -> State:
        if not isinstance(saved, dict) or "format" not in saved:
            raise ValueError("state must be the state of an earlier Solution")
        if saved["format"] != FORMAT:
            raise ValueError(
                f"state has format {saved['format']}, but this torchpd reads format {FORMAT}"
            )
        if saved["method"] != method.name:
            raise ValueError(f"state is from a {saved['method']} solver, not a {method.name} one")
        if saved["signature"] != _signature(method):
            raise ValueError(
                f"state is from another energy: it was saved for {saved['signature']}, "
                f"and this is {_signature(method)}"
            )
        like = method.problem.zeros
        point, anchor, memory = (
            {key: cast(x.to(like.device), like, "state") for key, x in saved[part].items()}
            for part in _TENSOR_DICTS
        )
        return cls(point, anchor, memory, saved["clock"], saved["finished"].to(like.device))


def _signature(method: Method) -> str:
    return f"{method.problem.signature}, dualising {[summand.index for summand in method.duals]}"
