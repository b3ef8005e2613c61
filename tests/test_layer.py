"""A model among other PyTorch code."""

import copy
import pickle

import pytest
import torch
from cases import Cumulative, u
from torch import nn
from torch.nn.utils.parametrize import register_parametrization
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torchpd import ForwardBackwardSolver, PrimalDualSolver
from torchpd.models import Deconvolve, Denoise, FilterBank, LearnedPrimalDual
from torchpd.operators import Blur, Downsample, Fourier, Gradient, Matrix
from torchpd.terms import L1, TV, Box, Huber, Quadratic, SquaredL2


def network(tol=None, weight=None):
    solver = PrimalDualSolver(12, None) if tol is None else PrimalDualSolver(tol=tol)
    return nn.Sequential(
        nn.Conv2d(1, 2, 3), Denoise(weight, solver=solver, learnable=True), nn.Conv2d(2, 1, 1)
    )


def gradients(model, f):
    return torch.autograd.grad(model(f).square().sum(), list(model.parameters()))


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_copies_and_state_dicts(tol):
    # Noise alone would come out flat, whatever the weight.
    model, f = network(tol), torch.rand(2, 1, 10, 10) + 4 * (torch.arange(10) > 4)
    model[1].log_gain.data += 0.3
    expected, loaded = gradients(model, f), network(tol)
    assert all(g.abs().sum() > 0 for g in expected)
    loaded.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded):
        assert_close(gradients(twin, f), expected, rtol=0, atol=0)


@pytest.mark.parametrize(("tol", "weight"), [(None, 0.1), (1e-4, None)])
def test_inside_torch_compile(tol, weight):
    model, f = network(tol, weight), torch.rand(2, 1, 10, 10)
    compiled = torch.compile(model, backend="aot_eager")
    assert_close(gradients(compiled, f), gradients(model, f), rtol=1e-3, atol=1e-4)


def test_export():
    model, f, g = network(), torch.rand(2, 1, 10, 10), torch.rand(2, 1, 10, 10)
    assert_close(torch.export.export(model, (f,)).module()(g), model(g))


def test_func_grad_and_vmap():
    model, f = network(), torch.rand(2, 1, 10, 10)

    def loss(parameters, f):
        return torch.func.functional_call(model, parameters, f).square().sum()

    parameters = dict(model.named_parameters())
    assert_close(tuple(torch.func.grad(loss)(parameters, f).values()), gradients(model, f))
    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(parameters, f[:, None])
    assert_close(tuple(g.sum(0) for g in each.values()), gradients(model, f), rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="tol=None"):
        torch.func.grad(lambda f: Denoise()(f).sum())(f)


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_reduced_precision_and_inference_mode(tol, device):
    f = torch.rand(1, 1, 12, 12, device=device).bfloat16().float()
    # With a gradient to take, a solve would go further than under inference mode.
    bank = FilterBank(8, 3).to(device).requires_grad_(tol is None)
    solver = PrimalDualSolver(500, tol)
    model, kernel = Deconvolve(solver=solver), torch.full((3, 3), 1 / 9, device=device)

    def solve(f):
        return solver(SquaredL2(u - f) + bank(u) + L1(Cumulative() @ u, 0.01), f), model(f, kernel)

    expected = solve(f)
    for context in (torch.autocast(device.type, torch.bfloat16), torch.inference_mode()):
        with context:
            assert_close(solve(f.clone()), expected, rtol=0, atol=1e-5)
    for dtype in (torch.float16, torch.bfloat16):
        assert_close(solve(f.to(dtype)), expected, rtol=0, atol=1e-5)


def test_training_under_autocast():
    """Only the layers around the model are rounded, so its gradients are those without autocast."""
    model, f = network(1e-4), torch.rand(2, 1, 10, 10)
    with torch.autocast("cpu"):
        loss = model(f).float().square().sum()
        rounded = model[0](f)
    found = torch.autograd.grad(loss, list(model.parameters()), retain_graph=True)
    expected = torch.autograd.grad(model[1:](rounded.float()).square().sum(), [*model.parameters()])
    assert_close(found, expected, rtol=0.1, atol=0.1)


@pytest.mark.parametrize(
    ("build", "data_channels"),
    [
        (lambda: Blur(torch.rand(3, 3)), 1),
        (lambda: Downsample(2), 1),
        (Fourier, 2),
        (lambda: Matrix(torch.randn(20, 64)), 1),
    ],
)
def test_learned_primal_dual_takes_any_operator(build, data_channels):
    x, operator = torch.rand(4, 1, 8, 8), build()
    model = LearnedPrimalDual(operator, iterations=2, features=8, data_channels=data_channels)
    start = torch.zeros_like(x) if isinstance(operator, Matrix) else None
    optimiser, losses = torch.optim.Adam(model.parameters(), 1e-2), []
    for _ in range(15):
        optimiser.zero_grad()
        losses.append((model(operator(x) + 0.1, start) - x).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.9 * losses[0]


@pytest.mark.parametrize("is_reentrant", [False, True])
@pytest.mark.parametrize("mode", ["implicit", "unrolled", "checkpoint"])
@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
def test_inside_activation_checkpointing(kind, mode, is_reentrant):
    f, weight = torch.rand(2, 1, 8, 8, requires_grad=True), torch.tensor(0.1, requires_grad=True)

    def layer(f):
        energy = SquaredL2(Blur(torch.ones(2, 2) / 4) @ u - f) + TV(u, weight, delta=0.1)
        return kind(gradient=mode)(energy, f)

    upstream = torch.randn_like(f)
    expected = torch.autograd.grad(layer(f), (f, weight), upstream)
    checkpoint(layer, f, use_reentrant=is_reentrant).backward(upstream)
    assert_close((f.grad, weight.grad), expected)


@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize(
    ("build", "owner", "name", "shape"),
    [
        (lambda p: L1(Gradient() @ u, p), "", "weight", ()),
        (lambda p: TV(u, p), "", "weight", ()),
        (lambda p: p * TV(u), "", "weight", ()),
        (lambda p: Huber(Gradient() @ u, 0.1, p), "", "delta", ()),
        (lambda p: Box(u, p), "", "lower", (4, 4)),
        (lambda p: Quadratic(u, p), "", "Q", (16, 16)),
        (lambda p: SquaredL2(Blur(p) @ u), "expression.operator", "kernel", (3, 3)),
    ],
)
def test_a_parametrisation_of_any_tensor_of_a_term(build, owner, name, shape, tol):
    f, raw = torch.rand(2, 1, 4, 4).double(), nn.Parameter(torch.full(shape, -2.0).double())
    term, solver = build(nn.Parameter(-raw.detach())), PrimalDualSolver(5000 if tol else 20, tol)
    register_parametrization(term.get_submodule(owner), name, nn.Softplus())
    next(term.parameters()).data.neg_()
    found = solver(SquaredL2(u - f) + term, f)
    expected = solver(SquaredL2(u - f) + build(nn.functional.softplus(raw)), f)
    assert_close(found, expected, rtol=0, atol=1e-3)
    slopes = [
        torch.autograd.grad(x.square().sum(), leaves)
        for x, leaves in ((found, list(term.parameters())), (expected, raw))
    ]
    assert_close(*slopes, rtol=1e-2, atol=1e-5)
