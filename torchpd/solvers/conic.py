"""The same energy as a cone program, for an interior-point solver."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd.solvers.base import Solver, answer
from torchpd.solvers.problem.shapes import Problem, Summand
from torchpd.solvers.solution import Solution, Status
from torchpd.solvers.stopping.report import energy_and_infeasibility
from torchpd.terms.base import Objective
from torchpd.terms.cone import Cone
from torchpd.terms.evaluation import Start, public_names, starting_values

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
    """

    def __init__(
        self, backend: str = "CLARABEL", max_unknowns: int = 200_000, **options: Any
    ) -> None:
        super().__init__()
        self.backend, self.max_unknowns, self.options = backend.upper(), max_unknowns, options

    def solve(self, energy: Objective, x0: Start = None) -> Solution:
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
        with torch.no_grad():
            start = {name: _double(given[name]) for name in public_names(parts)}
            problem = Problem(_on_cpu_in_double(energy), start, True, None)
            x, codes, iterations = self._solve_samples(cp, problem)
            value, infeasibility = energy_and_infeasibility(problem, x)
        self._warn_of_failures(codes)
        x = {name: x[name].to(given[name]) for name in x}
        # cvxpy passes on neither residuals nor a dual bound.
        residual = torch.where(codes == Status.CONVERGED.code, 0.0, torch.inf).to(like)
        return Solution(
            answer(problem, x, x0),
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
            {link.name: link.operator.sparse_matrix(problem.x0[link.name]) for link in s.links}
            for s in problem.summands
        ]
        x = {name: torch.full_like(x0, torch.nan) for name, x0 in problem.x0.items()}
        codes, iterations = [], []
        for sample, is_bad in enumerate(problem.has_bad_data()):
            if is_bad:
                codes.append(Status.BAD_DATA.code)
                iterations.append(0)
                continue
            unknowns = {
                name: [cp.Variable(x0[0].numel()) for _ in range(1 + x0.is_complex())]
                for name, x0 in problem.x0.items()
            }
            objective, constraints = 0.0, []
            for summand, blocks in zip(problem.summands, matrices, strict=True):
                flat, term = _argument(summand, blocks, unknowns, sample), summand.term
                cone = Cone(cp, flat, summand.like.shape, term.axes, sample, term.weight)
                objective = objective + summand.function.conic(cone)
                constraints += cone.constraints
            program = cp.Problem(cp.Minimize(objective), constraints)
            program.solve(solver=self.backend, canon_backend="SCIPY", **self.options)
            codes.append(_STATUSES.get(program.status, Status.INACCURATE).code)
            iterations.append(program.solver_stats.num_iters or 0)
            for name, pieces in (
                unknowns.items() if program.status in cp.settings.SOLUTION_PRESENT else ()
            ):
                found = [np.zeros(p.shape) if p.value is None else p.value for p in pieces]
                value = found[0] + 1j * found[1] if len(found) == 2 else found[0]
                x[name][sample] = torch.as_tensor(value).reshape(x[name].shape[1:])
        return x, torch.tensor(codes), torch.tensor(iterations)


def _argument(
    summand: Summand, matrices: dict[str, Any], unknowns: dict[str, list[Any]], sample: int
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
        real = matrix.real @ first + real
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
