"""Solves are exact whatever torch's switches say, and leave those alone."""

import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from cases import u
from reference import rand
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torchpd import PrimalDualSolver, _precision
from torchpd.operators import LinearMap, Matrix
from torchpd.terms import L1, SquaredL2

# Setting a switch cannot be undone, so this has a process of its own.
SWITCHES = """
import torch
from torchpd import PrimalDualSolver, Variable, terms
torch.cuda.is_initialized = lambda: True
cudnn, f, seen = torch.backends.cudnn, torch.rand(1, 1, 4, 4), []
energy, solver = terms.L1(Variable("u") - f), PrimalDualSolver(6, None, compile=False)
before = cudnn.conv.fp32_precision
solver.solve(energy, f, callback=lambda _: seen.append(cudnn.allow_tf32))
assert seen == [True] and cudnn.conv.fp32_precision == before
cudnn.allow_tf32, torch.backends.fp32_precision = False, "tf32"
solver(energy, f)
torch.backends.fp32_precision = "ieee"
assert cudnn.conv.fp32_precision == torch.backends.cuda.matmul.fp32_precision == "ieee"
"""


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.dtypes = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.split(".")[0] in ("mm", "bmm", "addmm", "convolution"):
            self.dtypes.append(args[1].dtype)
        return function(*args, **(kwargs or {}))


def test_the_switches_can_be_read_during_a_solve_and_still_inherit_after_it():
    subprocess.run([sys.executable, "-c", SWITCHES], check=True)


@pytest.mark.parametrize("fuses", [False, True])
@pytest.mark.parametrize("mode", ["unrolled", "checkpoint", "implicit"])
def test_no_product_is_rounded_in_either_pass(mode, fuses, monkeypatch):
    f, matrix = torch.rand(2, 6, requires_grad=True), torch.randn(5, 6)
    own = LinearMap(lambda x: F.linear(x, matrix.flip(0)))
    energy = SquaredL2(u - f) + L1(Matrix(matrix) @ u, 0.1) + L1(own @ u, 0.1)
    solver = PrimalDualSolver(5, None, gradient=mode, compile=fuses)
    expected = torch.autograd.grad(solver(energy, f).square().sum(), f)
    monkeypatch.setattr(torch.backends.mkldnn, "matmul", mock.Mock(fp32_precision="bf16"))
    with Products() as forward:
        loss = solver(energy, f).square().sum()
    with Products() as backward:
        found = torch.autograd.grad(loss, f)
    assert set(forward.dtypes) == set(backward.dtypes) == {torch.float64}
    assert_close(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("function", "shapes", "options"),
    [
        (F.conv1d, [(2, 2, 8), (3, 2, 3), (3,)], {"stride": 2, "padding": 1}),
        (F.conv2d, [(1, 2, 7, 6), (2, 1, 2, 3)], {"stride": (3, 1), "dilation": 2, "groups": 2}),
        (F.conv3d, [(1, 1, 3, 3, 4), (1, 1, 2, 2, 2)], {}),
        (F.conv_transpose2d, [(1, 2, 3, 3), (2, 1, 3, 2)], {"stride": 2, "output_padding": 1}),
        (F.conv_transpose1d, [(1, 1, 4), (1, 2, 2)], {"dilation": 3, "output_padding": 2}),
    ],
)
def test_convolutions_without_tf32_are_torchs_with_all_derivatives(function, shapes, options):
    def exact(*tensors):
        with mock.patch.object(torch.Tensor, "is_cuda", True):
            return _precision._by_cudnn(function.__name__, tensors, options)

    tensors = [rand(*shape).requires_grad_() for shape in shapes]
    assert_close(exact(*tensors), function(*tensors, **options))
    assert gradcheck(exact, tensors, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(exact, tensors, fast_mode=True)


@pytest.mark.parametrize("device", ["cpu", "cuda", "mps"])
def test_autocast_is_off_inside(device, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda *_, **__: True)
    torch.set_autocast_enabled(device, True)
    try:
        with _precision.full_precision():
            assert not torch.is_autocast_enabled(device)
        assert torch.is_autocast_enabled(device)
    finally:
        torch.set_autocast_enabled(device, False)
