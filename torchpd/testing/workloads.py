"""What users run, for the report of an installation: each with its error, times and memory."""

from __future__ import annotations

import ctypes
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from torchpd import PrimalDualSolver, Variable, models
from torchpd.operators import Blur, LinearMap
from torchpd.terms import TV, SquaredL2

#: It takes a sharp colour image, and gives the call that is measured.
Workload = Callable[[Tensor], Callable[[], Tensor]]

COLUMNS = ("model", "error", "first s", "later s", "first MB", "later MB")
CHECKED_SIZE = 96
# Another device rounds its own way, and so may stop at another check.
TOLERANCE = 0.02

u = Variable("u")


def noisy(x: Tensor, sigma: float) -> Tensor:
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    return x + sigma * noise.to(x.device)


def _denoising(regularizer: str) -> Workload:
    def workload(sharp: Tensor) -> Callable[[], Tensor]:
        model, f = models.Denoise(regularizer=regularizer).to(sharp.device), noisy(sharp, 0.1)
        return lambda: model(f)

    return workload


def _deblurring(regularizer: str, is_blind: bool = False) -> Workload:
    def workload(sharp: Tensor) -> Callable[[], Tensor]:
        kernel = torch.eye(9, device=sharp.device) / 9
        kind = models.BlindDeconvolve if is_blind else models.Deconvolve
        model = kind(regularizer=regularizer).to(sharp.device)
        f = noisy(Blur(kernel)(sharp), 0.005)
        return lambda: model(f) if is_blind else model(f, kernel)

    return workload


def _enlarging(regularizer: str | None) -> Workload:
    def workload(sharp: Tensor) -> Callable[[], Tensor]:
        model = models.SuperResolve(2, regularizer=regularizer).to(sharp.device)
        f = nn.functional.avg_pool2d(sharp, 2)
        return lambda: model(f)

    return workload


def _burst(sharp: Tensor) -> Callable[[], Tensor]:
    """Four frames, each with its own phase of the pixel grid."""
    shifted = [sharp.roll(shift, (2, 3)) for shift in ((0, 1), (1, 0), (0, 0), (1, 1))]
    frames = torch.stack([nn.functional.avg_pool2d(x, 2) for x in shifted], 1)
    model = models.MultiFrameSuperResolve(2).to(sharp.device)
    return lambda: model(frames)


def _widefield(sharp: Tensor) -> Callable[[], Tensor]:
    """A stack of twelve slices, each a sixteenth of the image."""
    psf = models.microscope_psf((7, 9, 9), (0.3, 0.1, 0.1), 1.2, 0.52).to(sharp)
    stack = sharp[:, None, :, ::4, ::4].repeat_interleave(4, 2)
    f = noisy(200 * Blur(psf, ndim=3)(stack), 5).relu().round()
    model = models.Deconvolve(ndim=3, fidelity="poisson").to(sharp.device)
    return lambda: model(f, psf)


def _training(layer: Callable[[Tensor], Tensor], sharp: Tensor) -> Callable[[], Tensor]:
    """Forward and backward. It gives the gradient of the input."""
    f = noisy(sharp, 0.1).requires_grad_()

    @torch.enable_grad()
    def step() -> Tensor:
        f.grad = None
        (layer(f) - sharp).square().sum().backward()
        assert f.grad is not None
        return f.grad

    return step


def _bank(sharp: Tensor) -> Callable[[], Tensor]:
    bank, solver = models.FilterBank(24, 5).to(sharp.device), PrimalDualSolver(10, None)
    return _training(lambda f: solver(SquaredL2(u - f) + bank(u), f), sharp[:, :1])


def _kornia(sharp: Tensor) -> Callable[[], Tensor]:
    from kornia.filters import gaussian_blur2d

    blur = LinearMap(lambda x: gaussian_blur2d(x, (7, 7), (1.5, 1.5)))
    # Only a CPU would recognise the blur, and give it other steps.
    solver = PrimalDualSolver(10, None, "diagonal")
    return _training(lambda f: solver(SquaredL2(blur @ u - f) + TV(u, 0.02), f), sharp[:, :1])


WORKLOADS: dict[str, Workload] = {
    "Denoise": _denoising("tv"),
    "Denoise, learned": _denoising("learned"),
    "Deconvolve": _deblurring("tv"),
    "Deconvolve, learned": _deblurring("learned"),
    "BlindDeconvolve": _deblurring("tv", is_blind=True),
    "SuperResolve": _enlarging(None),
    "SuperResolve, learned": _enlarging("learned"),
    "burst of four": _burst,
    "widefield stack": _widefield,
    "TVLayer, training": lambda sharp: _training(
        models.TVLayer(sharp.shape[1]).to(sharp.device), sharp
    ),
    "FilterBank, training": _bank,
    "kornia blur, training": _kornia,
}


@torch.no_grad()
def measured(name: str, size: int, device: torch.device) -> tuple[list[str], str | None]:
    """The figures under `COLUMNS`, and a fault if there is one."""
    workload, small = WORKLOADS[name], discs(CHECKED_SIZE)
    with warnings.catch_warnings():
        # What a model says of these made-up pictures is no fault of the installation.
        warnings.simplefilter("ignore", UserWarning)
        call = workload(discs(size).to(device))
        seconds, peaks = zip(_cost(call, device), _cost(call, device), strict=True)
        found = workload(small.to(device))().cpu()
        expected = found if device.type == "cpu" else workload(small)()
    error = float((found - expected).norm() / expected.norm())
    fault = None if error <= TOLERANCE else f"its error is not below {TOLERANCE}"
    figures = [f"{x:.3f}" for x in seconds] + ["" if x is None else f"{x / 1e6:.0f}" for x in peaks]
    return ["" if device.type == "cpu" else f"{error:.1e}", *figures], fault


def discs(size: int, seed: int = 0) -> Tensor:
    """Draw a colour image of discs that overlap, with edges of all directions and contrasts."""
    generator, at = torch.Generator().manual_seed(seed), torch.arange(size)
    image = torch.full((1, 3, size, size), 0.5)
    for y, x, radius, *colour in torch.rand(60, 6, generator=generator).tolist():
        is_inside = (at[:, None] - y * size) ** 2 + (at - x * size) ** 2 < (radius * size / 6) ** 2
        image = torch.where(is_inside, 0.1 + 0.8 * torch.tensor(colour).view(3, 1, 1), image)
    return image


def _cost(call: Callable[[], Tensor], device: torch.device) -> tuple[float, int | None]:
    """Seconds, and the bytes by which the memory in use grew at most, if the system tells."""
    peak, start = _watch_memory(device), time.perf_counter()
    # Reading a value waits for the device.
    call().sum().item()
    return time.perf_counter() - start, peak()


def _watch_memory(device: torch.device) -> Callable[[], int | None]:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return lambda: torch.cuda.max_memory_allocated(device) - before
    if device.type != "cpu":
        return lambda: None
    try:
        # glibc hands back what is free, and Linux counts the peak of the resident set anew.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (AttributeError, OSError, TypeError):
        return lambda: None
    before = _resident("VmRSS")
    return lambda: _resident("VmHWM") - before


def _resident(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0])
