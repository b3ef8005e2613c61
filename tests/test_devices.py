"""Fake CUDA tensors fail on any stray CPU tensor and on any value that the host reads."""

import functools

# The models import it when they need it, which a fake mode would not survive.
import kornia.color  # noqa: F401
import pytest
import torch
from cases import OPERATORS, SMALL, TERMS, u
from model_table import MODELS
from reference import rand
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver
from torchpd.models.estimation import shipped
from torchpd.operators import LinearMap
from torchpd.terms import L1, TV, SquaredL2


class OnlyCuda(TorchDispatchMode):
    """Also refuses copies from the host, which the fake mode would allow."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for x in tree_leaves(result):
            assert not isinstance(x, torch.Tensor) or x.is_cuda or x.ndim == 0, function
        return result


def on_cuda(*shape):
    return torch.rand(shape, device="cuda")


def can_fake_cuda():
    try:
        with FakeTensorMode():
            return on_cuda(1)[0].is_cuda
    except RuntimeError:
        return False


# test_pretended_gpu.py covers these versions of torch too.
fakes_cuda = pytest.mark.skipif(not can_fake_cuda(), reason="this torch needs a driver for it")


def term_energy(name, t):
    f = t(*SMALL)
    return SquaredL2(u - f) + TERMS[name](t, u, t(2)) + TV(u, 0.1), f


def operator_energy(name, t):
    build, shape, _ = OPERATORS[name]
    f = t(*shape)
    return SquaredL2(u - f) + L1(build(t) @ u, 0.1), f


CASES = [(term_energy, name) for name in TERMS] + [(operator_energy, name) for name in OPERATORS]


# Sparse tensors cannot be faked, and the autograd engine needs a driver.
NEEDS_A_GPU = ("sparse matrix", "linear map", "forward only", "Smooth", "Smooth, with a constant")


@fakes_cuda
@pytest.mark.parametrize(("build", "name"), [c for c in CASES if c[1] not in NEEDS_A_GPU])
def test_terms_and_operators_on_fake_cuda(build, name):
    with FakeTensorMode():
        energy, f = build(name, on_cuda)
        with OnlyCuda():
            # The sixth iteration ends in a check, which is the same for all energies.
            solution = PrimalDualSolver(6 if name in ("TGV", "KL") else 2, None).solve(energy, f)
    assert solution.x.is_cuda
    assert solution.gap.is_cuda


@fakes_cuda
def test_forward_backward_on_fake_cuda():
    with FakeTensorMode(), OnlyCuda():
        f = on_cuda(*SMALL)
        assert ForwardBackwardSolver(7, None)(SquaredL2(u - f) + TV(u, delta=0.1), f).is_cuda


@fakes_cuda
@pytest.mark.parametrize("name", MODELS)
def test_models_on_fake_cuda(name, monkeypatch):
    # On a real device, the estimates' weights are copied there once and kept.
    monkeypatch.setattr(shipped, "_converted", functools.cache(shipped._converted))
    build, shapes = MODELS[name]
    with FakeTensorMode():
        model = build(solver=PrimalDualSolver(2, None)).to("cuda")
        inputs = [on_cuda(*shape) for shape in shapes]
        for file in ("noise.npz", "rules.npz"):
            shipped.arrays(file, on_cuda(1))
        with OnlyCuda():
            assert model(*inputs).is_cuda


@pytest.mark.parametrize(("build", "name"), CASES)
def test_nothing_is_made_on_the_default_device(build, name):
    energy, f = build(name, rand)
    solver = PrimalDualSolver(2, None, compile=False)
    with torch.device("meta"):
        found = solver(energy, f)
    assert torch.equal(found, solver(energy, f))


@pytest.mark.parametrize("solver", [PrimalDualSolver(), ConicSolver()])
def test_whole_solves_ignore_the_default_device(solver):
    energy, f = operator_energy("composition", rand)
    with torch.device("meta"):
        found = solver(energy, f)
    assert torch.equal(found, solver(energy, f))


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_autograd_adjoints_take_tensors_from_inference_mode(mode):
    with torch.inference_mode():
        f, mask, order = rand(*SMALL), rand(*SMALL), torch.randperm(SMALL[-1])
    solver, operator = PrimalDualSolver(5, None), LinearMap(lambda x: (mask * x)[..., order])
    by_hand = LinearMap(operator.function, lambda y: mask * y[..., order.argsort()])
    with mode():
        found, expected = (solver(L1(A @ u) + SquaredL2(u - f), f) for A in (operator, by_hand))
    assert_close(found, expected)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("build", "name"), CASES)
def test_a_real_gpu_agrees_with_the_cpu(build, name):
    energy, f = build(name, rand)
    solver = PrimalDualSolver(20, None)
    expected = solver(energy, f)
    assert_close(solver(energy.cuda(), f.cuda()).cpu(), expected)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_real_gpu_replays_a_fixed_count_on_new_data():
    def solve():
        return PrimalDualSolver(30, None)(SquaredL2(u - f) + TV(u, 0.1), f)

    f, graph = on_cuda(2, 1, 40, 48), torch.cuda.CUDAGraph()
    solve()
    with torch.cuda.graph(graph):
        x = solve()
    f.copy_(torch.rand_like(f))
    graph.replay()
    assert_close(x, solve())
