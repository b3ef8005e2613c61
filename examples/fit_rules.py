"""Fits the rules from the noise to each default's strength, on drawn scenes and faults.

Each draw is restored at a range of strengths. A rule is then fitted so that the draws lose least
against their best strength, where doing harm counts more. With `--data`, half of the scenes are
real pictures, of which it sees every second one. `make rules` runs it and installs the result.
"""

import functools
import json
import math
import multiprocessing
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import cameras
import faults
import numpy as np
import subjects
import torch
from chance import happens, pick
from common import parser
from scipy.interpolate import Akima1DInterpolator
from torch import Tensor
from tqdm.auto import tqdm

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import situations

from torchpd import models
from torchpd.models.estimation import rules, shipped


class Trial(NamedTuple):
    #: The logarithms to the base 2 of the values that are tried, and the number of seeds.
    grid: tuple[float, ...]
    seeds: int


# The share of a learned burst's answer, beside the enlarger's of its middle frame.
SHARE = "enlarger, burst"
SIGNALS = "signal, noise", "signal, blur"
TRIALS = {
    "TV, noise": Trial((-7, -5, -3.5, -2.5, -1.6, -1, -0.5, 0, 0.5, 1.2, 2), 4500),
    "TV, counts": Trial((-7, -5, -3.5, -2.5, -1.6, -1, -0.5, 0, 0.5, 1.2, 2), 4500),
    "TV, blur": Trial((-7, -5.5, -4.5, -3.7, -3, -2.2, -1.2, 0, 2), 3600),
    "TV, samples": Trial((-11, -8.5, -7, -5.5, -4.2, -3, -2, -1, 0.5), 1500),
    "TV, burst": Trial((-2, -0.9, 0, 1, 2.6), 1650),
    "signal, noise": Trial((-7, -5, -3.5, -2.5, -1.6, -0.8, 0, 1, 2, 3.5), 1400),
    "signal, blur": Trial((-7, -5, -3.5, -2.5, -1.6, -0.8, 0, 1, 2, 3.5), 1400),
    "learned, noise": Trial((-4, -2.5, -1.5, -0.8, -0.4, 0, 0.4, 0.9, 1.5), 2700),
    "learned, blur": Trial((-1.5, -0.7, 0, 0.7, 1.5, 2.5), 1000),
    "learned, samples": Trial((-4, -2, -0.8, 0, 0.8, 2), 450),
    SHARE: Trial((-3, -2, -1.4, -1, -0.6, -0.3, 0, 0.3, 1), 3600),
}
# A rule is the mean of so many fits, each with so many hidden units, as one depends on its start.
FITS, HIDDEN, DECAY = 6, 8, 5e-4
# A loss against doing nothing counts so many times more, once it exceeds this many dB.
HARM_COUNTS, TOLERATED = 2, 0.2
# Draws with the noise that most users have count so many times. That is a camera's grain, and in a
# picture that is enlarged it is none.
USUAL_COUNTS = 5
# Most bursts come straight from a sensor, so block averages get this share beside all resizers.
SENSOR_SHARE = 1.5
# So many learned bursts are those of a camera that shifts its sensor, where fusing gains most.
EXACT = 0.2
# From this seed on, bursts are as large as a small photograph. Their border counts less.
FIRST_LARGE = 3000
# Many drawn frames are soft or compressed, so the fitted share is too low for a sharp photograph.
# This is the least factor with which the noisy bursts of docs/quality.md keep their figures.
BOLDER = 1.25
# For the quality of a picture, errors count down to this floor.
FINE_FLOOR = 1e-5
# Small draws, one of each task.
QUICK_SEEDS = 4, 5, 12
# Each curve is interpolated at so many points.
POINTS = 64


class Curve(NamedTuple):
    """How one draw comes out at each value of a rule."""

    rule: str
    noise: str
    ratios: list[float]
    #: In dB over doing nothing: as the eye sees it, and as harm is measured.
    gains: list[list[float]]


