"""A denoiser as a term: its strength, its precision, and its running statistics."""

import copy
import warnings

import pytest
import torch
from cases import u
from reference import gaussian, rand
from torch import nn
from torch.testing import assert_close

from torchpd import ForwardBackwardSolver, PrimalDualSolver
from torchpd.operators import Blur, Multiply
from torchpd.terms import Prior, SquaredL2


def wiener(z, sigma):
    """The prox of `½‖z‖²`."""
    return z / (1 + sigma**2)


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
@pytest.mark.parametrize("A", [Blur(gaussian(3, 0.6)), Multiply(0.5 + rand(5, 6))], ids=str)
@pytest.mark.parametrize("factor", [1, 2])
def test_a_denoiser_with_a_strength_is_the_term_whose_prox_it_is(factor, A, kind):
    f, weight = rand(2, 1, 5, 6), torch.tensor([0.3, 2.0]).double()
    data, solver = SquaredL2(A @ u - f), kind(400, None)
    exact = PrimalDualSolver(tol=1e-12)(data + SquaredL2(factor * u, weight), f)
    for prior in (Prior(factor * u, wiener, weight), weight * Prior(factor * u, wiener)):
        assert_close(solver(data + prior, f), exact, rtol=0, atol=1e-5)


def test_the_weight_gets_its_gradient():
    f, weight = rand(1, 1, 3, 3), torch.tensor(0.5).double().requires_grad_()
    PrimalDualSolver(80, None)(SquaredL2(u - f) + Prior(u, wiener, weight), f).sum().backward()
    assert_close(weight.grad, -f.sum() / 1.5**2)


def test_an_optional_noise_level_is_given_only_with_a_weight():
    seen, f = [], rand(1, 1, 3, 3)

    def denoiser(z, sigma=None):
        seen.append(sigma if sigma is None else sigma.item())
        return z

    PrimalDualSolver(2, None, compile=False)(SquaredL2(u - f) + Prior(u, denoiser), f)
    assert set(seen) == {None}
    (assigned := Prior(u, denoiser)).weight = 0.25
    for prior in (Prior(u, denoiser, 0.25), assigned):
        seen.clear()
        PrimalDualSolver(2, None, compile=False)(SquaredL2(u - f) + prior, f)
        assert set(seen) == {0.5}


@pytest.mark.parametrize("prior", [2 * Prior(u, torch.tanh), Prior(u, nn.Tanh(), 0.0)], ids=str)
def test_a_weight_that_cannot_act_warns(prior):
    f, solver = rand(1, 4), PrimalDualSolver(3, None)
    with pytest.warns(UserWarning, match="weight on a Prior has no effect"):
        weighted = solver(SquaredL2(u - f) + prior, f)
    with warnings.catch_warnings(action="error"):
        assert_close(weighted, solver(SquaredL2(u - f) + Prior(u, torch.tanh), f))


def test_deepinvs_drunet_drops_in():
    drunet = pytest.importorskip("deepinv").models.DRUNet(1, 1, [4] * 4, 1, pretrained=None).eval()
    f, seen = torch.rand(2, 1, 32, 32), []
    drunet.m_head.register_forward_pre_hook(lambda module, given: seen.append(given[0][:, 1]))
    with torch.no_grad():
        prior = Prior(u, drunet, torch.tensor([0.01, 0.04]))
        assert PrimalDualSolver(2, None)(SquaredL2(u - f) + prior, f).isfinite().all()
    assert_close(seen[-1].mean((1, 2)), torch.tensor([0.1, 0.2]))


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_the_denoiser_follows_autocast_and_the_solve_does_not(gradient):
    network, seen, f = nn.Conv2d(1, 1, 3, padding=1), [], torch.rand(1, 1, 8, 8)
    network.register_forward_hook(lambda module, given, found: seen.append(found.dtype))
    energy, solver = (
        SquaredL2(u - f) + Prior(u, network),
        PrimalDualSolver(4, None, gradient=gradient),
    )
    with torch.autocast("cpu", torch.bfloat16):
        found = solver(energy, f)
    found.sum().backward()
    assert (set(seen), found.dtype) == ({torch.bfloat16}, torch.float32)
    assert network.weight.grad.any()
    seen.clear()
    assert_close(solver(energy, f), found, rtol=0, atol=0.05)
    assert set(seen) == {torch.float32}


@pytest.mark.parametrize("is_closure", [False, True])
def test_a_replay_leaves_running_statistics_alone(is_closure):
    f, first = torch.rand(2, 1, 8, 8), nn.Sequential(nn.Conv2d(1, 1, 1), nn.BatchNorm2d(1))
    networks = {"unrolled": first, "checkpoint": copy.deepcopy(first)}
    for gradient, network in networks.items():
        denoiser = (lambda z, network=network: network(z)) if is_closure else network
        solver = PrimalDualSolver(9, None, gradient=gradient)
        loss = solver(SquaredL2(u - f) + Prior(u, denoiser), f).square().sum()
        for _ in range(2):
            loss.backward(retain_graph=True)
        assert network[1].num_batches_tracked == 9
    assert_close(first.state_dict(), networks["checkpoint"].state_dict())
    assert_close(first[0].weight.grad, networks["checkpoint"][0].weight.grad)
