"""What users stored with each release, and the programs that stored it.

`PYTHONPATH=<checkout of a release> python tests/releases.py <its commit>` wrote the files in
`stored/`. They are never written again.
"""

import gzip
import io
import sys
import warnings
from pathlib import Path

import torch

from torchpd import ForwardBackwardSolver, LearnedSteps, PrimalDualSolver, Variable, models
from torchpd.operators import Blur, Matrix
from torchpd.terms import L1, TV, NonNegative, SquaredL2

STORED = Path(__file__).with_name("stored")
u = Variable("u")


def scrambled(*shape):
    """Numbers in [-1, 1] that no change of torch's generator can alter."""
    return (torch.arange(torch.Size(shape).numel()).double() ** 2).sin().reshape(shape).float()


def solves():
    """By name: a solver, an energy and a start. Together they pass through every phase."""
    f, y = scrambled(1, 1, 8, 8), scrambled(1, 12)
    mixed = scrambled(3, 1, 10, 10) / 4 + torch.tensor([0, 0, 1.5e3]).view(3, 1, 1, 1)
    rof = SquaredL2(u - mixed) + TV(u, torch.tensor([0.05, 2.0, 0.1]))
    columns = Matrix(scrambled(12, 5) * torch.logspace(-2, 2, 5))
    blur, zeros = Blur(torch.ones(3, 3) / 9, "valid"), torch.zeros(1, 5)
    blurred = L1(blur @ u - f[..., 1:-1, 1:-1]) + TV(u, 0.003)
    return {
        "three paths": (PrimalDualSolver(), rof, mixed),
        "fixed count": (PrimalDualSolver(100, None), rof, mixed),
        "deblurring": (PrimalDualSolver(tol=1e-6), blurred, f),
        "deblurring, far off": (PrimalDualSolver(tol=1e-6), blurred, 1e6 * f),
        "matrix": (PrimalDualSolver(), L1(columns @ u - y) + NonNegative(u), zeros),
        "complex matrix": (PrimalDualSolver(tol=1e-6), L1(columns @ u - 1j * y), 0j * zeros),
        "smooth": (ForwardBackwardSolver(), SquaredL2(u - f - 3e3) + TV(u, delta=0.1), f),
        "least squares": (ForwardBackwardSolver(), SquaredL2(columns @ u - y), zeros),
        "least squares, offset": (
            ForwardBackwardSolver(tol=1e-6),
            SquaredL2(Matrix(scrambled(12, 5) + 9) @ u - y - 900),
            zeros,
        ),
    }


def networks(release):
    """By name: a trainable model and its input."""
    f, kernel = scrambled(1, 1, 12, 12) / 8 + torch.linspace(0, 1, 12), torch.ones(3, 3) / 9
    unrolled = PrimalDualSolver(30, None, LearnedSteps(30, terms=2))
    found = {
        "learned steps": (models.Denoise(solver=unrolled, learnable=True), [f]),
        "short count": (
            models.Deconvolve(0.01, solver=PrimalDualSolver(60, None), learnable=True),
            [f, kernel],
        ),
    }
    if release != "5d81d12":
        found["regulariser"] = models.Denoise(regularizer="learned", learnable=True), [f]
    return found


def stored(name):
    packed = (STORED / f"{name}.pt.gz").read_bytes()
    return torch.load(io.BytesIO(gzip.decompress(packed)), weights_only=True)


def _store(name, content):
    torch.save(content, buffer := io.BytesIO())
    (STORED / f"{name}.pt.gz").write_bytes(gzip.compress(buffer.getvalue()))


def _trained(model, inputs):
    for parameter in model.parameters():
        parameter.data *= 1 + scrambled(parameter.numel() + 1)[1:].view_as(parameter) / 20
        parameter.data += 0.1 * (not parameter.any())
    return {"state_dict": model.state_dict(), "answer": model(*inputs).detach()}


def _states(solver, energy, start):
    """The first and the last state with each placement of the samples, and the final one."""
    first, last = {}, {}

    def keep(solution):
        relay = solution.state["relay"]
        placement = (*relay["place"].tolist(), *relay["bound_for"].tolist())
        first.setdefault(placement, solution.state)
        last[placement] = solution.state

    with warnings.catch_warnings(action="ignore"):
        whole = solver.solve(energy, start, callback=keep)
        states = [*first.values(), *last.values(), whole.state]
        # Cut off between two checks.
        cut = type(solver)(int(whole.iterations.max()) - 4, solver.tol).solve(energy, start)
        states.append(cut.state)
        print(list(first), whole.iterations, [status.name for status in whole.status])
        return [{"state": s, "answer": solver.solve(energy, start, s).x} for s in states]


if __name__ == "__main__":
    release = sys.argv[1]
    trained = {name: _trained(*network) for name, network in networks(release).items()}
    _store(f"networks_{release}", trained)
    if release != "5d81d12":
        states = {name: _states(*solve) for name, solve in solves().items()}
        _store(f"states_{release}", states)
