"""Convex variational problems in imaging, written term by term and solved in PyTorch."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpd import distributed, models, operators, terms, testing
    from torchpd.expressions import Variable, cat
    from torchpd.operators import Operator
    from torchpd.solvers import (
        ConicSolver,
        ConvergenceWarning,
        DiagonalSteps,
        FixedSteps,
        ForwardBackwardSolver,
        HalfQuadraticSolver,
        LearnedSteps,
        PrecisionWarning,
        PrimalDualSolver,
        RichardsonLucySolver,
        Solution,
        Status,
        choose_weight,
    )
    from torchpd.terms import Energy, Term

__version__ = "0.2.0"

__all__ = [
    "ConicSolver",
    "ConvergenceWarning",
    "DiagonalSteps",
    "Energy",
    "FixedSteps",
    "ForwardBackwardSolver",
    "HalfQuadraticSolver",
    "LearnedSteps",
    "Operator",
    "PrecisionWarning",
    "PrimalDualSolver",
    "RichardsonLucySolver",
    "Solution",
    "Status",
    "Term",
    "Variable",
    "cat",
    "choose_weight",
    "distributed",
    "graphs",
    "models",
    "operators",
    "terms",
    "testing",
]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `torchpd --help` answers without loading torch."""
    if name in __all__:
        for home in ("solvers", "terms", "operators", "expressions"):
            module = importlib.import_module(f"torchpd.{home}")
            if name in vars(module):
                globals()[name] = getattr(module, name)
                return globals()[name]
        return importlib.import_module(f"torchpd.{name}")
    raise AttributeError(f"module 'torchpd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
