"""Implicit gradients that are meant to be cheap: those of models, and of deep equilibria."""

import pytest
import torch
import torch.nn.functional as F
from model_table import SHAKE, noisy, photo
from torch import nn

from torchpd import ForwardBackwardSolver, PrimalDualSolver, Variable, models
from torchpd.operators import Blur
from torchpd.terms import Prior, SquaredL2

u = Variable("u")


def test_a_models_gradients_are_within_a_hundredth_of_central_differences():
    x = photo(size=64).double()
    f, truth = noisy(Blur(SHAKE, "valid")(x), 0.01), x[..., 7:-7, 7:-7]
    kernel = SHAKE.lerp(F.avg_pool2d(SHAKE[None], 3, 1, 1)[0], 0.5).double().requires_grad_()

    def loss(kernel, solver=None):
        return (models.Deconvolve(2e-3, solver=solver)(f, kernel) - truth).square().sum()

    (found,) = torch.autograd.grad(loss(kernel), kernel)
    with torch.no_grad():
        step, exact = 1e-5 * found / found.norm(), PrimalDualSolver(tol=1e-9)
        slope = (loss(kernel + step, exact) - loss(kernel - step, exact)) / 2e-5
    assert found.norm().item() == pytest.approx(slope.item(), rel=0.01)


@pytest.mark.parametrize("kind", [ForwardBackwardSolver, PrimalDualSolver])
def test_an_equilibrium_goes_back_through_its_denoiser_no_more_often_than_forth(kind):
    f, layer, calls = noisy(photo(size=24), 0.02), nn.Conv2d(1, 1, 3, padding=1), [0, 0]

    def denoised(x):
        y = 0.48 * (x + F.avg_pool2d(x, 3, 1, 1)) + 0.05 * layer(x).tanh()
        calls[0] += 1
        if y.requires_grad:
            y.register_hook(lambda g: calls.__setitem__(1, calls[1] + 1))
        return y

    def gradient(solver):
        x = solver(SquaredL2(Blur(torch.ones(3, 3) / 9) @ u - f) + Prior(u, denoised), f)
        return torch.autograd.grad(x.square().sum(), layer.weight)[0]

    found = gradient(kind())
    assert calls[1] <= calls[0] < 60
    unrolled = gradient(kind(150, None))
    assert (found - unrolled).norm() < 1e-3 * unrolled.norm()
