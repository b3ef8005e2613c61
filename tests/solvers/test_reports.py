"""A solution's duals and history, and the choice of a weight."""

import pytest
import torch
from cases import u
from model_table import photo
from reference import rand, randn
from torch.testing import assert_close

from torchpd import ForwardBackwardSolver, PrimalDualSolver, choose_weight
from torchpd.operators import Blur, Gradient, Matrix
from torchpd.terms import L1, TV, Box, Equal, Smooth, SquaredL2


@pytest.mark.parametrize("taps", [1, 6], ids=["diagonal", "preconditioned"])
def test_the_duals_meet_the_conditions_of_optimality(taps):
    f, A = rand(2, 1, 8, 8), Blur(rand(taps, taps) / taps**2 + 1 / taps**2)
    energy = SquaredL2(A @ u - f, 2) + TV(u, 0.1) + Box(u, 0.25, 0.45) + SquaredL2(u, 0.1)
    found = PrimalDualSolver(tol=1e-11).solve(energy, f)
    x, (data, edges, bound, ridge) = found.x, found.duals
    close = {"atol": 1e-4, "rtol": 0}
    assert_close([data, ridge], [2 * (A(x) - f), 0.1 * x], **close)
    assert edges.norm(dim=2).max() <= 0.1 + 1e-12
    assert_close((edges * Gradient()(x)).sum(2), 0.1 * Gradient()(x).norm(dim=2), **close)
    assert (bound[x > 0.25] >= -1e-9).all()
    assert (bound[x < 0.45] <= 1e-9).all()
    assert_close(A.adjoint(data) + Gradient().adjoint(edges) + bound + ridge, 0 * x, **close)


def test_the_dual_of_a_constraint_is_its_lagrange_multiplier():
    matrix, b = randn(2, 5), randn(1, 2)
    energy = Smooth(u, lambda z: z**2 / 2) + Equal(Matrix(matrix) @ u, b)
    found = PrimalDualSolver(tol=1e-10).solve(energy, torch.zeros(1, 5).double())
    assert_close(found.duals, (found.x, -b @ (matrix @ matrix.T).inverse()), atol=1e-5, rtol=0)


def test_the_duals_of_a_lasso():
    matrix, b = randn(9, 5), randn(1, 9)
    energy = L1(u, 1.5) + SquaredL2(Matrix(matrix) @ u - b)
    found = ForwardBackwardSolver(tol=1e-12).solve(energy, torch.zeros(1, 5).double())
    residual = found.x @ matrix.T - b
    assert_close(found.duals, (-residual @ matrix, residual), atol=1e-5, rtol=0)


def test_the_history_has_each_check_and_ends_at_the_solution():
    f, seen = rand(2, 1, 12, 12), []
    energy = SquaredL2(u - f) + TV(u, torch.tensor([0.02, 0.2]))
    found = PrimalDualSolver().solve(energy, f, callback=seen.append, history=True)
    assert_close(found.history.energy, torch.stack([x.energy for x in seen]))
    assert_close([x[-1] for x in found.history], [getattr(found, k) for k in found.history._fields])
    assert PrimalDualSolver().solve(energy, f).history is None
    short = PrimalDualSolver(8, None).solve(energy, f, history=True)
    assert short.history.iterations[:, 0].tolist() == [6, 8]


def test_the_discrepancy_principle_leaves_each_sample_its_noise():
    A, sigma = Blur(torch.ones(3, 3) / 9), torch.tensor([0.003, 0.03, 0.2])
    known = torch.rand(3, 1, 32, 32) > 0.3
    noise = sigma.view(3, 1, 1, 1) * known
    f = known * A(photo(size=32)) + noise * torch.randn_like(noise)

    def energy(f, weight):
        return SquaredL2(known * (A @ u) - f) + TV(u, weight)

    weight = choose_weight(energy, f, noise, lambda x: known * A(x))
    residual = known * A(PrimalDualSolver()(energy(f, weight), f)) - f
    assert_close(*(x.square().sum((1, 2, 3)) for x in (residual, noise)), rtol=0.02, atol=0)


def test_sure_comes_near_the_best_weight():
    def energy(f, weight):
        return SquaredL2(u - f) + TV(u, weight)

    def error(weight):
        return (PrimalDualSolver()(energy(f, weight), f) - clean).square().mean((1, 2, 3))

    clean, sigma = 255 * photo(size=64), torch.tensor([5.0, 40])
    f = clean + sigma.view(2, 1, 1, 1) * torch.randn(2, 1, 64, 64)
    best = torch.stack([error(share * sigma) for share in torch.logspace(-1, 0.3, 14)]).amin(0)
    assert (error(choose_weight(energy, f, sigma, method="sure")) < 1.03 * best).all()


@pytest.mark.parametrize(
    ("noise", "message"),
    [(9.0, r"no weight leaves .* \[0\]"), (0.0, "needs some"), (torch.ones(3), "one for each")],
)
def test_a_noise_that_cannot_be_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        choose_weight(lambda f, w: SquaredL2(u - f) + L1(u, w), torch.rand(1, 1, 6, 6), noise)
