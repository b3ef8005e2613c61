"""The entropy's prox on the simplex, and the probabilities that `Segment` gives with it."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from cases import u
from reference import rand, randn
from torch.testing import assert_close

from torchpd import ConicSolver, PrimalDualSolver, models
from torchpd.terms import TV, Entropy, Linear, Simplex
from torchpd.terms.entropy import prox_on_simplex


def by_scipy(z, step):
    def entries(t):
        return step * scipy.special.wrightomega((z - z.max() - t) / step - np.log(step)).real

    ends = -2, step * np.log(len(z)) + 1
    return entries(scipy.optimize.brentq(lambda t: entries(t).sum() - 1, *ends, xtol=1e-16))


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-6), (torch.float64, 1e-12)])
@pytest.mark.parametrize("labels", [2, 7, 300])
def test_the_joint_prox_is_exact_for_any_step(labels, dtype, error):
    steps = torch.logspace(-9, 5, 43).repeat(4)[:, None].to(dtype)
    spreads = torch.tensor([1e-3, 0.1, 1, 30]).repeat_interleave(43)[:, None]
    z = (spreads * randn(len(steps), labels)).to(dtype)
    expected = [by_scipy(row.double().numpy(), s.item()) for row, s in zip(z, steps, strict=True)]
    found = prox_on_simplex(z, steps, 1)
    assert (found > 0).all()
    assert_close(found.double(), torch.tensor(np.array(expected)), rtol=0, atol=error)


def test_the_joint_prox_has_two_derivatives_and_finite_ones_at_tiny_steps():
    given = (
        randn(3, 4).requires_grad_(),
        torch.tensor([[0.01], [0.3], [9]]).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(lambda z, s: prox_on_simplex(z, s, 1), given)
    assert torch.autograd.gradgradcheck(lambda z, s: prox_on_simplex(z, s, 1), given)
    z, steps = torch.randn(4, 5).requires_grad_(), torch.tensor([[0], [1e-30], [1e-12], [1e-6]])
    loss = prox_on_simplex(z, steps.requires_grad_(), 1).square().sum()
    assert all(x.abs().max() < 100 for x in torch.autograd.grad(loss, (z, steps)))


def test_labelling_reaches_the_conic_optimum_with_a_tight_gap():
    costs = randn(2, 3, 5, 5)
    energy = Linear(u, costs) + Simplex(u) + TV(u, 0.3) + Entropy(u, 0.2)
    found, expected = (
        solver.solve(energy, costs) for solver in (PrimalDualSolver(), ConicSolver())
    )
    assert_close(found.energy, expected.energy, rtol=1e-4, atol=0)
    assert (found.energy - expected.energy <= found.gap + 1e-6).all()
    assert (found.gap < 1e-3 * found.energy.abs()).all()


def test_segment_gives_a_softmax_without_tv_and_trains_under_a_cross_entropy():
    costs, labels = (3 * randn(2, 4, 5, 6)).requires_grad_(), torch.randint(4, (2, 5, 6))
    found = models.Segment(0.0, temperature=0.5)(costs)
    assert_close(found.log(), (-costs / 0.5).log_softmax(1), atol=0.02, rtol=0)
    temperature = rand().add(0.3).requires_grad_()

    def loss(costs, temperature):
        model = models.Segment(0.2, PrimalDualSolver(tol=1e-11), temperature=temperature)
        return torch.nn.functional.nll_loss(model(costs).log(), labels)

    assert torch.autograd.gradcheck(loss, (costs, temperature), eps=1e-4, atol=1e-4, fast_mode=True)