@torch.no_grad()
def curves(seed: int, wanted: list[str], data: Path | None) -> list[Curve]:
    wanted = [rule for rule in wanted if seed < TRIALS[rule].seeds]
    found = [signal_curve(seed, rule)] if (rule := SIGNALS[seed % 2]) in wanted else []
    wanted = [rule for rule in wanted if rule not in SIGNALS]
    tasks = [rule.replace("counts", "noise").replace("burst", "samples") for rule in wanted]
    if not any(task.endswith(situations.task_of(seed)) for task in tasks):
        return found
    is_large = seed >= FIRST_LARGE and situations.task_of(seed) == "samples"
    task, scene, situation = situations.drawn(seed, data, "even", is_large)
    for call, model in situations.calls(task, situation).items():
        kind = "learned" if model.learned else "TV"
        if isinstance(model.learned, models.LearnedEnlarger):
            # That was trained on the estimate itself. The rule is for the other networks.
            model.learned = models.LearnedPrior()
        rule = f"{kind}, {'counts' if 'poisson' in call else task}"
        if rule in wanted and (scene != "signal" or "poisson" in call):
            found.append(curve_of(rule, model, situation))
    bursts = [rule for rule in wanted if rule.endswith("burst") and task == "samples"]
    return found + burst_curves(bursts, situation) if bursts else found


def curve_of(rule: str, model: torch.nn.Module, situation: faults.Situation) -> Curve:
    kernel = [] if situation.kernel is None else [situation.kernel]
    values = 2 ** torch.tensor(TRIALS[rule].grid)
    with mock.patch.object(rules, "factor", return_value=values) as factor:
        u = model(torch.stack([situation.recording.f] * len(values)), *kernel)
    ratios = rules.ratios_of(factor.call_args.args[1])[0].tolist()
    gains = [situations.gain(u, situation, x).tolist() for x in (FINE_FLOOR, situations.FLOOR)]
    return Curve(rule, situation.recording.noise, ratios, gains)


def signal_curve(seed: int, rule: str) -> Curve:
    """Signals are too few among the usual draws, and so have their own."""
    torch.manual_seed(seed)
    task, size = rule.split()[-1], pick([32, 48, 64, 96, 128, 152])
    situation = faults.situation(subjects.signal(size + 24), task, size, 1, 2)
    return curve_of(rule, situations.MODELS[task](ndim=1), situation)


def burst_curves(wanted: list[str], single: faults.Situation) -> list[Curve]:
    """For a burst, doing nothing is to enlarge its middle frame alone."""
    scale, found = single.truth.shape[-1] // single.recording.f.shape[-1], []
    with mock.patch.dict(cameras.RESIZERS, box=SENSOR_SHARE * sum(cameras.RESIZERS.values())):
        drawn = {rule: faults.burst(single.truth, scale) for rule in wanted}
    if SHARE in wanted and happens(EXACT):
        with mock.patch.dict(cameras.RESIZERS, dict.fromkeys(cameras.RESIZERS, 0) | {"box": 1}):
            drawn[SHARE] = faults.burst(single.truth, scale, is_exact=True)
    fitted_factor = rules.factor
    for rule, (situation, frames) in drawn.items():
        values = 2 ** torch.tensor(TRIALS[rule].grid)
        regularizer = "learned" if rule == SHARE else None
        alone = models.SuperResolve(scale, regularizer=regularizer)(situation.recording.f[None])
        # One answer serves all shares.
        given = {rule: torch.ones(1) if rule == SHARE else values}

        def tried(name: str, *known: object, given: dict = given) -> Tensor:
            return given[name] if name in given else fitted_factor(name, *known)

        with mock.patch.object(rules, "factor", side_effect=tried) as factor:
            model = models.MultiFrameSuperResolve(scale, regularizer=regularizer)
            u = model(torch.stack([frames] * len(given[rule])))
        u = alone.lerp(u, values.clamp(max=1).view(-1, 1, 1, 1)) if rule == SHARE else u
        known = next(x.args[1:] for x in factor.call_args_list if x.args[0] == rule)
        ratios = rules.ratios_of(*known)[0].tolist()
        gains = [
            (situations.gain(u, situation, x) - situations.gain(alone, situation, x)).tolist()
            for x in (FINE_FLOOR, situations.FLOOR)
        ]
        found.append(Curve(rule, situation.recording.noise, ratios, gains))
    return found


