"""`Deconvolve` at its defaults, beside plain ADMM.

ADMM is told the weight, the best of its penalties, and the count at which it has our picture.
"""

import argparse
import itertools
import statistics
from functools import partial
from pathlib import Path

import admm
import blurred
import torch
from common import best_time, table, timed

from torchpd.models import Deconvolve

IMAGES, NOISES = ("camera", "astronaut"), (0.005, 0.01, 0.03)


class Telling(Deconvolve):
    def current_weight(self, automatic):
        self.found = super().current_weight(automatic)
        return self.found


def shots(image: str, kernel: str, data: str) -> list[tuple]:
    taps = blurred.kernels(Path(data) if data else None)[kernel]
    return [blurred.shot(blurred.photograph(image), taps, sigma) for sigma in NOISES]


def deconvolve(*case: str) -> list[list[float]]:
    """Seconds, dB and the weight, for each noise."""
    found, model = [], Telling()
    for f, kernel, truth in shots(*case):
        seconds, u = timed(call := partial(model, f, kernel))
        found.append(
            [min(seconds, best_time(call, 0.5)), blurred.psnr(u, truth), float(model.found)]
        )
    return found


def by_admm(f, kernel, truth, weight: float, goal: float) -> tuple[float, bool]:
    """Its seconds to within 0.05 dB of the goal, and whether it gets there."""
    call, gets_there = admm.tuned(
        f, kernel, weight, lambda u: blurred.psnr(u, truth) >= goal - 0.05
    )
    return best_time(call, 0.3), gets_there


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="", help="a folder with kernels/")
    data, rows, ratios, mean = parser.parse_args().data, [], [], statistics.geometric_mean
    for kernel, image in itertools.product(blurred.kernels(None), IMAGES):
        ours = deconvolve(image, kernel, data)
        cases = zip(shots(image, kernel, data), ours, strict=True)
        plain = [by_admm(*shot, weight, goal) for shot, (_, goal, weight) in cases]
        ratios += [theirs[0] / own[0] for theirs, own in zip(plain, ours, strict=True)]
        cells = [f"{1e3 * mean(x[0] for x in runs):,.0f}" for runs in (ours, plain)]
        cells[1] = ">" * (not all(reached for _, reached in plain)) + cells[1]
        rows.append([f"{kernel}, {image}", *cells])
    table(["ms", "torchpd", "ADMM"], rows)
    print(f"speed over that of ADMM: {mean(ratios):.2f}")


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    main()
