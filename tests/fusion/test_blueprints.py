"""What a new size takes over from an earlier one, against what it would have found by itself."""

import functools

import pytest
import torch
from emitters import Leaves
from test_fused_energies import random_energy
from torch.testing import assert_close

from torchpd import PrimalDualSolver
from torchpd.fusion import blueprint, fused, program
from torchpd.fusion.recent import Recent
from torchpd.models import OpticalFlow

pytestmark = pytest.mark.usefixtures("emitter")


@pytest.fixture
def reuses(monkeypatch):
    """For each graph, whether it was spared the cutting. If so, it is cut again and compared."""
    found, cuts, cut = [], [], blueprint.cut
    monkeypatch.setattr(blueprint, "cut", lambda *a: cuts.append(a) or cut(*a))
    monkeypatch.setattr(blueprint, "_variants", Recent())

    def checked(*graph):
        cuts.clear()
        taken = blueprint.blueprint(*graph)
        found.append(not cuts)
        if not cuts:
            with monkeypatch.context() as patch:
                patch.setattr(blueprint, "_variants", Recent())
                assert taken.parts == blueprint.blueprint(*graph).parts
        return taken

    monkeypatch.setattr(program, "blueprint", checked)
    return found


@pytest.mark.parametrize("seed", range(12))
def test_random_energies_and_their_derivatives(seed, reuses, monkeypatch):
    # Only the graphs matter here.
    monkeypatch.setattr("torchpd.fusion.cpu.launch.Launch.__call__", blank_results)
    ndim = 1 + seed % 3
    energy = random_energy(seed, ndim)
    for shape in ((2, 2, 9, 7, 40), (2, 2, 37, 12, 6), (2, 2, 2, 3, 2), (3, 3, 1, 34, 33)):
        f, leaves = torch.rand(*shape[:2], *shape[-ndim:]), Leaves(torch.float32)
        x = PrimalDualSolver(2, None)(leaves.build(functools.partial(energy, f=f)), f)
        torch.autograd.grad(x.sum(), leaves, allow_unused=True)
    assert any(reuses)


def blank_results(launch, *_):
    return [torch.ones(y.shape, dtype=y.dtype) for y in launch.lowered.outputs]


FUNCTIONS = {
    "a number from the size": lambda x: x.exp() / x.shape[-1],
    "a branch on the size": lambda x: x.diff(1 + x.shape[-1] % 2) * 2,
    "the first row": lambda x: x - x[..., :1, :] * 2,
    "the last row": lambda x: x * x[..., -1, :].exp()[..., None, :],
    "a fixed window": lambda x: x[..., :4, :4].exp(),
    "a sum of rows": lambda x: x / x.exp().sum(-2, keepdim=True),
    "the sign of zero": lambda x: 1 / (x * (0.0 if x.shape[-1] % 2 else -0.0)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_that_depend_on_the_size(name, reuses):
    for size in ((6, 6), (7, 9), (50, 8), (60, 41), (1, 5), (6, 6)):
        x = torch.rand(2, 2, *size)
        assert_close(fused(FUNCTIONS[name])(x), FUNCTIONS[name](x))


def test_a_pyramid_is_cut_once(reuses):
    OpticalFlow()(torch.rand(1, 40, 52), torch.rand(1, 40, 52))
    # Of the later levels, only the solver's start, step and readout are even recorded.
    levels, first = 4, reuses.index(True)
    assert reuses[first:] == [True] * 3 * (levels - 1)
