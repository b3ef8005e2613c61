"""Fits the rules from the noise to each default's strength, on drawn scenes and faults.

Each draw is restored at a range of strengths. The exponents of a rule are then those under which
the draws lose least against their best strength, where doing harm counts many times more.
`make rules` runs it and installs the result.
"""

import json
import math
import multiprocessing
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from common import parser
from torch import Tensor
from tqdm.auto import tqdm

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import situations

from torchpd.models.estimation import rules

# For each rule, the logarithms to the base 2 of the values that are tried.
GRIDS = {
    "TV, noise": torch.linspace(-7, 2, 10),
    "TV, counts": torch.linspace(-7, 2, 10),
    "TV, blur": torch.linspace(-7, 2, 10),
    "TV, samples": torch.linspace(-11, 0, 12),
    "learned, noise": torch.linspace(-4, 1.5, 12),
    "learned, blur": torch.linspace(-2, 2.5, 7),
    "learned, samples": torch.linspace(-4, 2, 7),
}
# A loss against doing nothing counts so many times, once it exceeds this many dB.
HARM_COUNTS, TOLERATED = 6, 0.2
# For the quality of a picture, errors count down to this floor.
FINE_FLOOR = 1e-5
# Small draws, one of each task.
QUICK_SEEDS = 0, 1, 2


class Curve(NamedTuple):
    """How one draw comes out at each value of a rule."""

    rule: str
    seed: int
    scene: str
    description: tuple[float, ...]
    #: In dB over doing nothing: as the eye sees it, and as harm is measured.
    gains: list[float]
    visible_gains: list[float]


@torch.no_grad()
def curves(seed: int) -> list[Curve]:
    task, scene, situation = situations.drawn(seed)
    kernel, found = [] if situation.kernel is None else [situation.kernel], []
    for call, model in situations.calls(task, situation).items():
        rule = (
            "TV, counts" if "poisson" in call else f"{'learned' if model.learned else 'TV'}, {task}"
        )
        with mock.patch.object(rules, "factor", return_value=2 ** GRIDS[rule]) as factor:
            u = model(torch.stack([situation.recording.f] * len(GRIDS[rule])), *kernel)
        description = tuple(
            float(torch.as_tensor(x).flatten()[0])
            for x in rules.described(factor.call_args.args[1])
        )
        gains = (
            situations.gain(u, situation, floor).tolist()
            for floor in (FINE_FLOOR, situations.FLOOR)
        )
        found.append(Curve(rule, seed, scene, description, *gains))
    return found


def read_off(table: Tensor, rule: str, logarithms: Tensor) -> Tensor:
    """Each draw's gain at its own value of the rule. Past the range, it falls slowly."""
    steps = GRIDS[rule]
    place = (logarithms / math.log(2) - steps[0]) / (steps[1] - steps[0])
    inside = place.clamp(0, len(steps) - 1)
    shares = (1 - (inside[:, None] - torch.arange(len(steps))).abs()).relu()
    return (shares * table).sum(1) - 0.05 * (place - inside).abs()


def fitted(rule: str, found: list[Curve], steps: int) -> dict[str, float]:
    """Return the exponents. The losses grow like logarithms, so that no single draw decides."""
    ratios, gains, visible = (
        torch.tensor([getattr(curve, name) for curve in found])
        for name in ("description", "gains", "visible_gains")
    )
    mean, spread = ratios.mean(0), ratios.std(0, correction=0) + 0.1
    start = math.log(2) * GRIDS[rule][gains.argmax(1)].mean()
    slopes, constant = torch.zeros_like(mean).requires_grad_(), start.requires_grad_()
    optimiser = torch.optim.Adam([slopes, constant])
    torch.manual_seed(0)
    for left in torch.linspace(1, 0, steps).tolist():
        # A jitter smooths the curves' corners, and stands for pictures that are not in the draws.
        jitter = (0.1 + 0.3 * left) * torch.randn(len(found))
        values = constant + (ratios - mean) / spread @ slopes + jitter
        regret = (gains.amax(1) - read_off(gains, rule, values)).log1p()
        harm = (-read_off(visible, rule, values) - TOLERATED).relu().log1p()
        optimiser.zero_grad()
        ((regret + HARM_COUNTS * harm).mean() + 1e-3 * slopes.square().sum()).backward()
        optimiser.param_groups[0]["lr"] = 0.03 * left
        optimiser.step()
    exponents = (slopes / spread).detach()
    result = read_off(visible, rule, constant.detach() + (ratios - mean) @ exponents)
    harmed, best = (result < -situations.HARM).float().mean(), visible.amax(1).mean()
    print(
        f"{rule}: {len(found)} draws gain {result.mean():.2f} dB of {best:.2f}; {harmed:.1%} lose"
    )
    values = (constant - mean @ exponents).item(), *exponents.tolist()
    return {
        k: round(x, 3) for k, x in zip(("one", *rules.Description._fields), values, strict=True)
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--draws", type=int, default=2400)
    options = arguments.parse_args()
    if options.quick:
        found = [curve for seed in QUICK_SEEDS for curve in curves(seed)]
    else:
        with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1]) as pool:
            runs = tqdm(pool.imap(curves, range(options.draws), 5), "draws", options.draws)
            found = [curve for own in runs for curve in own]
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "curves.json").write_text(json.dumps(found))
    groups = {rule: [curve for curve in found if curve.rule == rule] for rule in GRIDS}
    steps = 3 if options.quick else 1500
    exponents = {rule: fitted(rule, own, steps) for rule, own in groups.items() if own}
    (options.out / "rules.json").write_text(json.dumps(exponents, indent=2) + "\n")


if __name__ == "__main__":
    main()
