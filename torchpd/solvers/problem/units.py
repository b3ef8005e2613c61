"""Hands a cone program to its back end in units in which its numbers are about one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

# They take `min xᵀPx / 2 + cᵀx` with `b - Ax`, and `h - Gx`, in cones. Others scale it themselves.
_PLAIN_FORM = ("CLARABEL", "SCS", "ECOS")
_FAINT = 1e-2


@dataclass
class Units:
    """The values of all variables have to be multiplied by `length`."""

    length: float = 1.0
    is_faint: bool = False


def in_units(backend: str, units: Units) -> Any:
    """A solver for `cvxpy.Problem.solve`, which fills in `units`."""
    if backend not in _PLAIN_FORM:
        return backend
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    class Scaled(type(SOLVER_MAP_CONIC[backend])):  # type: ignore[misc]
        def name(self) -> str:
            return f"scaled {backend}"

        def solve_via_data(self, data: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
            return super().solve_via_data(_scaled(data, units), *args, **kwargs)

        def invert(self, *args: Any) -> Any:
            solution = super().invert(*args)
            units.is_faint = solution.opt_val is not None and abs(solution.opt_val) < _FAINT
            return solution

    return Scaled()


def _scaled(data: dict[str, Any], units: Units) -> dict[str, Any]:
    """A cone is the same in all units, so only the constants and the objective change."""
    constants = {key: data[key] for key in ("b", "h") if data.get(key) is not None}
    sizes = abs(np.concatenate([np.zeros(1), *constants.values()]))
    # The median, as a bound may be huge only to stay out of the way.
    length = units.length = _power_of_two(np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    objective = {"c": length * data["c"]}
    if data.get("P") is not None:
        objective["P"] = length**2 * data["P"]
    energy = _power_of_two(max(abs(part).max() for part in objective.values()) or 1.0)
    objective = {key: part / energy for key, part in objective.items()}
    return data | objective | {key: part / length for key, part in constants.items()}


def _power_of_two(size: float) -> float:
    return 2.0 ** round(np.log2(size))
