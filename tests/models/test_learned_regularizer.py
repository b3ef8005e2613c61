"""The convex learned regulariser is the energy that it claims."""

import pytest
import torch
from cases import u
from model_table import COLOUR, GREY, learned, noisy
from reference import psnr, rand
from torch.testing import assert_close

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver, models
from torchpd.models.learned.regularizer import frame, network, situations
from torchpd.operators import Blur, Fourier
from torchpd.terms import TV, SquaredL2


def ridges_of(guide):
    level = torch.full((len(guide),), 0.1).to(guide)
    return models.LearnedRegularizer().network(
        guide, situations.noisy(level, 2 * level, 1 + level), 1
    )


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_both_forms_are_one_energy_whose_minimiser_is_the_conic_one(channels):
    f = rand(1, channels, 4, 5)
    ridges, data = ridges_of(f), SquaredL2(u - f)
    assert_close(ridges.smooth_term(u)(f), ridges.term(u)(f))
    exact = ConicSolver()(data + ridges.term(u), f)
    found = ForwardBackwardSolver(300, None, compile=False)(data + ridges.smooth_term(u), f)
    assert_close(found, exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize("size", [(1, 1), (2, 7), (9, 8)])
def test_the_frame_has_its_adjoint_and_a_norm_of_at_most_one(size):
    x = rand(1, 3, *size)
    operator = frame._Frame(ridges_of(x).taps)
    y = torch.randn_like(operator(x))
    assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())
    matrix = operator(torch.eye(x.numel()).to(x).view(-1, *x.shape[1:])).flatten(1)
    assert torch.linalg.matrix_norm(matrix, 2) <= 1 + 1e-9


def test_strips_do_not_show(monkeypatch):
    f, model = (
        noisy(COLOUR[..., :20, :12].double(), 0.1),
        learned(models.Denoise, models.LearnedRegularizer),
    )
    whole = model(f)
    monkeypatch.setattr(frame, "_STRIP", 100)
    monkeypatch.setattr(network, "_FEWEST_ROWS", 3)
    assert_close(model(f), whole)


def test_it_goes_on_a_users_operator():
    frequencies = torch.fft.fftfreq(64)
    mask = (torch.rand(64, 64) < 0.35) | (frequencies.hypot(frequencies[:, None]) < 0.1)
    y = mask * Fourier()(noisy(GREY, 0.01))
    data, start = SquaredL2(mask * (Fourier() @ u) - y), Fourier().adjoint(y).real
    regularizer, solver = models.LearnedRegularizer(), PrimalDualSolver(tol=1e-3, compile=False)
    found, by_tv = regularizer(data, start, noise=0.01), solver(data + TV(u, 0.002), start)
    assert psnr(found, GREY) > psnr(by_tv, GREY)
    assert psnr(solver(data + regularizer.term(u, found, 0.01), found), GREY) > psnr(by_tv, GREY)


@pytest.mark.parametrize("taps", [(1.0,), (0.1, 0.8, 0.1)])
def test_it_is_as_strong_as_a_mild_operator_needs(taps):
    A = Blur(torch.outer(*[torch.tensor(taps)] * 2))
    data = SquaredL2(A @ u - (f := noisy(A(GREY), 0.1)))
    solver = PrimalDualSolver(tol=1e-3, compile=False)
    by_tv = max(psnr(solver(data + TV(u, w), f), GREY) for w in (0.02, 0.04, 0.08))
    assert psnr(models.LearnedRegularizer()(data, f, 0.1), GREY) > by_tv + 0.5
