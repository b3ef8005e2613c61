"""`Deconvolve` at its defaults, beside an earlier commit and beside plain ADMM; and 8-coil MRI.

ADMM is told the weight, the best of its penalties, and the count at which it has our picture.
"""

import argparse
import itertools
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

import admm
import blurred
import torch
from common import ROOT, best_time, in_new_process, table, timed, unpack
from problems import resonance

from torchpd import ForwardBackwardSolver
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


def resonate() -> list[list[float]]:
    problem = resonance(256)
    call = partial(ForwardBackwardSolver(), problem.energy(), problem.start())
    return [[best_time(call, 5), problem.energy()(call()).item()]]


def by_admm(f, kernel, truth, weight: float, goal: float) -> tuple[float, bool]:
    """Its seconds to within 0.05 dB of the goal, and whether it gets there."""
    call, gets_there = admm.tuned(
        f, kernel, weight, lambda u: blurred.psnr(u, truth) >= goal - 0.05
    )
    return best_time(call, 0.3), gets_there


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="84fd55e", help="a commit")
    parser.add_argument("--data", default="", help="a folder with kernels/")
    options, rows, gains, ratios, mean = parser.parse_args(), [], [], [], statistics.geometric_mean
    with tempfile.TemporaryDirectory() as earlier:
        unpack(options.against, Path(earlier))

        def both(*call: str) -> list:
            return [in_new_process(__file__, *call, PYTHONPATH=str(p)) for p in (ROOT, earlier)]

        for kernel, image in itertools.product(blurred.kernels(None), IMAGES):
            now, before = both("deconvolve", image, kernel, options.data)
            cases = list(zip(shots(image, kernel, options.data), now, before, strict=True))
            plain = [by_admm(*shot, ours[2], ours[1]) for shot, ours, _ in cases]
            gains += (own := [old[0] / ours[0] for _, ours, old in cases])
            ratios += [seconds / ours[0] for (seconds, _), ours in zip(plain, now, strict=True)]
            loss = min(ours[1] - old[1] for _, ours, old in cases)
            times = (1e3 * mean(x[0] for x in runs) for runs in (now, before, plain))
            cells = [f"{ms:,.0f}" for ms in times]
            cells[2] = ">" * (not all(reached for _, reached in plain)) + cells[2]
            rows.append(
                [
                    f"{kernel}, {image}",
                    *cells,
                    f"{mean(own):.1f}",
                    f"{min(own):.1f}",
                    f"{loss:+.2f}",
                ]
            )
        header = ["ms", "torchpd", options.against, "ADMM", "gain", "least gain", "least dB gained"]
        table(header, rows)
        print(f"gain {mean(gains):.1f}, at least {min(gains):.1f}; over ADMM {mean(ratios):.2f}")
        ((now, energy),), ((before, best),) = both("resonate")
    print(f"MRI: {now:.2f} s against {before:.2f}, at an energy higher by {energy / best - 1:.0e}")


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    if sys.argv[1:2] in (["deconvolve"], ["resonate"]):
        print(globals()[sys.argv[1]](*sys.argv[2:]))
    else:
        main()
