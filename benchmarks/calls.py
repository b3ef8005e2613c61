"""What the first call in a new process takes longer than a later one, at the defaults."""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import skimage.data
import torch
from common import best_time, camera, in_new_process, noisy, table, timed
from problems import colour_batch, deconvolution, labels

from torchpd import PrimalDualSolver, Variable, models
from torchpd.terms import TV, SquaredL2


def astronaut() -> torch.Tensor:
    return torch.tensor(skimage.data.astronaut()).permute(2, 0, 1)[None].contiguous() / 255


def deconvolve(image: torch.Tensor) -> Callable:
    kernel = deconvolution(32).operator
    padded = torch.nn.functional.pad(image.transpose(0, 1), [9] * 4, "reflect")
    blurred = torch.nn.functional.conv2d(padded, kernel[None, None]).transpose(0, 1)
    return partial(models.Deconvolve(), noisy(blurred, 0.01), kernel)


def training_step() -> Callable:
    u, solver = Variable("u"), PrimalDualSolver(20, None)
    f, weight = colour_batch(8).f.requires_grad_(), torch.tensor(0.1, requires_grad=True)
    return lambda: (
        solver(SquaredL2(u - f) + TV(u, weight, couple_channels=False), f).square().sum().backward()
    )


def pair() -> tuple[torch.Tensor, torch.Tensor]:
    return camera(512), camera(512).roll(-2, -1)


# Images are 512² unless the name says otherwise.
CALLS: dict[str, Callable[[], Callable]] = {
    "`Denoise`, grey": lambda: partial(models.Denoise(), noisy(camera(512))),
    "`Denoise` with TGV, colour": lambda: partial(
        models.Denoise(regularizer="tgv"), noisy(astronaut())
    ),
    "`Deconvolve`, 19×19, grey": lambda: deconvolve(camera(512)),
    "`Deconvolve`, 19×19, colour": lambda: deconvolve(astronaut()),
    "`Inpaint`, colour, half known": lambda: partial(
        models.Inpaint(), astronaut(), noisy(torch.zeros(512, 512)) > 0
    ),
    "`SuperResolve(2)`, colour": lambda: partial(models.SuperResolve(2), astronaut()),
    "`Segment`, four labels": lambda: partial(models.Segment(), labels(512).f),
    "`OpticalFlow`": lambda: partial(models.OpticalFlow(), *pair()),
    "`Denoise` of 32²": lambda: partial(models.Denoise(), noisy(camera(32))),
    "training step, 8 colour 64², 20 iterations": training_step,
    "`Stereo(16)`, 128²": lambda: partial(models.Stereo(16), *(x[..., ::4, ::4] for x in pair())),
    "`MultiFrameSuperResolve(2)`, three 64²": lambda: partial(
        models.MultiFrameSuperResolve(2),
        torch.stack([astronaut()[0, :, k::8, k::8] for k in range(3)]),
    ),
}


def in_this_process(name: str) -> list[float]:
    call = CALLS[name]()
    return [timed(call)[0], best_time(call, 1.0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="calls whose name contains this")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        for index, call in enumerate(c for c in CALLS if options.only in c):
            run = partial(in_new_process, __file__, "call", call, TORCHPD_CACHE=f"{name}/{index}")
            (first, now), (cached, again) = run(), run()
            now = min(now, again)
            rows.append([call, f"{first - now:.2f}", f"{cached - now:.2f}"])
    table(["seconds", "empty cache of kernels", "filled cache"], rows)
    clock = "import time; t = time.perf_counter(); import torch; print(time.perf_counter() - t)"
    print(f"import torch: {statistics.median(in_new_process('-c', clock) for _ in range(3)):.2f} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["call"]:
        print(in_this_process(sys.argv[2]))
    else:
        main()
