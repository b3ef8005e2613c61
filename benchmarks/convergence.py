"""Whether statuses are true, and implicit gradients are right, on seeded energies.

All settings are the defaults. Optima and central differences come from cvxpy's Clarabel.
"""

import argparse
import functools
import itertools
import math
import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from typing import NamedTuple

import extreme
import torch
from common import table, timed
from energies import Draw
from outcomes import Outcome, outcome

from torchpd import Status

STEPS = [1e-3 / 5**k for k in range(6)]


class Gradient(NamedTuple):
    draw: str
    #: Of the derivatives for which central differences settle, and whether that is all of them.
    error: float
    is_settled: bool
    has_warned: bool
    backward_to_forward: float


def gradient(seed: int) -> Gradient:
    """Of the squared distance to the truth: in the weight, and in the data along itself."""
    draw = Draw(seed)
    scale, start = draw.scale, torch.zeros_like(draw.truth, dtype=draw.dtype)
    f = draw.stored.clone().requires_grad_()
    weight = torch.tensor(draw.weight, dtype=torch.float64, requires_grad=True)
    # The second time, the kernels are compiled.
    for _ in range(2):
        with warnings.catch_warnings(record=True, action="always") as caught:
            energy = sum(draw.terms(f, weight, scale, draw.offset))
            forward, x = timed(lambda energy=energy: draw.solver()(energy, {"u": start})["u"])
            loss = (x.double() / scale - draw.offset - draw.truth).square().sum() / 2
            backward, found = timed(
                lambda loss=loss: torch.autograd.grad(loss, (f, weight), materialize_grads=True)
            )

    along, w = scale * found[0].to(draw.f.dtype), draw.weight
    # A count of zero cannot move both ways.
    along = along * (draw.f > 0) if draw.fidelity == "poisson" else along
    length, spread = along.norm().item(), draw.f.std().item()
    move, floor = spread * along / (length or 1), 1e-4 * loss.item()
    in_data = slope(lambda h: exact_loss(draw, draw.f + h * move, w), floor * spread) / spread
    errors = [abs(length - in_data) / max(abs(in_data), floor)]
    # Under a constraint, the weight of the one other term has no effect to compare with.
    if draw.fidelity != "ball":
        # A derivative that happens to be small is measured against its size nearby.
        nearby = abs(exact_loss(draw, draw.f, 2 * w) - exact_loss(draw, draw.f, w / 2)) / 1.5
        floor = max(floor, nearby)
        in_weight = slope(lambda h: exact_loss(draw, draw.f, w * (1 + h)), floor)
        errors.append(abs(w * found[1].item() - in_weight) / max(abs(in_weight), floor))
    known = [error for error in errors if not math.isnan(error)]
    error = max(known, default=0.0) if all(g.isfinite().all() for g in found) else math.inf
    return Gradient(str(draw), error, len(known) == len(errors), bool(caught), backward / forward)


def exact_loss(draw: Draw, f: torch.Tensor, weight: float) -> float:
    # Where Clarabel falls short of a tolerance, it does far better at a rougher one.
    for tol in (1e-12, 1e-11, 1e-10, 1e-9):
        if (solution := draw.by_clarabel(f, weight, tol)).status[0] is Status.CONVERGED:
            break
    return (solution.x["u"] - draw.truth).square().sum().item() / 2


def slope(function: Callable[[float], float], floor: float) -> float:
    """The first central difference that the next shorter step confirms, or NaN.

    A step may be too long, for a kink nearby, or too short for Clarabel's accuracy.
    """
    differences = ((function(h) - function(-h)) / (2 * h) for h in STEPS)
    for coarse, fine in itertools.pairwise(differences):
        if abs(coarse - fine) <= 0.003 * max(abs(coarse), floor):
            return coarse
    return math.nan


def unique_seeds(count: int) -> list[int]:
    seeds, seed = [], 0
    while len(seeds) < count:
        seeds += [seed] * Draw(seed).has_one_minimiser
        seed += 1
    return seeds


def report_outcomes(outcomes: list[Outcome]) -> None:
    for o in outcomes:
        if o.is_false or o.status is not o.expected:
            marks = " FALSE" * o.is_false + " *" * (not o.is_reachable)
            errors = f"error {o.error:.1e}, violation {o.violation:.1e}"
            print(f"{o.draw}: {o.status.name}{marks} after {o.iterations}, {errors}")
    kinds = sorted({o.kind for o in outcomes})
    groups = {kind: [o for o in outcomes if o.kind == kind] for kind in kinds}
    groups["all solvable"] = [o for o in outcomes if o.expected is Status.CONVERGED]
    counts = ["energies", "right status", "false status", "beyond float32"]
    figures = ["largest error", "largest violation", "median iterations", "gap below 10%"]
    table(["", *counts, *figures], [[kind, *row(own)] for kind, own in groups.items()])


def row(outcomes: list[Outcome]) -> list[object]:
    right = [o for o in outcomes if o.status is o.expected]
    solved = [o for o in outcomes if o.status is Status.CONVERGED]
    return [
        len(outcomes),
        f"{len(right) / len(outcomes):.1%}",
        sum(o.is_false for o in outcomes),
        sum(not o.is_reachable for o in outcomes if o.status is not o.expected),
        f"{max(o.error for o in solved):.1e}" if solved else "",
        f"{max(o.violation for o in solved):.1e}" if solved else "",
        f"{statistics.median(o.iterations for o in outcomes):.0f}",
        f"{sum(o.gap < 0.1 for o in solved) / len(solved):.0%}" if solved else "",
    ]


def report_gradients(gradients: list[Gradient]) -> None:
    for g in gradients:
        marks = ", warned" * g.has_warned + ", unsettled" * (not g.is_settled)
        if marks or not g.error <= 0.01:
            print(f"{g.draw}: error {g.error:.1e}{marks}")
    silent = [g.error for g in gradients if not g.has_warned]
    row = [
        len(gradients),
        sum(not g.is_settled for g in gradients),
        len(gradients) - len(silent),
        sum(not error <= 0.01 for error in silent),
        f"{statistics.median(g.error for g in gradients):.1e}",
        f"{max(silent, default=math.nan):.1e}",
        f"{statistics.median(g.backward_to_forward for g in gradients):.2f}",
    ]
    errors = ["off by 1% in silence", "median error", "largest silent error"]
    table(["gradients", "unsettled", "warned", *errors, "backward / forward, median"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--energies", type=int, default=3000)
    parser.add_argument("--extreme", type=int, default=200)
    parser.add_argument("--gradients", type=int, default=50)
    # The stopping rule was developed on the seeds before these.
    parser.add_argument("--first", type=int, default=600_000, help="the seed of the first energy")
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        if options.energies:
            seeds = range(options.first, options.first + options.energies)
            report_outcomes(pool.map(outcome, seeds, 1))
        if options.extreme:
            seeds = range(options.first, options.first + options.extreme)
            report_outcomes(pool.map(functools.partial(outcome, draw_of=extreme.drawn), seeds, 1))
        if options.gradients:
            report_gradients(pool.map(gradient, unique_seeds(options.gradients), 1))


if __name__ == "__main__":
    main()