def measured(wanted: list[str], data: Path | None) -> list[Curve]:
    seeds = range(max(TRIALS[rule].seeds for rule in wanted))
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1]) as pool:
        runs = pool.imap(functools.partial(curves, wanted=wanted, data=data), seeds, 5)
        return [curve for own in tqdm(runs, "draws", len(seeds)) for curve in own]


def fitted(rule: str, found: list[Curve], steps: int) -> Tensor:
    """Return the rule's table. The losses grow like logarithms, so that no single draw decides."""
    grid = math.log(2) * np.array(TRIALS[rule].grid)
    places = np.linspace(grid[0], grid[-1], POINTS)
    smooth = Akima1DInterpolator(grid, np.array([curve.gains for curve in found]), axis=2)
    gains, visible = torch.tensor(smooth(places)).float().unbind(1)
    ratios = torch.tensor([curve.ratios for curve in found])
    usual = "none" if rule.endswith(("samples", "burst")) else "grain"
    shares = torch.tensor([USUAL_COUNTS if curve.noise == usual else 1.0 for curve in found])

    def read_off(table: Tensor, logarithms: Tensor) -> Tensor:
        """Each draw's gain at its own value. Past the range, it falls slowly."""
        place = (logarithms - places[0]) / (places[1] - places[0])
        inside = place.clamp(0, POINTS - 1)
        near = (1 - (inside[:, None] - torch.arange(POINTS)).abs()).relu()
        return (near * table).sum(1) - (place - inside).abs() / POINTS

    mean, spread = ratios.mean(0), ratios.std(0, correction=0) + 0.1

    def one_fit() -> Tensor:
        table = 0.3 * torch.randn(len(mean) + 2, HIDDEN + 1)
        table[:, 0], table[-1], table[-2, 0] = 0, 0, places[gains.argmax(1).numpy()].mean()
        optimiser = torch.optim.Adam([table.requires_grad_()])
        for left in torch.linspace(1, 0, steps).tolist():
            # A jitter carries the fit over the bumps in the curves.
            jitter = (0.03 + 0.3 * left) * torch.randn(len(found))
            values = rules.logarithm(table, (ratios - mean) / spread) + jitter
            regret = (gains.amax(1) - read_off(gains, values)).log1p()
            harm = (-read_off(visible, values) - TOLERATED).relu().log1p()
            size = table[:-2].square().sum() + table[-1].square().sum()
            optimiser.zero_grad()
            ((regret + HARM_COUNTS * harm) @ shares / shares.sum() + DECAY * size).backward()
            optimiser.param_groups[0]["lr"] = 0.04 * left
            optimiser.step()
        return table.detach()

    torch.manual_seed(0)
    table = rules.mean_of([one_fit() for _ in range(FITS)])
    table[:-2] /= spread[:, None]
    table[-2] -= mean @ table[:-2]
    table[-2, 0] += math.log(BOLDER) * (rule == SHARE)
    result = read_off(visible, rules.logarithm(table, ratios))
    harmed, best = (result < -situations.HARM).float().mean(), visible.amax(1).mean()
    print(f"{rule}: the draws gain {result.mean():.2f} of {best:.2f} dB, and {harmed:.1%} lose")
    return table


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, help="a folder as docs/quality.md describes it")
    arguments.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS))
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "curves.json"
    found = [Curve(*x) for x in json.loads(path.read_text())] if path.exists() else []
    missing = sorted(set(options.only) - {curve.rule for curve in found})
    if options.quick:
        found = [curve for seed in QUICK_SEEDS for curve in curves(seed, missing, None)]
    elif missing:
        path.write_text(json.dumps(found := found + measured(missing, options.data)))
    tables = dict(shipped.arrays("rules.npz", torch.empty(())))
    for rule in options.only:
        if own := [curve for curve in found if curve.rule == rule]:
            tables[rule] = fitted(rule, own, 3 if options.quick else 1000)
    np.savez(options.out / "rules.npz", **{rule: x.numpy() for rule, x in tables.items()})


if __name__ == "__main__":
    main()
