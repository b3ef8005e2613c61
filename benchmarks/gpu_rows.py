"""The rows of gpu.py. Each takes a size and a device, and gives its result as text."""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib import metadata

import admm
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd import FixedSteps, PrimalDualSolver, Variable
from torchpd import operators as op
from torchpd.models import Deconvolve
from torchpd.terms import L1, TGV, TV, SquaredL2
from torchpd.testing.installation import available_devices
from torchpd.testing.workloads import TOLERANCE, WORKLOADS, discs, noisy

u = Variable("u")
WEIGHT, STEPS = 0.1, FixedSteps(0.02, 6.0)
# The primal stage reads x, f and both duals and writes x and x̄. The dual one reads x̄ and both duals
# and writes those.
ROF_BYTES_PER_PIXEL = 11 * 4
# Kernels differ from the plain path in rounding alone.
ENERGY_TOLERANCE = 1e-3


def rof(f: Tensor):
    return SquaredL2(u - f) + TV(u, WEIGHT)


def under(operator: Callable[[Tensor], op.Operator]):
    def energy(f: Tensor):
        A = operator(f.detach())
        return SquaredL2(A @ u - A(f.flip(-1))) + TV(u, 0.01)

    return energy


def on_black(f: Tensor) -> Tensor:
    """There the duals fade, and their squares pass through the subnormal numbers."""
    return F.pad(f[..., :10, :10], (4, f.shape[3] - 14, 4, f.shape[2] - 14))


# name: (energy, what becomes of the image, iterations)
ENERGIES = {
    "ROF": (rof, torch.clone, 12),
    "ROF on a black ground": (rof, on_black, 50),
    "TGV-L1 at an odd size": (lambda f: L1(u - f) + TGV(u, 0.3), lambda f: f[..., 1:, 3:], 5),
    "a blur": (under(lambda f: op.Blur(f.new_ones(7, 9).triu() / 42)), torch.clone, 5),
    "masked Fourier": (under(lambda f: (f[0, 0] > -1).triu() * op.Fourier()), torch.clone, 5),
    "a warp": (
        under(lambda f: op.Downsample(2) @ op.Warp(3 * f.repeat(1, 2, 1, 1))),
        torch.clone,
        5,
    ),
    "Radon": (under(lambda f: op.Radon(torch.arange(0, 180, 20).to(f))), torch.clone, 5),
}
MODELS = ["Denoise", "Deconvolve", "SuperResolve"]
MODELS += [f"{name}, learned" for name in MODELS] + ["burst of four", "TVLayer, training"]


def scene(size: int, device: str, channels: int = 1) -> Tensor:
    """A large one repeats that of 512², so that it has as many edges for each pixel."""
    tile, copies = discs(min(size, 512))[:, :channels].to(device), math.ceil(size / 512)
    return tile.repeat(1, 1, copies, copies)[..., :size, :size].contiguous()


def error(found: Tensor, expected: Tensor, tolerance: float) -> float:
    share = float((found.cpu() - expected.cpu()).norm() / expected.norm())
    if not share <= tolerance:
        raise AssertionError(f"the relative error is {share:.1e}, not below {tolerance}")
    return share


def check_energy(name: str, size: int, device: str) -> str:
    energy, prepared, count = ENERGIES[name]

    def solved(f: Tensor, fuses: bool) -> list[Tensor]:
        solver = PrimalDualSolver(count, None, compile=fuses)
        answer = solver(energy(f), f)
        with torch.enable_grad():
            x = solver(energy(f.requires_grad_()), f)
            return [answer, *torch.autograd.grad(x.square().sum(), f)]

    f = prepared(noisy(scene(size, "cpu"), 0.1))
    pairs = zip(solved(f.to(device, copy=True), True), solved(f.double(), False), strict=True)
    return "answer off by {:.0e}, gradient by {:.0e}".format(
        *(error(*pair, ENERGY_TOLERANCE) for pair in pairs)
    )


def check_model(name: str, size: int, device: str) -> str:
    found, expected = (WORKLOADS[name](scene(size, where))() for where in (device, "cpu"))
    return f"off by {error(found, expected, TOLERANCE):.0e}"


def seconds(call: Callable[[], object], device: str) -> float:
    """The median of up to 20 calls or a second's worth, after one that warms up."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= 20 and sum(times[1:]) < 1):
        start = time.perf_counter()
        call()
        if device != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
        if device == "cpu" and len(times) > 1:
            break
    return statistics.median(times[1:])


def in_graph(call: Callable[[], Tensor], device: str) -> Callable[[], Tensor]:
    """Capture a call in a CUDA graph. Other devices have none, and get the call itself."""
    if torch.device(device).type != "cuda":
        return call
    call()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        result = call()
    return lambda: graph.replay() or result


def bandwidth(size: int, device: str) -> float:
    """Bytes read and written per second, by a copy that is as large as ROF's state."""
    source = torch.rand(8 * size * size, device=device)
    target = torch.empty_like(source)
    copies = in_graph(lambda: [target.copy_(source) for _ in range(10)][-1], device)
    return 20 * source.nbytes / seconds(copies, device)


def time_bandwidth(size: int, device: str) -> str:
    return f"{bandwidth(size, device) / 1e9:,.0f} GB/s"


