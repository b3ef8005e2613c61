import math

import pytest
import torch
from cases import OPERATORS, SMALL, TERMS, u
from reference import rand
from torch.autograd import grad
from torch.testing import assert_close

from torchpd import ForwardBackwardSolver, PrimalDualSolver
from torchpd.operators import Blur, LinearMap
from torchpd.solvers import policy
from torchpd.solvers.compiler import program
from torchpd.terms import L1, TGV, TV, Box, SquaredL2


@pytest.fixture
def compilations(monkeypatch):
    """Counts what is sent to Inductor, which is replaced by running the rewritten graph."""
    graphs = []
    monkeypatch.setattr(torch._inductor, "compile", lambda graph, *_: graphs.append(graph) or graph)
    monkeypatch.setattr(program, "_by_code", {})
    monkeypatch.setattr(program, "_by_structure", {})
    return graphs


def rof(f, weight=0.1):
    return SquaredL2(u - f) + TV(u, weight)


def assert_same_as_plain(build, f, kind=PrimalDualSolver, **settings):
    """Values without gradients, then values and gradients with them."""
    found = []
    for compile in (True, False):
        solver, x = kind(compile=compile, **settings), f.clone().requires_grad_()
        result = solver(build(x), x)
        found.append((solver(build(f), f), result, *grad(result.square().sum(), x)))
    assert_close(*found, rtol=1e-7, atol=1e-8)


def term_and_data(name):
    if name in TERMS:
        return TERMS[name](rand, u, rand(2)), rand(*SMALL)
    build, shape, _ = OPERATORS[name]
    return L1(build(rand) @ u, 0.1), rand(*shape)


@pytest.mark.parametrize("name", [*TERMS, *OPERATORS])
def test_the_rewritten_graph(name, compilations):
    term, f = term_and_data(name)
    assert_close(
        *(PrimalDualSolver(4, None, compile=c)(SquaredL2(u - f) + term, f) for c in (True, False))
    )
    assert compilations


@pytest.mark.parametrize(
    "name",
    [
        "Nuclear",
        "Simplex",
        "KL",
        "Prior",
        "blur reflect fft",
        "composition",
        "block",
        "forward only",
    ],
)
def test_the_rewritten_graph_of_the_gradient(name, compilations):
    term, f = term_and_data(name)
    assert_same_as_plain(lambda f: SquaredL2(u - f) + term, f, max_iter=4, tol=None)
    assert compilations


@pytest.mark.parametrize("mode", ["unrolled", "checkpoint", "implicit"])
def test_kernels_in_each_gradient_mode(mode, device):
    f = rand(2, 2, 9, 13).to(device)
    assert_same_as_plain(lambda f: rof(f, 0.05 + f.mean((1, 2, 3)) / 9), f, gradient=mode)


@pytest.mark.parametrize("mode", ["unrolled", "implicit"])
def test_forward_backward_kernels(mode):
    def build(f):
        return SquaredL2(u - f) + TV(u, 0.1, delta=0.1) + Box(u, 0.2, 0.7)

    assert_same_as_plain(
        build, rand(1, 1, 8, 9), ForwardBackwardSolver, gradient=mode, max_iter=30, tol=None
    )


def test_kernels_of_several_variables_and_a_blur(device):
    f = torch.rand(1, 1, 21, 34, device=device)
    energy = SquaredL2(Blur(torch.rand(6, 7, device=device) / 21) @ u - f) + TGV(u, 0.02)
    assert_close(
        *(PrimalDualSolver(40, None, compile=c)(energy, f) for c in (True, False)),
        rtol=0,
        atol=1e-4,
    )


def test_second_derivatives_on_the_compiled_path(compilations):
    def solve(f, weight):
        return PrimalDualSolver(7, None, compile=True)(rof(f, weight), f)

    inputs = rand(1, 1, 4, 4).requires_grad_(), (0.1 * rand(1)).requires_grad_()
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("custom", [False, True])
def test_new_numbers_do_not_recompile(custom, compilations):
    counts = []
    for weight, gain in ((0.1, 1.0), (0.23, 2.0), (1, 0.5)):
        f, factor = rand(2, 1, 8, 8), rand(8)
        f[0] *= 1e-3  # The samples finish apart.
        A = LinearMap(lambda x, factor=factor: factor * x) if custom else Blur(rand(3, 3))
        energy = rof(f, weight) + L1(gain * (A @ u) - weight, 0.01)
        assert_close(*(PrimalDualSolver(compile=c)(energy, f) for c in (True, False)))
        counts.append(len(compilations))
    assert counts == [3, 3, 3]


def test_twenty_energies_all_compile(compilations):
    for size in range(4, 24):
        PrimalDualSolver(3, None, compile=True)(rof(f := rand(1, 1, size, 4)), f)
    assert len(compilations) == 20


def test_auto_compiles_once_the_work_pays(compilations, monkeypatch):
    monkeypatch.setattr(policy, "_compile_seconds", lambda: 0.1)
    f, solver = rand(1, 1, 8, 8), PrimalDualSolver(50, None)
    first = solver(rof(f), f)
    assert not compilations
    for _ in range(10):
        assert_close(solver(rof(f), f), first)
    assert compilations
    assert "compiled: yes" in solver.explain(rof(f), f)
    assert "compiled: yes" in PrimalDualSolver(10**6, None).explain(L1(u - f), f)


@pytest.mark.parametrize("mode", ["unrolled", "checkpoint"])
def test_compiling_in_the_middle_of_a_solve(mode, compilations, monkeypatch):
    f = rand(1, 1, 8, 8).requires_grad_()
    expected = grad(PrimalDualSolver(gradient=mode)(rof(f, 0.3), f).square().sum(), f)
    monkeypatch.setattr(policy, "_savings", {})
    monkeypatch.setattr(policy, "_compile_seconds", lambda: 0.015)
    assert_close(grad(PrimalDualSolver(gradient=mode)(rof(f, 0.3), f).square().sum(), f), expected)
    assert compilations


def test_auto_does_not_trace_a_users_code_for_a_short_solve(compilations, monkeypatch):
    monkeypatch.setattr(policy, "_compile_seconds", lambda: 0)
    f = rand(1, 1, 8, 8)
    energy = rof(f) + L1(LinearMap(torch.neg) @ u)
    PrimalDualSolver(20, None)(energy, f)
    assert not compilations
    assert "compiled: yes" in PrimalDualSolver(10**5, None).explain(energy, f)


def test_without_a_compiler(monkeypatch):
    f = rand(1, 1, 8, 8)
    expected = PrimalDualSolver(compile=False)(rof(f), f)
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(policy, "_compile_seconds", lambda: -math.inf)
    with pytest.raises(RuntimeError, match=r"C\+\+ compiler"):
        PrimalDualSolver(compile=True)(rof(f), f)
    assert torch.equal(PrimalDualSolver()(rof(f), f), expected)


def test_an_operator_outside_torch_is_not_frozen_into_a_kernel(monkeypatch):
    def flip(x):
        return torch.from_numpy(x.numpy()[..., ::-1].copy())

    f = rand(1, 1, 4, 4)
    energy = SquaredL2(LinearMap(flip, flip) @ u - f)
    with pytest.raises(RuntimeError, match="cannot be compiled"):
        PrimalDualSolver(compile=True)(energy, f)
    monkeypatch.setattr(policy, "_compile_seconds", lambda: 0)
    monkeypatch.setattr(policy, "_TRACING", 0)
    with pytest.warns(RuntimeWarning, match="running uncompiled"):
        assert_close(PrimalDualSolver()(energy, f), flip(f), rtol=0, atol=1e-4)
