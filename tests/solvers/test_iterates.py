"""The iteration, opened: its iterates, steps from tensors, and a denoiser for each round."""

import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
from cases import u
from reference import rand
from torch import nn
from torch.testing import assert_close

from torchpd import (
    FixedSteps,
    ForwardBackwardSolver,
    HalfQuadraticSolver,
    LearnedSteps,
    PrimalDualSolver,
    models,
)
from torchpd.operators import Blur, Gradient
from torchpd.terms import L1, TV, Box, Prior, Smooth, SquaredL2

WIDE = Blur(torch.rand(3, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 13)
# name: (solver for a count, energy of the data)
SOLVES = {
    "adaptive": (PrimalDualSolver, lambda f: SquaredL2(u - f) + TV(u, 0.1) + Box(u, 0.2, 0.8)),
    "preconditioned": (PrimalDualSolver, lambda f: SquaredL2(WIDE @ u - f) + TV(u, 0.01)),
    "squares": (PrimalDualSolver, lambda f: SquaredL2(u - f) + SquaredL2(Gradient() @ u, 9)),
    "backtracking": (PrimalDualSolver, lambda f: Smooth(u, lambda z: (z**3 - f) ** 2) + TV(u, 0.1)),
    "FISTA": (ForwardBackwardSolver, lambda f: SquaredL2(WIDE @ u - f) + L1(u, 0.1)),
}


@pytest.mark.parametrize("name", SOLVES)
def test_each_iterate_is_the_answer_of_that_count_with_its_gradient(name):
    (kind, energy), f = SOLVES[name], rand(2, 1, 6, 10).requires_grad_()
    found = list(kind(8, None).iterates(energy(f), f))
    with torch.no_grad():
        assert_close(list(kind(8, None).iterates(energy(f), f)), found)
    assert len(found) == 8
    for count in (1, 5, 6, 7, 8):
        pair = found[count - 1], kind(count, None, compile=False)(energy(f), f)
        assert_close(*pair)
        assert_close(*(torch.autograd.grad(x.sin().sum(), f, retain_graph=True) for x in pair))


def test_iterates_with_a_tol_end_each_sample_at_its_answer():
    f = torch.rand(3, 1, 12, 12)
    energy, solver = SquaredL2(u - f) + TV(u, torch.tensor([0.01, 0.1, 3])), PrimalDualSolver()
    found, solution = list(solver.iterates(energy, {"u": f})), solver.solve(energy, f)
    assert len(found) >= solution.iterations.max() > solution.iterations.min()
    assert_close(found[-1]["u"], solution.x)
    assert_close(found[int(solution.iterations[0]) + 1]["u"][0], solution.x[0])


def test_iterates_come_when_asked_for_and_leave_the_callers_modes_alone():
    calls, f = [], torch.rand(1, 1, 4, 4)
    prior = Prior(u, lambda z: calls.append(1) or z / 2)
    iterates = PrimalDualSolver(10**6, None, compile=False).iterates(SquaredL2(u - f) + prior, f)
    calls.clear()
    with torch.autocast("cpu"):
        for _ in itertools.islice(iterates, 3):
            assert torch.is_grad_enabled()
            assert torch.is_autocast_enabled("cpu")
    assert len(calls) == 3


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_a_loss_on_every_iterate_has_the_gradient_of_differences(gradient):
    def loss(f, weight):
        solver = PrimalDualSolver(7, None, LearnedSteps(7).double(), gradient)
        return torch.stack(list(solver.iterates(SquaredL2(u - f) + TV(u, weight), f))).sin().sum()

    given = rand(1, 1, 3, 4).requires_grad_(), (rand(1) / 5).requires_grad_()
    assert torch.autograd.gradcheck(loss, given, fast_mode=True)


def by_hand(f, weight, tau, sigma, theta):
    """Chambolle and Pock's algorithm, with a row of steps for each iteration."""
    x, ahead, y = f, f, torch.zeros_like(Gradient()(f))
    for t, s, over in zip(*(v[..., None, None, None] for v in (tau, sigma, theta)), strict=True):
        y = y + s[..., None] * Gradient()(ahead)
        y = y / (y.square().sum(2, True).clamp(min=weight**2).sqrt() / weight)
        new = (x - t * Gradient().adjoint(y) + t * f) / (1 + t)
        x, ahead = new, new + over * (new - x)
    return x


@pytest.mark.parametrize("shape", [(), (2,), (4, 1), (4, 2), (2, 2)])
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_steps_from_tensors_are_taken_and_get_gradients(shape, gradient):
    f, steps = rand(2, 1, 5, 6), [(0.2 + rand(*shape) / 5).requires_grad_() for _ in range(3)]
    solver = PrimalDualSolver(4, None, FixedSteps(*steps), gradient)
    tables = [torch.atleast_2d(x) for x in steps]
    rows = [x[torch.arange(4).clamp(max=len(x) - 1)] for x in tables]
    pair = solver(SquaredL2(u - f) + TV(u, 0.1), f), by_hand(f, 0.1, *rows)
    assert_close(*pair)
    assert_close(*(torch.autograd.grad(x.sin().sum(), steps) for x in pair))


def test_steps_that_are_parameters_belong_to_the_solver():
    solver = PrimalDualSolver(3, None, FixedSteps(nn.Parameter(torch.tensor(0.3)), torch.ones(1)))
    assert list(solver.state_dict()) == ["steps.tau"]
    assert copy.deepcopy(solver).double().steps.sigma.dtype == torch.float64
    solver.load_state_dict({})
    assert solver.steps.tau == 0.3
    solver.steps = "diagonal"
    assert not list(solver.parameters())


@pytest.mark.parametrize(
    ("tau", "message"), [(torch.ones(5), r"tau\[:, None\]"), (-torch.ones(2), "must be positive")]
)
def test_unfit_steps_are_refused(tau, message):
    f = torch.rand(2, 1, 4, 4)
    with pytest.raises(ValueError, match=message):
        PrimalDualSolver(5, None, FixedSteps(tau, 0.1))(SquaredL2(u - f) + TV(u), f)


class Shrink(nn.Module):
    def __init__(self, calls, number):
        super().__init__()
        self.note, self.factor = lambda: calls.append(number), nn.Parameter(0.3 + rand() / 3)

    def forward(self, z, sigma):
        self.note()
        return z * self.factor / (1 + sigma)


def rounds(count):
    calls = []
    return nn.ModuleList(Shrink(calls, k) for k in range(count)), calls


@pytest.mark.parametrize(
    "solver",
    [PrimalDualSolver(4, None), ForwardBackwardSolver(4, None), HalfQuadraticSolver([1.0] * 4)],
)
@pytest.mark.parametrize("expression", [u, Gradient() @ u], ids=["bare", "dualised"])
def test_each_iteration_takes_its_own_denoiser_and_the_last_one_stays(solver, expression):
    (denoisers, calls), f = rounds(3), rand(2, 1, 4, 4)
    energy = SquaredL2(u - f) + Prior(expression, denoisers)
    if isinstance(solver, ForwardBackwardSolver) and expression is not u:
        return
    answer = solver(energy, f)
    assert calls == [0, 1, 2, 2]
    assert_close(list(solver.iterates(energy, f))[-1], answer)


@pytest.mark.parametrize(
    "settings", [(5, None, "unrolled"), (5, None, "checkpoint"), (500, 1e-10, "implicit")]
)
def test_the_denoisers_and_steps_have_the_gradients_of_differences(settings):
    (denoisers, _), f, tau = rounds(3), rand(1, 1, 3, 3), rand(1).add(0.5).requires_grad_()

    def solved(*_):
        solver = PrimalDualSolver(*settings[:2], FixedSteps(tau, 0.5), settings[2])
        return solver(SquaredL2(u - f) + Prior(u, denoisers), f)

    assert torch.autograd.gradcheck(solved, (tau, *denoisers.parameters()), fast_mode=True)


def test_a_box_beside_a_prior_holds_in_every_iterate():
    f = 2 * torch.rand(2, 1, 8, 8) - 0.5
    prior = Prior(u, lambda z: F.avg_pool2d(z, 3, 1, 1))
    for x in PrimalDualSolver(9, None).iterates(SquaredL2(u - f) + prior + Box(u, 0.3, 0.6), f):
        assert 0.3 <= x.min() < x.max() <= 0.6


def test_the_shipped_network_gives_its_rounds():
    clean = torch.linspace(0, 1, 24).expand(1, 1, 24, 24)
    f, network = clean + 0.1 * torch.randn_like(clean), models.LearnedPrior(learnable=True)
    found = list(network.iterates(SquaredL2(u - f), f, 0.1))
    assert len(found) == 8
    assert all(x.requires_grad for x in found)
    assert_close(found[-1], network(SquaredL2(u - f), f, 0.1))
