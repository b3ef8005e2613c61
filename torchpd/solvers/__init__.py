"""The solvers and their `Solution`. docs/algorithm.md has the mathematics."""

from torchpd.solvers.choice import choose_weight
from torchpd.solvers.conic import ConicSolver
from torchpd.solvers.forward_backward import ForwardBackwardSolver
from torchpd.solvers.half_quadratic import HalfQuadraticSolver
from torchpd.solvers.primal_dual import PrimalDualSolver
from torchpd.solvers.richardson_lucy import RichardsonLucySolver
from torchpd.solvers.solution import ConvergenceWarning, PrecisionWarning, Solution, Status
from torchpd.solvers.steps import DiagonalSteps, FixedSteps, LearnedSteps

__all__ = [
    "ConicSolver",
    "ConvergenceWarning",
    "DiagonalSteps",
    "FixedSteps",
    "ForwardBackwardSolver",
    "HalfQuadraticSolver",
    "LearnedSteps",
    "PrecisionWarning",
    "PrimalDualSolver",
    "RichardsonLucySolver",
    "Solution",
    "Status",
    "choose_weight",
]
