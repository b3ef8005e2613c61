"""Energies of squares alone."""

import numpy as np
import pytest
import torch
from cases import u
from emitters import assert_same_as_plain
from reference import assert_solved, camera, flat, gaussian, rand, randn, valid_blur
from scipy.sparse.linalg import cg
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchpd import PrimalDualSolver, Variable
from torchpd.operators import Blur, Fourier, Gradient, Matrix
from torchpd.terms import L1, SquaredL2


def ridge(A, y, weight=0.05):
    return SquaredL2(Matrix(A) @ u - y) + SquaredL2(u, weight)


def resonance(dtype=torch.complex128):
    """The data step of MoDL."""
    maps, mask = torch.randn(1, 4, 12, 12, dtype=dtype) / 2, torch.rand(12, 1) > 0.6
    z, y = torch.randn(1, 1, 12, 12, dtype=dtype), mask * torch.randn(1, 4, 12, 12, dtype=dtype)
    return (
        lambda: SquaredL2(mask * (Fourier() @ (maps * u)) - y) + SquaredL2(u - z, 0.05),
        z,
        [maps, z],
    )


@pytest.mark.parametrize("settings", [{"tol": None, "steps": "conjugate"}, {"tol": 1e-12}])
@pytest.mark.parametrize("count", [1, 3, 10])
@pytest.mark.filterwarnings("ignore::torchpd.ConvergenceWarning")
def test_an_iteration_gains_as_much_as_one_of_scipys(count, settings):
    A, y = randn(40, 60) / 8, randn(1, 40)
    normal, right = (A.T @ A + 0.05 * torch.eye(60)).numpy(), flat(y @ A)
    theirs = torch.tensor(cg(normal, right, rtol=0, maxiter=count)[0])[None]
    ours = PrimalDualSolver(count, **settings)(energy := ridge(A, y), 0 * theirs)
    assert energy(ours) <= energy(theirs)


def test_a_short_count_takes_them_unless_it_names_other_steps():
    energy, start = ridge(randn(5, 4), randn(1, 5)), torch.zeros(1, 4).double()
    assert "conjugate" in PrimalDualSolver(10, None).explain(energy, start)
    assert "conjugate" not in PrimalDualSolver(100, None, "diagonal").explain(energy, start)
    with pytest.raises(ValueError, match="squares alone"):
        PrimalDualSolver(steps="conjugate")(energy + L1(u), start)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_blur_gets_the_circulant_preconditioner(dtype):
    kernel, f = gaussian(7, 1.5), camera(14)
    A, x = valid_blur(kernel, 20, 20).toarray(), torch.zeros(1, 1, 20, 20, dtype=dtype)
    best = np.linalg.solve(A.T @ A + 1e-3 * np.eye(400), A.T @ flat(f))
    energy = SquaredL2(Blur(kernel, "valid") @ u - f) + SquaredL2(u, 1e-3)
    assert "conjugate gradients, with a circulant" in PrimalDualSolver().explain(energy, x)
    assert_solved(
        PrimalDualSolver().solve(energy, x), energy(torch.tensor(best).view(x.shape)).item()
    )


def test_two_variables_with_weight_maps():
    f, v, weights = rand(1, 1, 5, 6), Variable("v"), 0.1 + rand(1, 1, 5, 6)
    energy = SquaredL2(u + v - f, weights) + SquaredL2(Gradient() @ u, 3.0) + SquaredL2(v, 0.5)
    x = PrimalDualSolver(tol=1e-12)(energy, {"u": 0 * f, "v": 0 * f})
    leaves = {name: value.requires_grad_() for name, value in x.items()}
    assert all(
        g.abs().max() < 1e-5 for g in torch.autograd.grad(energy(leaves), [*leaves.values()])
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_rests_at_a_minimiser_that_is_not_unique(dtype):
    A, y = (randn(30, 5) @ randn(5, 20)).to(dtype), randn(1, 30).to(dtype)
    x = PrimalDualSolver(500, None)(SquaredL2(Matrix(A) @ u - y), torch.zeros(1, 20, dtype=dtype))
    assert_close(x, y @ torch.linalg.pinv(A, rtol=1e-5).T, rtol=0, atol=1e-4)


def test_a_badly_conditioned_matrix_goes_on_under_a_preconditioner():
    left, right = (torch.linalg.qr(randn(n, 60))[0] for n in (80, 60))
    A, y = left * torch.logspace(0, -6, 60).double() @ right, randn(1, 80)
    best = (y - y @ left @ left.T).square().sum().item() / 2
    assert_solved(PrimalDualSolver().solve(SquaredL2(Matrix(A) @ u - y)), best)


def test_a_state_goes_on_with_other_data():
    A, solver = randn(12, 8), PrimalDualSolver()
    state, energy = solver.solve(ridge(A, randn(2, 12))).state, ridge(A, y := randn(2, 12), 1.0)
    best = torch.linalg.solve(A.T @ A + torch.eye(8), (y @ A).T).T
    assert_close(solver.solve(energy, state=state).energy, energy(best), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "settings", [(200, 1e-12), (4, None, "conjugate"), (60, None, "conjugate", "implicit")]
)
def test_gradients_against_differences(settings):
    def solve(A, y, weight):
        return PrimalDualSolver(*settings)(ridge(A, y, weight), torch.zeros(2, 6).double())

    leaves = randn(7, 6), randn(2, 7), torch.tensor(0.3).double()
    assert gradcheck(solve, [x.requires_grad_() for x in leaves], fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_mri_is_fused_but_for_its_transforms(dtype):
    build, start, leaves = resonance(dtype)
    lines = PrimalDualSolver().explain(build(), start).splitlines()
    assert [line.split()[1] for line in lines if "torch:" in line] == ["fft_fftn", "fft_ifftn"]
    leaves = [x.requires_grad_() for x in leaves]
    assert_same_as_plain(build, start, leaves, max_iter=6, tol=None, steps="conjugate")
