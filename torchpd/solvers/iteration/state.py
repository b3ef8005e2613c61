"""The saved form of a solve: plain dicts of tensors, which load with `weights_only=True`.

Format 1 has the keys `format`, `method`, `signature` (the energy's structure and shapes),
`clock` (iterations since the schedule of checks began), `finished` (per sample), and the
tensor dicts `point`, `anchor` (the point at the last check) and `memory` (of the step rule).
The signature spells out class names, so renaming a term or operator needs a migration.

With the key `relay`, samples may change their method. It holds, per sample, the `place` where its
point lies and the leg that it is `bound_for`, and the states of the later `legs`, which may have
a `drift`. A state without that key keeps its one method.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchpd._tensors import cast
from torchpd.solvers.methods.base import Method, Tensors

FORMAT = 1
_TENSOR_DICTS = ("point", "anchor", "memory", "drift")


@dataclass
class State:
    point: Tensors
    anchor: Tensors
    memory: Tensors
    clock: int
    finished: Tensor
    #: The sum of `point - anchor` over the pauses since the last check.
    drift: Tensors = field(default_factory=dict)

    def save(self, copy: bool) -> dict[str, Any]:
        """`copy` protects the result from an iteration that goes on in place."""

        def kept(x: Tensor) -> Tensor:
            return x.detach().clone() if copy else x.detach()

        tensors = {
            part: {key: kept(x) for key, x in getattr(self, part).items()} for part in _TENSOR_DICTS
        }
        return {"clock": self.clock, "finished": self.finished.clone(), **tensors}

    @classmethod
    def load(cls, saved: dict[str, Any], like: Tensor) -> State:
        point, anchor, memory, drift = (
            {key: cast(x.to(like.device), like, "state") for key, x in saved.get(part, {}).items()}
            for part in _TENSOR_DICTS
        )
        return cls(point, anchor, memory, saved["clock"], saved["finished"].to(like.device), drift)


def header(method: Method) -> dict[str, Any]:
    signature = f"{method.problem.signature}, dualising {[s.index for s in method.duals]}"
    return {"format": FORMAT, "method": method.name, "signature": signature}


def require_match(saved: dict[str, Any], method: Method) -> None:
    if not isinstance(saved, dict) or "format" not in saved:
        raise ValueError("state must be the state of an earlier Solution")
    if saved["format"] != FORMAT:
        raise ValueError(
            f"state has format {saved['format']}, but this torchpd reads format {FORMAT}"
        )
    if saved["method"] != method.name:
        raise ValueError(f"state is from a {saved['method']} solver, not a {method.name} one")
    if saved["signature"] != (signature := header(method)["signature"]):
        raise ValueError(
            f"state is from another energy: it was saved for {saved['signature']}, "
            f"and this is {signature}"
        )
