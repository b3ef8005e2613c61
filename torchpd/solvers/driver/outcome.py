"""What a solve comes to: its answer and statuses, and the `Solution` with all figures."""

from __future__ import annotations

import torch

from torchpd._tensors import chosen, has_values, with_precision
from torchpd.solvers.base import answer
from torchpd.solvers.driver.attachment import marked
from torchpd.solvers.driver.driver import Driver
from torchpd.solvers.driver.run import Run
from torchpd.solvers.methods.base import Tensors, adjoint, slope_of
from torchpd.solvers.problem.shapes import Evaluation, total
from torchpd.solvers.solution import Solution, Status, warn_of_failures
from torchpd.solvers.steps.stepper import Position, Stepper
from torchpd.solvers.termination.criterion import breakdown
from torchpd.solvers.termination.gap import duality_gap
from torchpd.terms.evaluation import Start


def conclude(driver: Driver, solver: str) -> Tensors:
    """The answer. It warns of the samples that went wrong, unless that would wait for a GPU."""
    problem, codes = driver.problem, driver.codes
    x = {name: value.contiguous() for name, value in driver.answer().items()}
    if not driver.criterion.is_active:
        if has_values(codes) and codes.is_cpu:
            sums = total(problem.domain.sum(v.detach()).abs() for v in x.values())
            if (broken := ~problem.domain.combine_sum(sums).isfinite()).any():
                driver.codes = torch.where(broken, breakdown(problem), codes)
                warn_of_failures(solver, driver.codes)
        return x
    if (codes == Status.CONVERGED.code).all():
        return x
    warn_of_failures(solver, codes)
    is_short = (codes == Status.MAX_ITER.code) | (codes == Status.PRECISION.code)
    if not (problem.has_value and is_short.any()):
        return x
    # The iteration need not descend, so an unfinished one may be worse off than its start.
    with torch.no_grad():
        start, end = problem.evaluate(problem.x0), problem.evaluate(x)
    is_worse = is_short & (start.energy < end.energy) & (start.infeasibility <= end.infeasibility)
    return {name: chosen(is_worse, problem.x0[name], v) for name, v in x.items()}


def solution(driver: Driver, x: Tensors, x0: Start, copy: bool) -> Solution:
    first, has_tol = driver.runs[driver.first_phase], driver.criterion.is_active
    x, nodes = marked(x)
    found = first.engine.call(_evaluate, x)

    def gap(run: Run) -> torch.Tensor:
        if run is first:
            return duality_gap(run.position(), x, found, True, True, has_tol)
        own = {name: with_precision(v, run.stepper.problem.zeros.dtype) for name, v in x.items()}
        exact = run.engine.call(_evaluate, own)
        # The energy that is reported has the rounding of the answer's precision.
        rounding = (found.energy - exact.energy).nan_to_num().relu()
        return duality_gap(run.position(), own, exact, True, True, has_tol) + rounding

    def error(run: Run) -> torch.Tensor:
        """A fixed count has not been judged so far. This is NaN where it has broken down."""
        verdict, _ = driver.judge(run.between_checks(), run.state.history, driver.codes >= 0)
        return torch.where(
            verdict.broken, torch.nan, verdict.optimistic.nan_to_num(torch.inf, torch.inf)
        )

    with torch.no_grad():
        codes, errors = driver.codes, driver.errors() if has_tol else driver.per_sample(error)
        # Telling bad data from divergence takes a pass over all data.
        if not has_tol and (not (has_values(codes) and codes.is_cpu) or errors.isnan().any()):
            codes = torch.where(errors.isnan(), breakdown(driver.problem), codes)
        if not driver.problem.is_convex:
            codes = torch.where(codes == Status.CONVERGED.code, Status.STATIONARY.code, codes)
        duals = driver.gather(lambda run: _duals(run.position(), x))
        figures = driver.iterations(), *found, errors, driver.per_sample(gap), codes
    ordered = tuple(duals[str(summand.index)] for summand in driver.problem.summands)
    return Solution(
        answer(driver.problem.names, x, x0), driver.save(copy, nodes), *figures, ordered
    )


def _duals(at: Position, x: Tensors) -> Tensors:
    """Return each term's dual, by the term's position."""
    x = {name: with_precision(v, at.stepper.problem.zeros.dtype) for name, v in x.items()}
    return at.engine.call_minor(_dual_point, x, at.point, at.steps)


def _dual_point(stepper: Stepper, x: Tensors, point: Tensors, steps: Tensors) -> Tensors:
    method = stepper.method.original
    duals = dict(zip(method.duals, method.ascend(method.pair(point)[1], x, steps), strict=True))
    duals |= {s: slope_of(s, s.argument(x), {}) for s in method.smooth}
    kty, steps = adjoint(duals), method.steps_at(point, steps)
    for name, group in method.groups.items():
        pull = kty[name] if name in kty else torch.zeros_like(x[name])
        duals |= group.subgradients(x[name], pull, steps[f"tau/{name}"])
    return {str(summand.index): y.expand(summand.like.shape) for summand, y in duals.items()}


def _evaluate(stepper: Stepper, x: Tensors) -> Evaluation:
    return stepper.problem.evaluate(x)
