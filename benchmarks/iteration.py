"""The cost of one iteration beside hand-written loops, and the cost of setting up."""

import argparse
import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from common import best_time, table, timed
from problems import rof, sparse

from torchpd import FixedSteps, ForwardBackwardSolver, PrimalDualSolver

FLAGS = (
    "-O3 -march=native -fno-math-errno -ffinite-math-only -fno-signed-zeros -fopenmp -shared -fPIC"
)


def per_iteration(runs: dict[str, Callable[[int], object]], count: int) -> dict[str, float]:
    """Seconds that an iteration adds. The loops take turns, so that all see the same machine."""
    best = {(name, n): torch.inf for name in runs for n in (17, 17 + count)}
    for _ in range(15):
        for name, n in best:
            best[name, n] = min(best[name, n], timed(partial(runs[name], n))[0])
    return {name: (best[name, 17 + count] - best[name, 17]) / count for name in runs}


def c_loop(library: ctypes.CDLL, f: torch.Tensor, n: int) -> None:
    arrays = [f.clone(), f.clone(), torch.zeros_like(f), torch.zeros_like(f), f]
    pointers = [ctypes.c_void_p(x.data_ptr()) for x in arrays]
    library.rof(*f.shape[2:], n, *pointers, *map(ctypes.c_float, (0.1, 0.02, 6.0)))


def fista(A: torch.Tensor, f: torch.Tensor, weight: float, step: float, n: int) -> torch.Tensor:
    x = v = f.new_zeros(1, A.shape[1])
    for k in range(n):
        following = torch.nn.functional.softshrink(v - step * ((v @ A.T - f) @ A), step * weight)
        x, v = following, following + k / (k + 3) * (following - x)
    return x


def solve(kind: type, problem, n: int, **settings: object) -> object:
    return kind(n, None, **settings)(problem.energy(), problem.start())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
device = parser.parse_args().device
with tempfile.TemporaryDirectory() as folder:
    source, built = Path(__file__).with_name("rof_reference.c"), f"{folder}/rof.so"
    wide = ["-mprefer-vector-width=512"] if "512" in torch.backends.cpu.get_cpu_capability() else []
    subprocess.run(["cc", *FLAGS.split(), *wide, source, "-o", built], check=True)
    library = ctypes.CDLL(built)

rows = []
for size, count in ((512, 200), (2048, 80)):
    problem = rof(size)
    ours = partial(solve, PrimalDualSolver, problem.to(device), steps=FixedSteps(0.02, 6.0))
    runs = {"C": partial(c_loop, library, problem.f), "ours": ours}
    times = per_iteration(runs, count)
    cells = [f"{1e9 * seconds / size**2:.2f}" for seconds in times.values()]
    rows.append([f"ROF {size}², ns per pixel", *cells, f"{times['ours'] / times['C']:.2f}"])

problem = sparse(500).to(device)
ours = partial(solve, ForwardBackwardSolver, problem)
runs = {"torch": partial(fista, problem.operator, problem.f, problem.weight, 0.15)}
runs["ours"] = ours
times = per_iteration(runs, 1000)
cells = [f"{1e6 * seconds:.0f}" for seconds in times.values()]
rows.append(["sparse 500×1000, µs", *cells, f"{times['ours'] / times['torch']:.2f}"])
table(["one iteration", "by hand", "torchpd", "ratio"], rows)

seconds = best_time(partial(solve, PrimalDualSolver, rof(64).to(device), 1))
print(f"Building ROF at 64², setting up and one iteration: {1e3 * seconds:.2f} ms")
