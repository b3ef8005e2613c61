"""`RichardsonLucySolver` on energies of the user's own."""

import pytest
import torch
from cases import u
from reference import rand
from torch.testing import assert_close

from torchpd import ConicSolver, ConvergenceWarning, RichardsonLucySolver, Variable
from torchpd.operators import Blur, Matrix, Radon
from torchpd.terms import KL, L1, TV, NonNegative, Roughness, SquaredL2

excess = Variable("excess")


def test_it_reaches_the_minimiser_of_emission_tomography():
    A, scene = Radon(torch.arange(0, 180, 20).double()), 20 * rand(2, 1, 6, 6) ** 2
    energy = KL(A @ u + 1, torch.poisson(A(scene) + 1)) + 2 * Roughness(u, torch.tensor([0.1, 1]))
    found = RichardsonLucySolver(600, None, compile=False).solve(energy, 0 * scene)
    exact = ConicSolver().solve(energy, scene)
    assert_close(found.x, exact.x, rtol=0, atol=0.02)
    assert_close(found.energy, exact.energy, rtol=1e-4, atol=0)


def test_without_a_regulariser_it_finds_the_maximum_likelihood():
    A = Matrix(rand(12, 4) + torch.eye(12, 4))
    energy = KL(A @ u, torch.poisson(A(50 * rand(1, 4) + 20))) + NonNegative(u)
    found = RichardsonLucySolver(300, None, compile=False)(energy, torch.ones(1, 4).double())
    assert_close(found, ConicSolver()(energy, found), rtol=2e-3, atol=0)


def test_saturated_pixels_may_be_any_brighter():
    A, scene = Blur(torch.ones(3, 3).double() / 9), 100 * rand(1, 1, 6, 6)
    f = A(scene).clamp(max=55)
    energy = KL(A @ u - (f == 55).double() * excess, f) + Roughness(u, 0.02) + NonNegative(excess)
    start = {"u": f, "excess": 0 * f}
    found = RichardsonLucySolver(800, None, compile=False).solve(energy, start)
    assert found.x["excess"].max() > 0
    assert_close(found.energy, ConicSolver().solve(energy, start).energy, rtol=1e-3, atol=0)


def test_it_says_when_its_iterations_run_out():
    f = torch.poisson(100 * rand(1, 1, 8, 8) ** 4)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        found = RichardsonLucySolver(2, compile=False).solve(KL(Blur(torch.eye(3)) @ u, f), f)
    assert not found.converged.any()


@pytest.mark.parametrize(
    "other",
    [
        L1(u),
        SquaredL2(u),
        KL(u, 1.0),
        Roughness(2 * u),
        Roughness(u, torch.ones(1, 1, 4, 4)),
        TV(u),
        TV(u, couple_channels=False, spacing=2) + Roughness(u),
    ],
)
def test_another_energy_is_refused(other):
    f = rand(1, 2, 4, 4)
    with pytest.raises(ValueError, match="PrimalDualSolver takes any energy"):
        RichardsonLucySolver()(KL(u, f) + other, f)
