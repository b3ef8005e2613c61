"""`Nuclear` against the singular value decomposition, in its closed forms and beyond them."""

import pytest
import torch
from cases import u
from emitters import assert_same_as_plain
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchpd import PrimalDualSolver
from torchpd.operators import Gradient
from torchpd.terms import Nuclear, SquaredL2

SHAPES = [(1, 1), (1, 3), (2, 2), (3, 2), (2, 5), (3, 3), (6, 3), (4, 4)]


def matrices(shape, dtype):
    """Of every rank and condition, with equal singular values and with zeros among them."""
    left, _, right = torch.linalg.svd(torch.randn(600, *shape, dtype=dtype), full_matrices=False)
    choices = torch.tensor([0, 1e-9, 1e-4, 0.3, 1, 1, 1 + 1e-7, 3, 100], dtype=torch.float64)
    values = choices[torch.randint(len(choices), (600, 1, min(shape)))]
    sparse = torch.randint(-1, 2, (100, *shape)).to(dtype)
    return torch.cat([(left * values) @ right, sparse, torch.randn(300, *shape, dtype=dtype)])


def clipped(y, radius):
    return Nuclear(u).conjugate_prox(y, None, radius.reshape(1, 1, 1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.float32])
@pytest.mark.parametrize("shape", SHAPES[:-1])
def test_closed_forms_agree_with_the_decomposition(shape, dtype):
    exact = matrices(shape, torch.promote_types(dtype, torch.float64))
    left, values, right = torch.linalg.svd(exact, full_matrices=False)
    rounding = 40 * torch.finfo(dtype).eps * values[:, :1, None]
    for scale in (1e-12, 1, 1e12):
        y = (scale * exact).to(dtype)
        assert (
            (Nuclear(u).value(y) / scale - values.sum(1)[:, None, None]).abs() <= rounding
        ).all()
        for radius in (0, 0.01, 1, 1000):
            found = clipped(y, torch.tensor(scale * radius, dtype=dtype.to_real())) / scale
            expected = (left * values.clamp(max=radius)[:, None]) @ right
            assert ((found - expected).abs() <= rounding * bool(radius)).all()


@pytest.mark.parametrize("shape", [(1, 3), (3, 2), (3, 3)])
def test_derivatives_hold_at_equal_and_vanishing_singular_values(shape):
    eye, radius = torch.eye(*shape).double(), torch.tensor(1.0).double().requires_grad_()
    y = torch.stack([0 * eye, 0.5 * eye, 2 * eye, 1 + 0 * eye, torch.randn_like(eye)])
    assert gradcheck(clipped, (y.requires_grad_(), radius))
    assert gradgradcheck(clipped, (torch.randn_like(y).requires_grad_(), radius))
    assert gradcheck(Nuclear(u).value, y.detach()[[1, 2, 4]].requires_grad_())


def test_many_large_matrices_go_in_batches():
    y = torch.randn(20_000, 4, 4, dtype=torch.float64)
    left, values, right = torch.linalg.svd(y)
    assert_close(clipped(y, y.new_ones(())), (left * values.clamp(max=1)[:, None]) @ right)
    assert_close(Nuclear(u).value(y).flatten(), values.sum(1))


@pytest.mark.parametrize("shape", [(1, 3, 6, 7), (1, 3, 4, 5, 6)])
def test_colour_images_and_volumes_are_one_kernel(shape):
    f = torch.rand(shape, dtype=torch.float64)
    energy = SquaredL2(u - f) + Nuclear(Gradient(len(shape) - 2) @ u, 0.1)
    assert "torch:" not in PrimalDualSolver(4, None).explain(energy, f)
    assert_same_as_plain(lambda: energy, f, max_iter=4, tol=None)
