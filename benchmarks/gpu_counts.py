"""What a GPU would do, counted on a pretended one: launches, bytes, waits and memory."""

import gc
from collections import Counter, defaultdict
from contextlib import ExitStack
from functools import partial
from unittest import mock

import skimage.data
import torch
from pretend import pretended

from torchpd import PrimalDualSolver, Variable
from torchpd.models import BlindDeconvolve, OpticalFlow
from torchpd.operators import Blur, Gradient
from torchpd.solvers.driver.driver import Driver
from torchpd.solvers.driver.run import Run
from torchpd.terms import L1, TGV, TV, Linear, Nuclear, Simplex, SquaredL2
from torchpd.testing.workloads import WORKLOADS

u = Variable("u")
# name: (channels, energy)
PROBLEMS = {
    "ROF": (1, lambda f: SquaredL2(u - f) + TV(u, 0.1)),
    "TV-L1": (1, lambda f: L1(u - f) + TV(u, 0.7)),
    "TGV": (1, lambda f: SquaredL2(u - f) + TGV(u, 0.1)),
    "nuclear TV, colour": (3, lambda f: SquaredL2(u - f) + Nuclear(Gradient() @ u, 0.1)),
    "three labels": (3, lambda f: Linear(u, f) + Simplex(u) + TV(u, 0.1)),
    "deconvolution, 9×9": (
        1,
        lambda f: SquaredL2(Blur(f.new_ones(9, 9) / 81) @ u - f) + TV(u, 0.02),
    ),
}
# The parts of a check.
CHECK = (Run, "begin_check"), (Driver, "_check"), (Run, "end_check")


def counted(energy, f: torch.Tensor) -> tuple[Counter, list[Counter], Counter]:
    """Of one iteration, of each check, and of the whole solve, once its kernels are recorded."""
    with pretended("cuda") as device:
        f, spent = f.to("cuda"), defaultdict(list)

        def counting(owner: type, name: str):
            def method(run, count, *others):
                before = device.counts.copy()
                result = original(run, count, *others)
                spent[name].append((count, device.counts - before))
                return result

            original = getattr(owner, name)
            return mock.patch.object(owner, name, method)

        PrimalDualSolver()(energy(f), f)
        device.counts.clear()
        with ExitStack() as stack:
            for owner, name in ((Run, "advance"), *CHECK):
                stack.enter_context(counting(owner, name))
            PrimalDualSolver()(energy(f), f)
    count, first = spent["advance"][0]
    iteration = Counter({key: n / count for key, n in first.items()})
    checks = zip(*(spent[name] for _, name in CHECK), strict=True)
    return iteration, [sum((part for _, part in c), Counter()) for c in checks], device.counts


def peaks(energy, f: torch.Tensor) -> list[float]:
    """The memory of a process's first solve and of its second, in images."""
    with pretended("cuda", is_first_call=True) as device, torch.no_grad():
        f, found = f.to("cuda"), []
        for _ in range(2):
            gc.collect()
            device.peak = before = device.held
            PrimalDualSolver()(energy(f), f)
            found.append((device.peak - before) / f.nbytes)
    return found


def whole_calls(size: int) -> dict[str, Counter]:
    """Of the models at their defaults, in grey, once their kernels are recorded."""

    def flow(sharp: torch.Tensor):
        return partial(OpticalFlow(), sharp, sharp.roll(2, -1))

    def blind(sharp: torch.Tensor):
        return partial(BlindDeconvolve(regularizer="tv"), Blur(torch.eye(15).to(sharp) / 15)(sharp))

    names, found = ("Denoise", "Deconvolve", "SuperResolve", "burst of four"), {}
    for name, workload in (
        {name: WORKLOADS[name] for name in names} | {"OpticalFlow": flow, "BlindDeconvolve": blind}
    ).items():
        with pretended("cuda") as device, torch.no_grad():
            call = workload(photograph(size)[:, :1].cuda())
            for _ in range(2):
                device.counts.clear()
                call()
            found[name] = device.counts
    return found


def photograph(size: int) -> torch.Tensor:
    return torch.tensor(skimage.data.astronaut()[:size, -size:]).permute(2, 0, 1)[None] / 255


if __name__ == "__main__":
    # Not above: the tests import this file, and the examples have a `common` too.
    from common import table

    torch.manual_seed(0)
    photo = photograph(512)[..., :256, 128:384]
    rows = []
    for name, (channels, energy) in PROBLEMS.items():
        f = photo[:, :channels] + 0.1 * torch.randn(1, channels, 256, 256)
        iteration, checks, whole = counted(energy, f)
        fullest = max(checks, key=lambda check: check["launches"])
        cells = [
            (f"{c['launches']:.0f}", f"{c['bytes'] / 1e6:.1f}", f"{c['waits']:.0f}")
            for c in (iteration, fullest)
        ]
        share = sum(check["launches"] for check in checks) / whole["launches"]
        memory = (f"{peak:.0f}" for peak in peaks(energy, f))
        rows.append([name, *cells[0], *cells[1], f"{share:.0%}", *memory])
    kinds = ("launches", "MB", "waits")
    header = [f"{what}: {kind}" for what in ("iteration", "check") for kind in kinds]
    table(["256²", *header, "checks' share of the launches", "first peak", "later peak"], rows)
    rows = [[name, f"{c['launches']:,}", c["waits"]] for name, c in whole_calls(512).items()]
    table(["a whole call, 512²", "launches", "waits"], rows)
