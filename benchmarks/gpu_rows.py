"""The rows of gpu.py. Each takes a size and a device, and gives its result as text."""

import math
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from unittest import mock

import admm
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd import FixedSteps, PrimalDualSolver, Variable, graphs
from torchpd import operators as op
from torchpd.fusion import Engine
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
# After so many calls, a CUDA graph is replayed.
WARM = 5
STREAM = 400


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


def once(call: Callable[[], object], device: str) -> float:
    start = time.perf_counter()
    call()
    if device != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def seconds(call: Callable[[], object], device: str) -> float:
    """The median of up to 20 calls, or of half a second's worth, once it is warm."""
    for _ in range(1 if device == "cpu" or os.environ.get("TORCHPD_GRAPHS") == "0" else WARM):
        once(call, device)
    times = [once(call, device)]
    while device != "cpu" and len(times) < 20 and (len(times) < 3 or sum(times) < 0.5):
        times.append(once(call, device))
    return statistics.median(times)


@contextmanager
def without_graphs() -> Iterator[None]:
    graphs.release()
    with mock.patch.dict(os.environ, TORCHPD_GRAPHS="0"):
        yield
    graphs.release()


def both_ways(call: Callable[[], object], device: str) -> str:
    """The time of a plain call, as the first few are, and that of later ones."""
    with without_graphs():
        plain = seconds(call, device)
    return f"{1e3 * plain:,.2f} ms, later {1e3 * seconds(call, device):,.2f} ms"


def in_graph(call: Callable[[], Tensor], device: str) -> Callable[[], Tensor]:
    """Capture a call in a CUDA graph. Other devices have none, and get the call itself."""
    if torch.device(device).type != "cuda":
        return call
    call()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        result = call()
    return lambda: graph.replay() or result


def bandwidth(size: int, device: str) -> float:
    """Bytes read and written per second, by a negated copy that is as large as ROF's state."""
    source = torch.rand(8 * size * size, device=device)
    target = torch.empty_like(source)
    copies = in_graph(lambda: [torch.neg(source, out=target) for _ in range(10)][-1], device)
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


@without_graphs()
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
    return both_ways(solve, device)


def time_capture(size: int, device: str) -> str:
    f = noisy(scene(size, device), 0.1)
    solve = partial(PrimalDualSolver(50, None), rof(f), f)
    replay = in_graph(solve, device)
    f.copy_(f.flip(-1))
    error(replay(), solve(), ENERGY_TOLERANCE)
    return f"{both_ways(solve, device)}; {1e3 * seconds(replay, device):,.2f} ms in a user's graph"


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


def time_stream(size: int, device: str) -> str:
    """Each has its own scene, noise and kernel, so their calls part ways. All captures count."""
    count, model, calls = 2 if device == "cpu" else STREAM, Deconvolve(), []
    generator = torch.Generator(device).manual_seed(0)
    scenes = [F.interpolate(discs(256, k)[:, :1].to(device), size) for k in range(min(count, 20))]
    for k in range(count):
        kernel = torch.rand(9, 9, generator=generator, device=device) ** 8
        f = op.Blur(kernel := kernel / kernel.sum())(scenes[k % len(scenes)])
        noise = torch.randn(f.shape, generator=generator, device=device)
        calls.append(partial(model, f + 0.003 * 10 ** (k * 0.618 % 1) * noise, kernel))
    with without_graphs():
        plain = statistics.median(once(call, device) for call in calls[:15])
    times = [once(call, device) for call in calls]
    first, second = (1e3 * statistics.mean(x) for x in (times[: count // 2], times[count // 2 :]))
    return f"plain {1e3 * plain:,.1f} ms; the first {count // 2} {first:,.1f}, then {second:,.1f}"


def time_blurs(size: int, device: str) -> str:
    """Microseconds for one convolution, as an iteration takes it."""

    def taken(taps: int, method: str) -> float:
        x = torch.rand(1, 1, size + taps - 1, size + taps - 1, device=device)
        plan = op.Blur(x[0, 0, :taps, :taps].clone(), "valid", method=method).plan(x)
        blur = partial(Engine(plan, x).call, blurred, {"x": x})
        return 1e5 * seconds(in_graph(lambda: [blur() for _ in range(10)][-1], device), device)

    def blurred(plan, given: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"y": plan.forward(given["x"])}

    times = (f"{n}×{n} {taken(n, 'auto'):,.0f} µs" for n in (7, 13, 21))
    return f"{', '.join(times)}; by FFT {taken(21, 'fft'):,.0f} µs"


def time_model(name: str, size: int, device: str) -> str:
    """The memory is the peak of a plain call, beyond its input."""
    call, memory = WORKLOADS[name](scene(size, device)), ""
    if torch.device(device).type == "cuda":
        with without_graphs():
            call()
            torch.cuda.reset_peak_memory_stats(device)
            before = torch.cuda.memory_allocated(device)
            call()
        memory = f"; {(torch.cuda.max_memory_allocated(device) - before) / 1e6:,.0f} MB"
    return both_ways(call, device) + memory


CHECKS = {f"check: {name}": partial(check_energy, name) for name in ENERGIES}
CHECKS |= {f"check: {name}": partial(check_model, name) for name in MODELS}
YARDSTICKS = {
    "bandwidth of a copy": time_bandwidth,
    "ROF, one iteration": time_iteration,
    "Deconvolve with a weight, beside ADMM in a CUDA graph": time_deconvolution,
    "ROF, to the default tol": time_rof,
    "ROF, 50 iterations": time_capture,
    "a blur by taps and by FFT": time_blurs,
    "ROF by hand under torch.compile, one iteration": time_compiled,
}
STREAMS = {"Deconvolve, a stream of unlike images": time_stream}
TIMED_MODELS = {name: partial(time_model, name) for name in MODELS}


def contents(device: str, sizes: list[int]) -> tuple[str, list[tuple[str, int]]]:
    """Return a heading, and the rows in the order in which they matter."""
    known = {k: v for k, v in available_devices().items() if device in (k.type, str(k))}
    if not known:
        raise RuntimeError("torch finds no such device; try --device cpu")
    triton = f", Triton {metadata.version('triton')}" if device.startswith("cuda") else ""
    rows = [(name, min(64, *sizes)) for name in CHECKS]
    rows += [(name, size) for name in YARDSTICKS for size in sizes]
    rows += [(name, min(512, *sizes)) for name in STREAMS]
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
        graphs.release()
        return (CHECKS | YARDSTICKS | STREAMS | TIMED_MODELS)[name](size, device)
