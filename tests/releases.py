"""What users stored with each release, and the programs that stored it.

At each release, `python tests/releases.py <its commit>` writes its files into `stored/`. They are
never written again.
"""

import gzip
import io
import sys
import warnings
from functools import cache, partial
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


def solves(release):
    """By name: a solver, an energy and a start. Together they pass through every phase."""
    f, y = scrambled(1, 1, 8, 8), scrambled(1, 12)
    mixed = scrambled(3, 1, 10, 10) / 4 + torch.tensor([0, 0, 1.5e3]).view(3, 1, 1, 1)
    rof = SquaredL2(u - mixed) + TV(u, torch.tensor([0.05, 2.0, 0.1]))
    columns = Matrix(scrambled(12, 5) * torch.logspace(-2, 2, 5))
    blur, zeros = Blur(torch.ones(3, 3) / 9, "valid"), torch.zeros(1, 5)
    blurred = L1(blur @ u - f[..., 1:-1, 1:-1]) + TV(u, 0.003)
    found = {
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
    if release == "67ae3d6":
        wide = Blur(scrambled(6, 6).abs() / 23, "valid") @ u - f[..., :3, :3]
        found["conjugate"] = PrimalDualSolver(), SquaredL2(columns @ u - y), zeros
        found["circulant"] = PrimalDualSolver(), SquaredL2(wide) + TV(u, 0.01), f
    return found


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
    return found | (_every_model(f, kernel) if release == "67ae3d6" else {})


def _every_model(f, kernel):
    """Each has a given weight and `LearnedSteps`, or is a network of its own."""
    pair, known = [f, f.roll(1, -1)], scrambled(12, 12) > -0.5
    table = {
        "Denoise": (partial(models.Denoise, 0.1), [f]),
        "Denoise poisson tgv": (partial(models.Denoise, 0.1, "poisson", "tgv"), [f + 1]),
        "Deconvolve": (partial(models.Deconvolve, 0.01, background=f / 9), [f, torch.eye(7) / 7]),
        "BlindDeconvolve": (partial(models.BlindDeconvolve, 0.01), [f, kernel]),
        "Inpaint": (partial(models.Inpaint, 0.5, "tgv"), [f, known]),
        "SuperResolve": (partial(models.SuperResolve, 2, 0.05, blur=0.5), [f]),
        "MultiFrameSuperResolve": (
            partial(models.MultiFrameSuperResolve, 2, weight=0.05),
            [torch.stack([f, f], 1), torch.zeros(1, 2, 2, 12, 12)],
        ),
        "OpticalFlow": (partial(models.OpticalFlow, 0.02), pair),
        "Segment": (partial(models.Segment, 0.1), [torch.cat([f, 1 - f], 1)]),
        "Stereo": (partial(models.Stereo, 3, 0.1), pair),
    }
    found = {
        name: (build(solver=PrimalDualSolver(6, None, LearnedSteps(6)), learnable=True), inputs)
        for name, (build, inputs) in table.items()
    }
    bank, steps = models.FilterBank(4, 3), LearnedSteps(6, terms=2)
    return found | {
        "LearnedPrior": (models.Inpaint(regularizer="learned", learnable=True), [f, known]),
        "FilterBank": (_Layer(bank, ForwardBackwardSolver(6, None, steps=steps)), [f]),
        "TVLayer": (models.TVLayer(1), [f]),
        "LearnedPrimalDual": (models.LearnedPrimalDual(Blur(kernel), 1, 2, 2, 4), [f]),
    }


class _Layer(torch.nn.Module):
    def __init__(self, regularizer, solver):
        super().__init__()
        self.regularizer, self.solver = regularizer, solver

    def forward(self, f):
        return self.solver(SquaredL2(u - f) + self.regularizer(u), f)


@cache
def stored(name):
    """Tests share the result, and leave it as it is."""
    packed = (STORED / f"{name}.pt.gz").read_bytes()
    return torch.load(io.BytesIO(gzip.decompress(packed)), weights_only=True)


def _store(name, content):
    torch.save(content, buffer := io.BytesIO())
    (STORED / f"{name}.pt.gz").write_bytes(gzip.compress(buffer.getvalue()))


def _trained(model, inputs):
    for parameter in model.parameters():
        parameter.data *= 1 + scrambled(parameter.numel() + 1)[1:].view_as(parameter) / 20
        parameter.data += 0.1 * (not parameter.any())
        if parameter.numel() > 20_000:
            # A pattern that repeats keeps the file small.
            pattern = scrambled(251)[torch.arange(parameter.numel()) % 251]
            parameter.data = parameter.data.std() * pattern.view_as(parameter)
    return {"state_dict": model.state_dict(), "answer": model(*inputs).detach()}


def _states(solver, energy, start):
    """The first and the last state with each placement of the samples, and the final one."""
    first, last = {}, {}

    def keep(solution):
        placement = (*solution.state["phase"].tolist(), *solution.state["next_phase"].tolist())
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
    _store(f"states_{release}", {name: _states(*solve) for name, solve in solves(release).items()})
