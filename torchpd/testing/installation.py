"""Solves energies and runs models on every device, and prints a report. Any fault exits with 1."""

from __future__ import annotations

import argparse
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import metadata

import torch
from torch import Tensor

from torchpd import PrimalDualSolver, Status, Variable, __version__
from torchpd.fusion import devices
from torchpd.operators import Blur, Gradient
from torchpd.terms import L1, TV, NonNegative, Nuclear, SquaredL2
from torchpd.terms.base import Objective
from torchpd.testing import workloads

Energy = Callable[[Tensor], Objective]
#: It gives its figures, and a fault if there is one.
Trial = Callable[[torch.device], tuple[list[str], str | None]]

_LIBRARIES = ("torch", "numpy", "llvmlite", "triton")
_COLUMNS = ("energy", "plain", "fused", "gradient", "first s", "fused ms", "plain ms")
_ITERATIONS, _TOLERANCE = 5, 1e-3

u = Variable("u")
ENERGIES: dict[str, Energy] = {
    "ROF": lambda f: SquaredL2(u - f) + TV(u, 0.1),
    "deconvolution": lambda f: (
        L1(Blur(f.new_ones(5, 5) / 25) @ u - f) + TV(u, 0.05) + NonNegative(u)
    ),
    "nuclear TV": lambda f: SquaredL2(u - f) + Nuclear(Gradient() @ u, 0.1),
}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m torchpd.testing", description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="of the timed images; default: 512")
    parser.add_argument("--device", help="such as cpu, cuda or cuda:1; default: all that there are")
    arguments, present = parser.parse_args(argv), available_devices()
    if (size := arguments.size) < workloads.CHECKED_SIZE:
        parser.error(f"--size must be at least {workloads.CHECKED_SIZE}")
    if arguments.device:
        names = ", ".join(map(str, present))
        present = {k: v for k, v in present.items() if arguments.device in (k.type, str(k))}
        if not present:
            parser.error(f"there is no device {arguments.device!r}, only {names}")
    print(f"torchpd {__version__}, Python {platform.python_version()}, {platform.platform()}\n")
    print(", ".join(f"{name} {_version(name)}" for name in _LIBRARIES), end="\n\n")
    for device, name in present.items():
        print(f"- {device}: {name}; {devices.missing(device) or 'fused'}")
    print("\nErrors are relative to plain float64 on the CPU.\n")
    energies = {name: partial(_compared, energy) for name, energy in ENERGIES.items()}
    faults = _table(_COLUMNS, energies | {"ROF to tol": _converged}, present)
    print(f"\nErrors are relative to the CPU, on a small image. Times are at {size}x{size}.\n")
    models = {name: partial(workloads.measured, name, size) for name in workloads.WORKLOADS}
    faults += _table(workloads.COLUMNS, models, present)
    print("", *faults or ["All checks passed."], sep="\n")
    return int(bool(faults))


def available_devices() -> dict[torch.device, str]:
    """Return each device with a description."""
    kind = torch.backends.cpu.get_cpu_capability()
    found = {
        torch.device("cpu"): f"{platform.machine()}, {kind}, {torch.get_num_threads()} threads"
    }
    for index in range(torch.cuda.device_count()):
        major, minor = torch.cuda.get_device_capability(index)
        name = torch.cuda.get_device_name(index)
        found[torch.device("cuda", index)] = f"{name}, sm_{major}{minor}, CUDA {torch.version.cuda}"
    if torch.backends.mps.is_available():
        found[torch.device("mps")] = "Apple's GPU"
    return found


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "missing"


def _table(
    columns: tuple[str, ...], trials: Mapping[str, Trial], present: Iterable[torch.device]
) -> list[str]:
    """It gives the faults."""
    _row("device", *columns, "")
    _row(*["---"] * (len(columns) + 2))
    faults = []
    for device in present:
        for name, trial in trials.items():
            figures, fault = _tried(trial, device)
            figures = figures or [""] * (len(columns) - 1)
            _row(str(device), name, *figures, "FAILED" if fault else "ok")
            faults += [f"- {device}, {name}: {fault}"] * bool(fault)
    return faults


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _tried(trial: Trial, device: torch.device) -> tuple[list[str], str | None]:
    """Whatever goes wrong belongs in the report. So does a kernel that had to be given up."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*goes on with plain torch calls")
            return trial(device)
    except Exception as error:
        return [], f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"


def _image() -> Tensor:
    noise = torch.rand(2, 3, 40, 48, generator=torch.Generator().manual_seed(0))
    return (torch.arange(48) // 12 / 4 + 0.3 * noise).float()


def _compared(energy: Energy, device: torch.device) -> tuple[list[str], str | None]:
    fused, plain = (PrimalDualSolver(_ITERATIONS, None, compile=c) for c in ("auto", False))

    def with_gradient(solver: PrimalDualSolver, f: Tensor) -> tuple[Tensor, Tensor]:
        x = solver(energy(f.requires_grad_()), f)
        return x.detach(), torch.autograd.grad(x.square().sum(), f)[0]

    def timed(solver: PrimalDualSolver) -> tuple[Tensor, float]:
        start = time.perf_counter()
        return solver(energy(f), f).cpu(), time.perf_counter() - start

    f, (answer, gradient) = _image().to(device), with_gradient(plain, _image().double())
    first, _ = timed(fused)[1], timed(plain)
    (by_kernels, fused_time), (by_torch, plain_time) = timed(fused), timed(plain)
    errors = [_error(by_torch, answer), _error(by_kernels, answer)]
    errors.append(_error(with_gradient(fused, f.clone())[1], gradient))
    times = [f"{first:.2f}", f"{1e3 * fused_time:.1f}", f"{1e3 * plain_time:.1f}"]
    is_right = all(error <= _TOLERANCE for error in errors)
    fault = None if is_right else f"an error is above {_TOLERANCE}"
    return [*(f"{error:.1e}" for error in errors), *times], fault


def _converged(device: torch.device) -> tuple[list[str], str | None]:
    """Checks, adaptive steps and the stop have kernels of their own."""
    rof, f, start = ENERGIES["ROF"], _image().to(device), time.perf_counter()
    found = PrimalDualSolver().solve(rof(f), f)
    value, seconds = found.energy.cpu(), time.perf_counter() - start
    exact = _image().double()
    best = PrimalDualSolver(tol=1e-5, compile=False).solve(rof(exact), exact).energy
    error, statuses = _error(value, best), found.status
    is_right = error <= _TOLERANCE and set(statuses) == {Status.CONVERGED}
    fault = None if is_right else f"it ended as {[status.name for status in statuses]}"
    return ["", f"{error:.1e}", "", f"{seconds:.2f}", "", ""], fault


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).norm() / expected.norm())
