"""Fits the score of a blind kernel, and its threshold, on drawn photographs.

Each candidate of each draw is tried, and the score learns the dB that it gains. With `--data`, many
of the scenes are real pictures, of which it sees every second one. `make blind` runs it and
installs the result.
"""

import functools
import json
import multiprocessing
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from common import parser
from torch import Tensor
from tqdm.auto import tqdm

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import situations
from alignment import aligned_psnr

from torchpd import PrimalDualSolver, models
from torchpd.models.estimation import rules
from torchpd.models.images.inputs import Image
from torchpd.models.kernels.blind import choice, curve, evidence, support

DRAWS, FOLDS, HIDDEN, DECAY, STEPS = 1100, 6, 12, 2e-3, 600
# Gains count within this range of dB. Any kernel for a sharp picture counts as this.
GAINS, SPOILT = (-4, 8), -3
# The shares of the sharp draws that may get a kernel, and that may be called blurred. That of the
# draws without a tone curve that may be tried with one.
FALSE_KERNELS, FALSE_ALARMS, FALSE_CURVES = 0.015, 0.02, 0.03
# In pixels, the spread from which a picture is plainly blurred.
PLAIN = 2


class Trial(NamedTuple):
    seed: int
    #: Of the true kernel, or zero.
    spread: float
    #: `curve.lead_of_light` of the true kernel, if that has mixed values.
    false_lead: float | None
    #: For each candidate.
    names: list[str]
    ratios: list[list[float]]
    gains: list[float]


@torch.no_grad()
def trial(seed: int, data: Path | None) -> Trial:
    truth, f, kernel, has_curve, _ = situations.drawn_blind(seed, data, "even")[1]
    found = choice.candidates(image := Image(f[None]))
    known = [x.name for x in found], [x.ratios for x in found]
    if kernel is None:
        return Trial(seed, 0, None, *known, [SPOILT] * len(found))
    lead = None if has_curve else curve.lead_of_light(image, kernel)
    f, truth, gamma = f[:1], truth[:1], "srgb" if has_curve else 1
    model = models.BlindDeconvolve(None, "l2", "tv", PrimalDualSolver(20, "picture"), gamma=gamma)
    with warnings.catch_warnings(action="ignore"):
        gains = [aligned_psnr(model(f, x.kernel), truth) - aligned_psnr(f, truth) for x in found]
    return Trial(seed, support.spread(kernel[None, None]), lead, *known, gains)


def table_for(ratios: Tensor, goals: Tensor, steps: int) -> Tensor:
    """Return a table for `rules.logarithm` that comes near these goals."""
    mean, spread = ratios.mean(0), ratios.std(0, correction=0) + 0.01
    table = 0.2 * torch.randn(len(mean) + 2, HIDDEN + 1)
    optimiser, standard = torch.optim.Adam([table.requires_grad_()]), (ratios - mean) / spread
    for left in torch.linspace(1, 0, steps).tolist():
        size = table[:-2].square().sum() + table[-1].square().sum()
        optimiser.zero_grad()
        (F.smooth_l1_loss(rules.logarithm(table, standard), goals) + DECAY * size).backward()
        optimiser.param_groups[0]["lr"] = 0.04 * left
        optimiser.step()
    table = table.detach()
    table[:-2] /= spread[:, None]
    table[-2] -= mean @ table[:-2]
    return table


def fitted(ratios: Tensor, goals: Tensor, folds: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return the mean of a rule for each fold, and what each says of the fold that it left out."""
    torch.manual_seed(0)
    tables = [table_for(ratios[folds != k], goals[folds != k], steps) for k in range(FOLDS)]
    said = torch.stack([rules.logarithm(x, ratios) for x in tables], 1).gather(1, folds[:, None])
    return rules.mean_of(tables), said[:, 0]


def arrays(trials: list[Trial], steps: int) -> dict[str, Tensor]:
    trials = [x for x in trials if x.names]
    counts = [len(x.names) for x in trials]
    ratios = torch.cat([evidence.with_rivals(x.ratios) for x in trials])
    gains = torch.tensor([float(gain) for x in trials for gain in x.gains])
    spreads, seeds = (torch.tensor([getattr(x, k) for x in trials]) for k in ("spread", "seed"))
    folds, is_sharp = (seeds // 2 % FOLDS).repeat_interleave(torch.tensor(counts)), spreads == 0

    gain, said = fitted(ratios, (gains.clamp(*GAINS) / 1.5).asinh(), folds, steps)
    scores = torch.stack([x.max() for x in said.split(counts)])
    gain[-2, 0] -= (least := scores[is_sharp].quantile(1 - FALSE_KERNELS))
    won = torch.stack(
        [x[y.argmax()] for x, y in zip(gains.split(counts), said.split(counts), strict=True)]
    )
    won = (won * (scores > least))[~is_sharp]
    print(f"the threshold is {least:.2f}, from {is_sharp.sum()} sharp draws")
    print(f"{len(won)} blurred ones gain {won.mean():.2f} dB, and {(won < -0.5).sum()} lose")

    means = torch.stack([torch.tensor(x.ratios).mean(0) for x in trials])
    blurred, said = fitted(means, 4 * (spreads / PLAIN).clamp(max=1), seeds // 2 % FOLDS, steps)
    blurred[-2, 0] -= (least := said[is_sharp].quantile(1 - FALSE_ALARMS))
    print(f"{(said > least)[spreads > PLAIN].float().mean():.0%} of the plain blurs are noticed")

    leads = torch.tensor([0.0] + [x.false_lead for x in trials if x.false_lead is not None])
    print(f"a tone curve needs a lead of {(lead := leads.quantile(1 - FALSE_CURVES)):.3f}")
    found = {"gain": gain, "blurred": blurred, "curve": lead}
    return found | {"range": ratios.quantile(torch.tensor([0.002, 0.998]), 0)}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, help="a folder as docs/quality.md describes it")
    arguments.add_argument("--draws", type=int, default=DRAWS)
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    (path := options.out / "blind.jsonl").touch()
    trials = [Trial(*json.loads(line)) for line in path.read_text().splitlines()]
    if options.quick:
        trials = [trial(seed, None) for seed in (1, 2)]
    elif seeds := range(len(trials), options.draws):
        pool = multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1])
        with pool, path.open("a", buffering=1) as file:
            runs = pool.imap(functools.partial(trial, data=options.data), seeds, 5)
            for found in tqdm(runs, "draws", len(seeds)):
                trials.append(found)
                print(json.dumps(found), file=file)
    found = arrays(trials, 3 if options.quick else STEPS)
    np.savez(options.out / "blind.npz", **{name: x.numpy() for name, x in found.items()})


if __name__ == "__main__":
    main()
