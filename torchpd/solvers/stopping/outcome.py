"""What a solve comes to: its answer and statuses, and the `Solution` with all figures."""

from __future__ import annotations

import torch

from torchpd._tensors import has_values, per_sample
from torchpd.solvers.base import answer
from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.iteration.relay import Relay
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import total
from torchpd.solvers.solution import Solution, Status
from torchpd.solvers.stopping import gap, report
from torchpd.solvers.stopping.referee import breakdown
from torchpd.solvers.stopping.rounding import with_precision
from torchpd.terms.evaluation import Start


def solution(relay: Relay, x: Tensors, outcome: Tensors, x0: Start, copy: bool) -> Solution:
    first = relay.runs[0]
    found = first.engine.call(report.value, x)

    def diagnosis(run: Run) -> Tensors:
        dtype = run.method.problem.zeros.dtype
        own = {name: with_precision(v, dtype) for name, v in x.items()}
        value = found if run is first else run.engine.call(report.value, own)
        result = {"gap": gap.of_run(run, own, value)}
        if run is not first:
            # The energy that is reported has the rounding of the answer's precision.
            result["gap"] = result["gap"] + (found["energy"] - value["energy"]).nan_to_num().relu()
        if run.tol is None:
            verdict, _ = run.referee.verdict(run, run.between_checks(), run.codes >= 0)
            result |= {"error": verdict["hope"], "broken": verdict["broken"]}
        return result

    with torch.no_grad():
        outcome = outcome | relay.gather(diagnosis)
        codes, broken = outcome["codes"], outcome.get("broken")
        # Telling bad data from divergence takes a pass over all data.
        if broken is not None and (not (has_values(codes) and codes.is_cpu) or broken.any()):
            codes = torch.where(broken, breakdown(relay.problem), codes)
    figures = found["energy"], found["infeasibility"], outcome["error"], outcome["gap"]
    saved = relay.save(copy)
    return Solution(answer(relay.problem, x, x0), saved, outcome["iterations"], *figures, codes)


def conclude(relay: Relay, x: Tensors) -> tuple[Tensors, Tensors]:
    """The answer, and the relay's `progress`, which has the key `fault` if a sample went wrong."""
    problem, outcome = relay.problem, relay.progress()
    codes = outcome["codes"]
    if relay.referee.tol is None:
        if not (has_values(codes) and codes.is_cpu):
            return x, outcome
        sums = total(problem.domain.sum(v.detach()).abs() for v in x.values())
        broken = ~problem.domain.combine_sum(sums).isfinite()
        if not broken.any():
            return x, outcome
        codes = torch.where(broken, breakdown(problem), codes)
        return x, outcome | {"fault": broken, "codes": codes}
    if not (fault := codes != Status.CONVERGED.code).any():
        return x, outcome
    is_short = (codes == Status.MAX_ITER.code) | (codes == Status.PRECISION.code)
    if problem.has_value and is_short.any():
        # The iteration need not descend, so an unfinished one may be worse off than its start.
        with torch.no_grad():
            start, end = (report.energy_and_infeasibility(problem, v) for v in (problem.x0, x))
        is_worse = is_short & (start[0] < end[0]) & (start[1] <= end[1])
        x = {k: torch.where(per_sample(is_worse, v), problem.x0[k], v) for k, v in x.items()}
    return x, outcome | {"fault": fault}
