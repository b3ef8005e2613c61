"""Takes each safeguard of the solver's control away in turn, and solves the seeded energies.

Most faults show on one energy in a thousand. So each run has the `WITNESSES`, on which a search
over 5,000 seeds found them, besides the first `--energies` seeds.
"""

import argparse
import multiprocessing
import statistics
from functools import cache, partial
from unittest import mock

import torch
from common import table
from outcomes import Outcome, drawn, outcome

from torchpd.fusion import engine
from torchpd.solvers.steps import lipschitz, preconditioners, primal_weights
from torchpd.solvers.termination import criterion, estimate, parameters, verdict

without = mock.patch.object


def in_one_pass(stepper, found, history, tol, original=verdict.is_settled):
    return original(stepper, found, history._replace(trusted=found.trusted), tol)


def without_gap(at, x, samples, is_thorough):
    return at.stepper.problem.zeros + torch.inf


ABLATIONS = {
    "nothing": without(parameters, "REST", parameters.REST),
    "`is_feasible`": without(verdict, "is_feasible", lambda violation, tol: violation >= 0),
    "the second pass": without(verdict, "is_settled", in_one_pass),
    "`is_falling`": without(parameters, "FALLING", 1e30),
    "`REMAINING`, halved": without(parameters, "REMAINING", parameters.REMAINING / 2),
    "`is_locked`": without(estimate, "is_locked", lambda _, r, product, moved: product < 0),
    "`is_creeping`": without(estimate, "is_creeping", lambda residuals, moved: moved.size < 0),
    "`is_homogeneous`": without(estimate, "is_homogeneous", lambda r: r.magnitude < 0),
    "`is_resolved`": without(estimate, "is_resolved", lambda _, s, stuck, c: stuck | ~stuck),
    "`plateau_error`": without(estimate, "plateau_error", lambda r, history: history.plateau),
    "the duality gap": without(criterion, "_relative_gap", without_gap),
    "`ALLOWANCE`": without(parameters, "ALLOWANCE", 1),
    "`FINEST`": without(parameters, "FINEST", 0),
    "the step towards feasibility": without(
        primal_weights.PrimalWeights, "_towards_feasibility", lambda self: self.problem.x0
    ),
    "rows in their own units": without(preconditioners, "_invariant_rows", lambda b: b.rows),
    "FISTA's return to the origin": without(
        lipschitz.LipschitzStepper, "is_above_origin", lambda self, point: self.problem.zeros > 0
    ),
}
WITNESSES = [135, 260, 319, 375, 386, 667, 719, 1143, 1232, 1345, 2783, 2807, 2953, 3155, 5393]
# A draw keeps its optimum.
cached_draw = cache(drawn)


def solved_without(name: str, count: int) -> list[Outcome]:
    # A recording holds the numbers that it was made with.
    engine._recordings.cache_clear()
    with ABLATIONS[name]:
        return [outcome(seed, cached_draw) for seed in (*WITNESSES, *range(count))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--energies", type=int, default=60)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        runs = pool.map(partial(solved_without, count=options.energies), ABLATIONS, 1)
    rows = []
    for name, run in zip(ABLATIONS, runs, strict=True):
        ratios = [
            (o.iterations + 1) / (b.iterations + 1) for o, b in zip(run, runs[0], strict=True)
        ]
        unsolved = sum(o.status is not o.expected and not o.is_false for o in run)
        slower = f"{statistics.geometric_mean(ratios):.2f}", f"{max(ratios):.1f}"
        rows.append([name, sum(o.is_false for o in run), unsolved, *slower])
    table(["without", "false", "unsolved", "iterations, mean ratio", "largest ratio"], rows)


if __name__ == "__main__":
    main()
