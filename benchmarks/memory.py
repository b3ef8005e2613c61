"""Peak memory on top of the input: with each gradient mode, with none, and of the command."""

import contextlib
import resource
import sys
import tempfile

import imageio.v3 as iio
import tifffile
import torch
from common import EXACT_MEMORY, camera, in_new_process, noisy, peak_memory, table, timed
from scoring import widefield

from torchpd import PrimalDualSolver, Variable
from torchpd.cli import main
from torchpd.terms import TV, SquaredL2


def solve(f: torch.Tensor, **settings: object) -> torch.Tensor:
    u = Variable("u")
    return PrimalDualSolver(**settings)(SquaredL2(u - f) + TV(u, 0.1), f)


def gradient(mode: str, count: str) -> float:
    def step(f: torch.Tensor, count: int) -> None:
        solve(f, max_iter=count, tol=None, gradient=mode).square().sum().backward()

    f = noisy(camera(256)).requires_grad_()
    step(f, 7)
    return peak_memory(lambda: step(f, int(count)))


def forward() -> float:
    f = noisy(camera(1024))
    solve(f)
    return peak_memory(lambda: solve(f)) * 2**20 / f.nbytes


def command(side: str, regularizer: str) -> list[float]:
    """The picture is tiled, so that it is equally hard at any size."""
    with tempfile.TemporaryDirectory() as folder:
        for size in (64, int(side)):
            image = noisy(camera(512).repeat(1, 1, 7, 7)[0, 0, :size, :size])
            iio.imwrite(f"{folder}/in.tif", (255 * image.clamp(0, 1)).byte().numpy())
            line = ["denoise", f"{folder}/in.tif", "-o", f"{folder}/out.tif"]
            line += ["--regularizer", regularizer]
            seconds, megabytes = timed(lambda line=line: peak_memory(lambda: main(line)))
    return [seconds, megabytes]


def hyperstack(times: str) -> float:
    """The whole process's peak, in MB, for two channels of 32×128×128 at each time point."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        counts, psf, _ = widefield.recording((32, 128, 128), 200)
        pages = (page for _ in range(int(times)) for page in counts.repeat(2, 0))
        form = {"shape": (int(times), 32, 2, 128, 128), "dtype": "f4", "imagej": True}
        tifffile.imwrite("in.tif", pages, metadata={"axes": "TZCYX"}, **form)
        tifffile.imwrite("psf.tif", psf)
        options = "--fidelity poisson --boundary circular"
        assert not main(f"deconvolve in.tif --kernel psf.tif {options} -o out.tif".split())
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def measure(*arguments: object) -> float:
    return in_new_process(__file__, *arguments, **EXACT_MEMORY)


if len(sys.argv) > 1:
    print(globals()[sys.argv[1]](*sys.argv[2:]))
    sys.exit()

counts = (10, 100, 1000)
table(
    ["MB, ROF 256² with gradient", *(f"{count} iterations" for count in counts)],
    [
        [mode, *(f"{measure('gradient', mode, count):,.1f}" for count in counts)]
        for mode in ("unrolled", "checkpoint", "implicit")
    ],
)
print(f"ROF 1024² without gradients: {measure('forward'):.1f} images\n")
sizes = {"1 megapixel": 1000, "10 megapixels": 3163}
table(
    ["`torchpd denoise`", "seconds", "MB"],
    [
        [f"{name}, {kind}", *(f"{x:,.1f}" for x in in_new_process(__file__, "command", side, kind))]
        for kind in ("tv", "learned")
        for name, side in sizes.items()
    ],
)
table(
    ["`torchpd deconvolve`, TZCYX", "MB, whole process"],
    [[f"{n} time points", f"{in_new_process(__file__, 'hyperstack', n):,.0f}"] for n in (5, 50)],
)
