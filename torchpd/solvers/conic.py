"""The same energy as a cone program, for an interior-point solver."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd.solvers.base import Solver, answer
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.problem.units import Units, in_units
from torchpd.solvers.solution import Solution, Status, warn_of_failures
from torchpd.terms.base import Objective
from torchpd.terms.cone import Cone
from torchpd.terms.evaluation import Start, public_names, starting_values

Arrays = dict[str, np.ndarray]

_STATUSES = {
    "optimal": Status.CONVERGED,
    "infeasible": Status.INFEASIBLE,
    "infeasible_inaccurate": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "unbounded_inaccurate": Status.UNBOUNDED,
}


class ConicSolver(Solver):
    """Solves small problems to high accuracy through cvxpy (`pip install "torchpd[conic]"`).

    It works on the CPU in float64, and gives no gradients.

    Args:
        backend: Any solver that cvxpy finds installed, such as `"MOSEK"`.
        max_unknowns: Samples with more unknowns are refused at once.
        **options: Settings of the back end.

    Examples:
        >>> u, f = Variable("u"), torch.tensor([[0.9, 0.3]])
        >>> ConicSolver()(SquaredL2(u - f) + Simplex(u), f).round(decimals=3)
        tensor([[0.8000, 0.2000]])
    """

    def __init__(
        self, backend: str = "CLARABEL", max_unknowns: int = 200_000, **options: Any
    ) -> None:
        super().__init__()
        self.backend, self.max_unknowns, self.options = backend.upper(), max_unknowns, options

    def solve(self, energy: Objective, x0: Start = None) -> Solution:
        """The minimiser with its diagnosis."""
        parts = list(energy.parts())
        given = starting_values(parts, x0)
        unknowns = sum(x[0].numel() for x in given.values())
        if unknowns > self.max_unknowns:
            raise ValueError(
                f"the energy has {unknowns:,} unknowns per sample, more than max_unknowns="
                f"{self.max_unknowns:,}; use PrimalDualSolver, or raise the limit"
            )
        for part in parts:
            if not part.term.can("conic"):
                raise ValueError(
                    f"ConicSolver cannot take {part.label}: it has no conic form. "
                    "PrimalDualSolver can."
                )
        cp = self._cvxpy()
        like = next(iter(given.values())).real
        with torch.no_grad(), torch.device("cpu"):
            start = {name: _double(given[name]) for name in public_names(parts)}
            problem = Problem(_on_cpu_in_double(energy), start, True, None)
            x, codes, iterations = self._solve_samples(cp, problem)
            value, infeasibility = problem.evaluate(x)
            if not problem.has_objective:
                # With nothing to minimise, a back end may run off and still report success.
                at_origin = problem.evaluate({k: torch.zeros_like(v) for k, v in x.items()})[1]
                is_lost = (at_origin > 0) & (infeasibility > at_origin)
                codes[is_lost & (codes == Status.CONVERGED.code)] = Status.INACCURATE.code
        warn_of_failures(type(self).__name__, codes)
        x = {name: x[name].to(given[name]) for name in x}
        # cvxpy passes on neither residuals nor a dual bound.
        residual = torch.where(codes == Status.CONVERGED.code, 0.0, torch.inf).to(like)
        return Solution(
            answer(problem.names, x, x0),
            {},
            iterations.to(like.device),
            value.to(like),
            infeasibility.to(like),
            residual,
            torch.full_like(residual, torch.inf),
            codes.to(like.device),
        )

    def _cvxpy(self) -> Any:
        try:
            import cvxpy
        except ImportError:
            raise ImportError('ConicSolver needs cvxpy: pip install "torchpd[conic]"') from None
        if self.backend not in cvxpy.installed_solvers():
            raise ValueError(
                f"backend {self.backend!r} is not installed; cvxpy has {cvxpy.installed_solvers()}"
            )
        return cvxpy

    def _solve_samples(self, cp: Any, problem: Problem) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        matrices = [
            {block.name: block.operator.sparse_matrix(problem.x0[block.name]) for block in s.blocks}
            for s in problem.summands
        ]
        x = {name: torch.full_like(x0, torch.nan) for name, x0 in problem.x0.items()}
        codes, iterations = [], []
        for sample, is_bad in enumerate(problem.has_bad_data()):
            if is_bad:
                codes.append(Status.BAD_DATA.code)
                iterations.append(0)
                continue
            found, status, count = self._solve_sample(cp, problem, matrices, sample)
            codes.append(status.code)
            iterations.append(count)
            for name, value in found.items():
                x[name][sample] = torch.as_tensor(value).reshape(x[name].shape[1:])
        return x, torch.tensor(codes), torch.tensor(iterations)

    def _solve_sample(
        self, cp: Any, problem: Problem, matrices: list[dict[str, Any]], sample: int
    ) -> tuple[Arrays, Status, int]:
        zeros = {name: np.zeros_like(x0[0].flatten().numpy()) for name, x0 in problem.x0.items()}
        solve = partial(self._solve_around, cp, problem, matrices, sample)
        found, status, count, is_faint = solve(zeros)
        if status is Status.INFEASIBLE and problem.has_objective:
            # A far set looks empty beside the objective there, so the constraints are asked alone.
            inside, verdict, *_ = solve(zeros, minimises=False)
            if verdict is Status.CONVERGED:
                found, status, more, _ = solve(inside)
                return found or inside, status if found else Status.INACCURATE, count + more
        if is_faint:
            # An offset has set the units, and the back end's tolerances with them.
            finer, verdict, more, _ = solve(found)
            if verdict is Status.CONVERGED:
                return finer, verdict, count + more
        return found, status, count

    def _solve_around(
        self,
        cp: Any,
        problem: Problem,
        matrices: list[dict[str, Any]],
        sample: int,
        centre: Arrays,
        minimises: bool = True,
    ) -> tuple[Arrays, Status, int, bool]:
        """Also whether the optimum is faint in the units in which the back end saw it."""
        unknowns = {
            name: [cp.Variable(x0[0].numel()) for _ in range(1 + x0.is_complex())]
            for name, x0 in problem.x0.items()
        }
        objective, constraints = 0.0, []
        for summand, blocks in zip(problem.summands, matrices, strict=True):
            flat, term = _argument(summand, blocks, unknowns, centre, sample), summand.term
            cone = Cone(cp, flat, summand.like.shape, term.axes, sample, term.weight)
            objective = objective + summand.function.conic(cone)
            constraints += cone.constraints
        objective = objective if minimises else 0.0
        program, units = cp.Problem(cp.Minimize(objective), constraints), Units()
        try:
            backend = in_units(self.backend, units)
            program.solve(solver=backend, canon_backend="SCIPY", **self.options)
        except cp.SolverError:
            return {}, Status.FAILED, 0, False
        status = _STATUSES.get(program.status, Status.INACCURATE)
        count = program.solver_stats.num_iters or 0
        if program.status not in cp.settings.SOLUTION_PRESENT:
            return {}, status, count, False
        found = {}
        for name, pieces in unknowns.items():
            real, *imaginary = (0 if p.value is None else units.length * p.value for p in pieces)
            found[name] = centre[name] + real + sum(1j * part for part in imaginary)
        return found, status, count, units.is_faint


def _argument(
    summand: Summand,
    matrices: dict[str, Any],
    unknowns: dict[str, list[Any]],
    centre: Arrays,
    sample: int,
) -> list[Any]:
    """One sample of the term's argument: its real part and, if it has one, its imaginary part."""
    like = summand.like
    target = like if summand.target is None else summand.target.expand(like.shape)
    constant = -target[sample].flatten().resolve_conj().numpy()
    real, imaginary, height = constant.real, constant.imag, len(constant)
    for name, whole in matrices.items():
        first, *second = unknowns[name]
        rows, width = slice(sample * height, (sample + 1) * height), first.size
        matrix = whole[rows, sample * width : (sample + 1) * width]
        shift = matrix @ centre[name]
        real, imaginary = matrix.real @ first + real + shift.real, imaginary + shift.imag
        if like.is_complex():
            imaginary = matrix.imag @ first + imaginary
        for part in second:
            real, imaginary = real - matrix.imag @ part, imaginary + matrix.real @ part
    return [real, imaginary] if like.is_complex() else [real]


def _double(x: Tensor) -> Tensor:
    return x.detach().to("cpu", torch.promote_types(x.dtype, torch.float64))


def _on_cpu_in_double(energy: Objective) -> Objective:
    """A copy with converted tensors, as a user's own operator does not convert them itself."""
    tensors = [*energy.parameters(), *energy.buffers()]
    converted: dict[int, Any] = {
        id(x): _double(x) if x.is_floating_point() or x.is_complex() else x.cpu() for x in tensors
    }
    return copy.deepcopy(energy, converted)
