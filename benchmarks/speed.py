"""Time to an energy within 1e-4 of the optimum, beside the peers, in float32.

Every library is told the iteration count at which it gets there, so that none pays for its
stopping rule. The peers run on the CPU, with the best of their settings in peers.py.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import deepinv
import matplotlib.pyplot as plt
import torch
from common import best_time, table, timed
from peers import PEERS
from problems import PROBLEMS, Problem, colour_batch

from torchpd import ForwardBackwardSolver, PrimalDualSolver, Variable
from torchpd.terms import TV, SquaredL2

TARGET = 1e-4
# A peer is left once it has used this many times the fastest peer's time, and five seconds.
PATIENCE = 1.5


def solver_for(problem: Problem) -> type:
    return ForwardBackwardSolver if problem.kind in ("sparse", "mri") else PrimalDualSolver


def judge(problem: Problem) -> Callable[[dict], float]:
    """The relative error of an answer, against a solve that is a hundred times tighter."""
    exact = problem.to(torch.float64)
    solver = solver_for(problem)(100_000, TARGET / 100)
    energy, reference = exact.energy(), solver(problem.energy(), problem.start())

    def value(x: dict) -> float:
        return energy({name: v.to("cpu", exact.f.dtype) for name, v in x.items()}).sum().item()

    best = value(reference)
    return lambda x: max(value(x) / best - 1, 1e-9)


def search(run: Callable, error_of: Callable, n: int, limit: float) -> tuple[int, float, bool]:
    """The count that reaches the target to within a tenth, its time, and whether it was reached."""
    low, high, best = 0, math.inf, math.inf
    while True:
        seconds, x = timed(lambda n=n: run(n))
        error = error_of(x)
        if error <= TARGET:
            high, best = n, seconds
        elif seconds > limit and high == math.inf:
            return n, seconds, False
        else:
            low = n
        if high <= 1.1 * low + 1 or 0.85 * TARGET < error <= TARGET:
            return int(high), best, True
        guess = n * min(max((error / (0.93 * TARGET)) ** 0.45, 0.5), 4, 1.2 * limit / seconds + 0.1)
        n = (
            math.ceil(guess)
            if low < math.ceil(guess) < high
            else int(min((low + high) / 2, 2 * low + 1))
        )


def tuned(runs: dict[str, Callable], error_of: Callable) -> tuple[str, int]:
    """The setting that needs the fewest iterations on the small problem, with its count."""
    counts: dict[str, int] = {}
    for setting, run in runs.items():
        fewest = min(counts.values(), default=100)
        if not counts or error_of(run(fewest)) <= TARGET:
            counts[setting] = search(run, error_of, fewest, math.inf)[0]
    best = min(counts, key=counts.__getitem__)
    return best, counts[best]


def ours(problem: Problem, n: int | None) -> dict:
    kind = solver_for(problem)
    solver = kind() if n is None else kind(n, None)
    return solver(problem.energy(), problem.start())


def compare(name: str, device: str, plot: Path | None) -> dict[str, tuple[float, bool]]:
    problem, small = (build() for build in PROBLEMS[name])
    error_of, small_error_of, placed = judge(problem), judge(small), problem.to(device)
    times, curves = {}, {}
    count, _, _ = search(partial(ours, placed), error_of, 80, math.inf)
    for label, n in (("torchpd", count), ("own stop", None)):
        ours(placed, n)
        times[label] = best_time(partial(ours, placed, n)), True
    curves["torchpd"] = partial(ours, placed), count

    trials = []
    for peer_name, peer in PEERS.items():
        if runs := peer(problem):
            setting, n = tuned(peer(small), small_error_of)
            run = runs[setting]
            run(1)
            pace = max(timed(partial(run, 4))[0] - timed(partial(run, 1))[0], 1e-4) / 3
            trials.append((n * pace, pace, peer_name, setting, run))
    # The likeliest winner goes first, and sets the patience for the others.
    limit = math.inf
    for expected, pace, peer_name, setting, run in sorted(trials, key=lambda trial: trial[0]):
        n = math.ceil(min(expected, 1.2 * limit) / pace)
        n, seconds, reached = search(run, error_of, n, limit)
        if reached and seconds < 1.5:
            seconds = min(seconds, best_time(partial(run, n)))
        print(f"{name}, {peer_name} ({setting}): {n} iterations, {seconds:.3f} s, {reached=}")
        times[peer_name], curves[peer_name] = (seconds, reached), (run, n)
        limit = min(limit, max(PATIENCE * seconds, 5.0)) if reached else limit
    print(f"{name}, torchpd: {count} iterations, {times['torchpd'][0]:.4f} s", flush=True)
    if plot:
        draw(curves, error_of, name, plot)
    return times


def draw(curves: dict, error_of: Callable, title: str, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for label, (run, n) in curves.items():
        points = [timed(partial(run, max(2, int(k * n)))) for k in (0.15, 0.3, 0.6, 1)]
        axes.loglog([t for t, _ in points], [error_of(x) for _, x in points], "o-", label=label)
    axes.axhline(TARGET, color="grey", linestyle=":")
    axes.set(title=title, xlabel="seconds", ylabel="relative error of the energy")
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=90)


def training_step(device: str) -> dict[str, tuple[float, bool]]:
    """Forward and backward through 20 iterations of ROF, for the input and the weight."""

    def step(denoise: Callable, where: str) -> Callable:
        f = colour_batch(8).f.to(where).requires_grad_()
        weight = torch.tensor(0.1, device=where, requires_grad=True)
        return torch.enable_grad()(lambda: denoise(f, weight).square().sum().backward())

    def layer(f: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        return solver(SquaredL2(u - f) + TV(u, weight, couple_channels=False), f)

    u, solver = Variable("u"), PrimalDualSolver(20, None)
    with torch.enable_grad():
        steps = {
            "torchpd": step(layer, device),
            "deepinv": step(
                lambda f, w: deepinv.models.TVDenoiser(n_it_max=20, crit=0)(f, w), "cpu"
            ),
        }
    for run in steps.values():
        run()
    return {label: (best_time(run), True) for label, run in steps.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for torchpd")
    parser.add_argument("--only", default="", help="problems whose name contains this")
    parser.add_argument("--out", type=Path, default=Path("out"), help="for speed.md and speed.png")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", module="odl|pyproximal|pylops|deepinv")
    torch.set_grad_enabled(False)

    results = {
        name: compare(
            name, options.device, options.out / "speed.png" if name == "ROF 512²" else None
        )
        for name in PROBLEMS
        if options.only in name
    }
    if options.only in "training step":
        results["training step, 8 colour 64²"] = training_step(options.device)
    columns, rows, gains = ["torchpd", "own stop", *PEERS], [], {}
    for name, times in results.items():
        fastest = min(times[peer][0] for peer in PEERS if peer in times)
        gains[name] = fastest / times["torchpd"][0]
        cells = [
            f"{'' if times[c][1] else '>'}{1e3 * times[c][0]:,.0f}" if c in times else ""
            for c in columns
        ]
        rows.append([name, *cells, f"{gains[name]:.1f}"])
    # The peer's simplex projection is so slow that it would flatter the mean.
    mean = statistics.geometric_mean(
        [g for name, g in gains.items() if "labels" not in name] or [1]
    )
    rows.append(["geometric mean, without the labels", *[""] * len(columns), f"{mean:.1f}"])
    text = table(["ms", *columns, "gain"], rows)
    (options.out / "speed.md").write_text(text + "\n")


if __name__ == "__main__":
    main()
