"""The CPU's kernels for banks of filters."""

import pytest
import torch
import torch.nn.functional as F
from cases import u
from emitters import emitter, guards  # noqa: F401
from torch.testing import assert_close

from torchpd import ForwardBackwardSolver, LearnedSteps, PrimalDualSolver, models
from torchpd.fusion import banks
from torchpd.fusion.cpu import bank, compiler, target
from torchpd.terms import SquaredL2


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize(
    ("weight", "size", "dtype"),
    [
        ((7, 1, 5, 5), (13, 37), torch.float32),
        ((1, 6, 3, 2), (21, 17), torch.float32),
        ((5, 3, 1, 7), (8, 30), torch.float64),
    ],
)
def test_the_kernels_agree_with_torch(weight, size, dtype, emitter, guards):  # noqa: F811
    w, x = torch.randn(weight, dtype=dtype), torch.randn(3, weight[1], *size, dtype=dtype)
    y = torch.randn_like(expected := F.conv2d(x, w))
    assert bank.fits(*y.shape[2:], dtype)
    assert_close(bank.correlated(x, w), expected)
    gradient = torch.nn.grad.conv2d_weight(x.double(), weight, y.double())
    assert_close(bank.weight_gradient(x, y), gradient.to(dtype), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("job", ["responses", "weights"])
def test_they_build_for_neon(job):
    neon = target.Target("aarch64-unknown-linux-gnu", "cortex-a76", "+neon")
    text = bank.emit(bank.Bank(job, torch.float32, (3, 3), 4, 4), neon, "kernel")
    assert compiler.build(text, neon, 0)[:4] == b"\x7fELF"


@pytest.mark.parametrize("margins", [(0, 0), (1, 1)])
def test_derivatives_of_the_second_order(margins):
    x, w = (
        torch.randn(shape).double().requires_grad_() for shape in ((1, 2, 10, 11), (3, 2, 3, 3))
    )
    fused = banks.Bank(None, margins, False)._between_kernels
    assert_close(fused(x, w), F.conv2d(x, w, padding=margins))
    assert torch.autograd.gradcheck(fused, (x, w), fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(fused, (x, w), fast_mode=True)


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
def test_an_overcomplete_bank_trains_as_on_the_plain_path(kind):
    f, filters, steps = (
        torch.rand(2, 1, 14, 20).double(),
        models.FilterBank(12, 3).double(),
        LearnedSteps(4, 2),
    )
    assert torch.cdist(*[filters.operator().weight.flatten(1)] * 2).fill_diagonal_(1).min() > 0.1
    found = []
    for fuses in (True, False):
        x = kind(4, None, steps=steps, compile=fuses)(SquaredL2(u - f) + filters(u), f)
        found.append(
            torch.autograd.grad(x.square().sum(), [*filters.parameters(), *steps.parameters()])
        )
    assert_close(*found)
    assert all(gradient.any() for gradient in found[0])
    assert_close(x, kind(4, None)(SquaredL2(u - f) + filters(u), f))