def pdhg_step(x: Tensor, px: Tensor, py: Tensor, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ROF by hand. The last column of `px` and the last row of `py` stay zero."""
    divergence = px - F.pad(px, (1, -1)) + py - F.pad(py, (0, 0, 1, -1))
    new = (x + STEPS.tau * (divergence + f)) / (1 + STEPS.tau)
    ahead = 2 * new - x
    px = px + STEPS.sigma * F.pad(ahead[..., 1:] - ahead[..., :-1], (0, 1))
    py = py + STEPS.sigma * F.pad(ahead[..., 1:, :] - ahead[..., :-1, :], (0, 0, 0, 1))
    shrink = ((px * px + py * py).sqrt() / WEIGHT).clamp(min=1)
    return new, px / shrink, py / shrink


def per_iteration(run: Callable[[int], object], device: str) -> float:
    """The difference of two counts leaves the set-up out."""
    short, long = (seconds(partial(run, count), device) for count in (10, 210))
    return (long - short) / 200


def time_iteration(size: int, device: str) -> str:
    f = noisy(scene(size, device), 0.1)
    taken = per_iteration(lambda count: PrimalDualSolver(count, None, STEPS)(rof(f), f), device)
    rate = ROF_BYTES_PER_PIXEL * size**2 / taken
    share = rate / bandwidth(size, device)
    return f"{1e6 * taken:,.1f} µs; {rate / 1e9:,.0f} GB/s, which is {share:.0%} of a copy's"


def time_compiled(size: int, device: str) -> str:
    f, step = noisy(scene(size, device), 0.1), torch.compile(pdhg_step, dynamic=False)

    def run(count: int) -> Tensor:
        point = f.clone(), torch.zeros_like(f), torch.zeros_like(f)
        for _ in range(count):
            point = step(*point, f)
        return point[0]

    error(run(200), PrimalDualSolver(200, None, STEPS)(rof(f), f), TOLERANCE)
    return f"{1e6 * per_iteration(run, device):,.1f} µs"


def time_rof(size: int, device: str) -> str:
    f = noisy(scene(size, device), 0.1)
    solve = partial(PrimalDualSolver(), rof(f), f)
    return f"{1e3 * seconds(solve, device):,.2f} ms"


def time_capture(size: int, device: str) -> str:
    f = noisy(scene(size, device), 0.1)
    solve = partial(PrimalDualSolver(50, None), rof(f), f)
    replay = in_graph(solve, device)
    f.copy_(f.flip(-1))
    error(replay(), solve(), ENERGY_TOLERANCE)
    plain, replayed = (1e3 * seconds(call, device) for call in (solve, replay))
    return f"{plain:,.2f} ms; {replayed:,.2f} ms in a user's CUDA graph"


def time_deconvolution(size: int, device: str) -> str:
    """ADMM is told the best of its penalties, and the count at which it is within 0.05 dB."""
    weight, sharp = 1e-3, scene(size + 18, device)
    path = torch.eye(19, device=device).index_fill(0, torch.tensor([4], device=device), 0.5)
    kernel, truth = path / path.sum(), sharp[..., 9:-9, 9:-9]
    f = noisy(op.Blur(kernel, "valid")(sharp), 0.01)
    ours = partial(Deconvolve(weight).to(device), f, kernel)
    allowed = F.mse_loss(ours(), truth) * 10**0.005
    theirs, gets_there = admm.tuned(f, kernel, weight, lambda x: F.mse_loss(x, truth) <= allowed)
    own, other = seconds(ours, device), seconds(in_graph(theirs, device), device)
    more = ">" * (not gets_there)
    return f"{1e3 * own:,.2f} ms; ADMM {more}{1e3 * other:,.2f} ms; gain {more}{other / own:.2f}"


def time_model(name: str, size: int, device: str) -> str:
    call, is_cuda = WORKLOADS[name](scene(size, device)), torch.device(device).type == "cuda"
    if is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    taken = f"{1e3 * seconds(call, device):,.1f} ms"
    return f"{taken}; {torch.cuda.max_memory_allocated(device) / 1e6:,.0f} MB" if is_cuda else taken


CHECKS = {f"check: {name}": partial(check_energy, name) for name in ENERGIES}
CHECKS |= {f"check: {name}": partial(check_model, name) for name in MODELS}
YARDSTICKS = {
    "bandwidth of a copy": time_bandwidth,
    "ROF, one iteration": time_iteration,
    "Deconvolve with a weight, beside ADMM in a CUDA graph": time_deconvolution,
    "ROF, to the default tol": time_rof,
    "ROF, 50 iterations": time_capture,
    "ROF by hand under torch.compile, one iteration": time_compiled,
}
TIMED_MODELS = {name: partial(time_model, name) for name in MODELS}


def contents(device: str, sizes: list[int]) -> tuple[str, list[tuple[str, int]]]:
    """Return a heading, and the rows in the order in which they matter."""
    known = {k: v for k, v in available_devices().items() if device in (k.type, str(k))}
    if not known:
        raise RuntimeError("torch finds no such device; try --device cpu")
    triton = f", Triton {metadata.version('triton')}" if device.startswith("cuda") else ""
    rows = [(name, min(64, *sizes)) for name in CHECKS]
    rows += [(name, size) for name in YARDSTICKS for size in sizes]
    rows += [(name, size) for size in sizes for name in TIMED_MODELS]
    return f"{next(iter(known.values()))}; torch {torch.__version__}{triton}; grey, float32\n", rows


@torch.no_grad()
def row(name: str, size: int, device: str) -> str:
    if torch.device(device).index is not None:
        torch.accelerator.set_device_index(device)
    with warnings.catch_warnings():
        # What a model says of made-up pictures is no fault. A kernel that is given up is one.
        warnings.simplefilter("ignore", UserWarning)
        warnings.filterwarnings("error", ".*goes on with plain torch calls")
        return (CHECKS | YARDSTICKS | TIMED_MODELS)[name](size, device)
