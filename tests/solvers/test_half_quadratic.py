"""Half-quadratic splitting, against the same rounds by hand and against cvxpy."""

import pytest
import torch
from cases import u
from reference import camera, gaussian, rand
from torch.fft import fft2, ifft2
from torch.testing import assert_close

from torchpd import ConicSolver, HalfQuadraticSolver, PrimalDualSolver, Status
from torchpd.operators import Blur
from torchpd.terms import L1, TGV, TV, Box, Prior, SquaredL2


def denoiser(x, sigma):
    return torch.lerp(x, x.mean((2, 3), True), sigma**2 / (sigma**2 + 0.05))


def test_the_rounds_are_those_of_dpir():
    blur, penalties = Blur(gaussian(7, 1.0), "circular"), torch.tensor([0.01, 0.1, 0.3]).double()
    f, point = blur(camera(16).double()), torch.zeros(1, 1, 16, 16).double()
    point[..., 0, 0] = 1
    z, spectrum = f, fft2(blur(point))
    for rho in penalties:
        x = ifft2((spectrum.conj() * fft2(f) + rho * fft2(z)) / (spectrum.abs() ** 2 + rho)).real
        z = denoiser(x, (0.002 / rho).sqrt())
    energy = Prior(u, denoiser, 0.002) + SquaredL2(blur @ u - f)
    assert_close(HalfQuadraticSolver(penalties, compile=False)(energy, f), z)


@pytest.mark.parametrize("regularizer", [L1(u, 0.2), TV(u, 0.05), 0.5 * TV(u, 0.1)])
def test_under_a_growing_penalty_it_nears_the_minimiser(regularizer):
    f = rand(2, 1, 5, 5)
    energy, penalties = SquaredL2(u - f) + regularizer, [0.1 * 1.15**k for k in range(60)]
    found = HalfQuadraticSolver(penalties, compile=False).solve(energy, f)
    assert_close(found.energy, ConicSolver().solve(energy, f).energy, rtol=0.01, atol=0)
    assert (found.status, found.iterations.tolist()) == ([Status.FIXED_COUNT] * 2, [60, 60])


def test_bounds_hold_and_gradients_reach_data_and_penalties():
    def solved(f, penalties):
        solver = HalfQuadraticSolver(penalties, PrimalDualSolver(2, None, compile=False))
        return solver(SquaredL2(u - f) + Prior(u, denoiser, 0.01) + Box(u, 0.3, 0.6), f)

    given = rand(2, 1, 3, 3).requires_grad_(), (0.1 + rand(3, 2)).requires_grad_()
    assert 0.3 <= solved(*given).min() < solved(*given).max() <= 0.6
    assert torch.autograd.gradcheck(solved, given, fast_mode=True)


def test_what_it_cannot_split_is_refused():
    f = rand(1, 1, 4, 4)
    for regularizer in (TGV(u), Prior(u, torch.tanh) + Prior(u, torch.sin)):
        with pytest.raises(ValueError, match="one Prior, or a last term"):
            HalfQuadraticSolver()(SquaredL2(u - f) + regularizer, f)
    for penalties in ([], [1, 0], 1):
        with pytest.raises(ValueError, match="penalties"):
            HalfQuadraticSolver(penalties)
