"""The solver that the restoring models have by default."""

from __future__ import annotations

from typing import Any

from torchpd.solvers import PrimalDualSolver
from torchpd.solvers.termination.criterion import Criterion
from torchpd.solvers.termination.picture import PictureCriterion


class PictureSolver(PrimalDualSolver):
    """A call stops once the picture is done, unless it needs gradients or `tol` has been set."""

    def __init__(self) -> None:
        super().__init__()
        self._is_tol_given = False

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "tol":
            self._is_tol_given = True

    def _get_name(self) -> str:
        """The one that users know, in warnings and in a model's `repr`."""
        return PrimalDualSolver.__name__

    @property
    def stops_at_picture(self) -> bool:
        return self._stop_of_calls is PictureCriterion

    @property
    def _stop_of_calls(self) -> type[Criterion]:
        return Criterion if self._is_tol_given else PictureCriterion
