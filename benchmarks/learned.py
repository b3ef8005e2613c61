"""`LearnedPrior` on CT and MRI. `--fit` checks the constants of plug-and-play."""

import argparse
import statistics
from functools import partial
from unittest import mock

import blurred
import torch
import torch.nn.functional as F
from common import noisy, table

from torchpd import PrimalDualSolver, Variable, models
from torchpd.models.learned import regularizers
from torchpd.operators import Fourier, Multiply, Radon
from torchpd.terms import TV, SquaredL2


def scanners() -> None:
    u, truth, rows = Variable("u"), F.avg_pool2d(blurred.photograph("camera"), 2), []
    chances = (0.03 + torch.fft.fftfreq(256).abs()) ** -2
    kept = torch.zeros(256, 1)
    kept[torch.multinomial(chances, 64, generator=torch.Generator().manual_seed(0))] = 1
    for name, A, sigma, usual in (
        ("CT, 40 views", Radon(4.5 * torch.arange(40)), 0.3, 0.3),
        ("MRI, a quarter of the rows", Multiply(kept) @ Fourier(), 0.01, 0.003),
    ):
        data, start = SquaredL2(A @ u - A(truth) - noisy(0 * A(truth).real, sigma)), 0 * truth
        by_tv = (PrimalDualSolver()(data + TV(u, k * usual), start) for k in (0.3, 1, 3, 10))
        found = blurred.psnr(models.LearnedPrior()(data, start, sigma), truth)
        rows.append([name, f"{found:.2f}", f"{max(blurred.psnr(x, truth) for x in by_tv):.2f}"])
    table(["dB", "`LearnedPrior`", "TV, best of four weights"], rows)


def fit_plug_and_play() -> None:
    """With a denoiser of the user's, no other value of a constant should be much better."""
    denoiser, kernel, cases = (
        models.LearnedPrior().denoise,
        blurred.kernels(None)["shake, 19"],
        [],
    )
    for name in ("coffee", "astronaut", "camera"):
        x = blurred.photograph(name)[..., 60:188, 170:298]
        for sigma in (0.001, 0.01, 0.03):
            *given, truth = blurred.shot(x, kernel, sigma)
            cases.append((models.Deconvolve, given, truth))
        cases.append((models.Inpaint, [x, noisy(torch.zeros(128, 128)) > 0], x))
        cases.append((partial(models.SuperResolve, 2), [F.avg_pool2d(x, 2)], x))

    def score() -> float:
        return statistics.mean(blurred.psnr(m(regularizer=denoiser)(*f), x) for m, f, x in cases)

    rows, usual = [], score()
    for name in ("_ROUNDS", "_LAST_PENALTY", "_LEAST_NOISE", "_FINEST_DETAIL"):
        rows.append([name])
        for other in ((value := getattr(regularizers, name)) / 2, 2 * value):
            with mock.patch.object(regularizers, name, type(value)(other)):
                rows[-1].append(f"{score() - usual:+.2f}")
    table(["dB gained at", "half", "twice"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="try other constants")
    if parser.parse_args().fit:
        return fit_plug_and_play()
    scanners()


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    main()
