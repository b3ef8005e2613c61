"""Terms that have a gradient and no prox, in both first-order solvers."""

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from cases import u
from reference import rand, randn
from torch import nn
from torch.testing import assert_close

from torchpd import (
    ConicSolver,
    ConvergenceWarning,
    FixedSteps,
    ForwardBackwardSolver,
    PrimalDualSolver,
    Status,
    Term,
    Variable,
)
from torchpd.operators import Blur, Fourier, Gradient, Matrix
from torchpd.terms import KL, L1, TV, Box, Exp, NonNegative, Power, Smooth, SquaredL2

BOTH = pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
A = Blur(torch.tensor([[1.0, 2, 1], [2, 4, 2], [1, 2, 1]]) / 16)
# name: (function of z and f, the same as terms with a prox)
FUNCTIONS = {
    "squares": (lambda z, f: (z - f) ** 2 / 2, lambda e, f: SquaredL2(e - f)),
    "fourth power": (lambda z, f: (z - f) ** 4 / 4, lambda e, f: Power(e - f, 4)),
    "exponential": (
        lambda z, f: (z - f).exp() + (f - z).exp(),
        lambda e, f: Exp(e - f) + Exp(f - e),
    ),
    "counts": (
        lambda z, f: z + 0.05 - f + f * (f / (z + 0.05)).log(),
        lambda e, f: KL(e + 0.05, f),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("kind", "rough"), [(PrimalDualSolver, TV(u, 0.02)), (ForwardBackwardSolver, L1(u, 0.02))]
)
def test_backtracking_reaches_the_conic_optimum(name, dtype, kind, rough):
    (function, exact), f = FUNCTIONS[name], (0.1 + rand(2, 1, 6, 7)).to(dtype)
    start, others = torch.tensor([0, 9.0]).view(2, 1, 1, 1) + 0 * f, rough + NonNegative(u)
    term = Smooth(A @ u, lambda z: function(z, f.to(z)), convex=True)
    found = kind(compile=False).solve(term + others, start)
    assert found.status == [Status.CONVERGED] * 2
    assert (found.x >= 0).all()
    assert_close(
        found.energy, ConicSolver().solve(exact(A @ u, f) + others, f).energy, rtol=2e-4, atol=0
    )


@pytest.mark.parametrize(("scale", "weight"), [(1e-4, 1e-5), (1e4, 1e3), (1e4, 1e-6)])
@pytest.mark.parametrize("is_given", [False, True])
def test_the_step_follows_any_units(scale, weight, is_given):
    f = torch.rand(1, 1, 8, 8)
    constant = scale**-2 if is_given else None
    term = Smooth(A @ u, lambda z: (z / scale - f) ** 2 / 2, weight, constant)
    found = PrimalDualSolver().solve(term + TV(u, 0.02 * weight / scale), 0 * f)
    expected = ConicSolver().solve(SquaredL2(A @ u - f) + TV(u, 0.02), f)
    assert found.converged.all()
    assert found.iterations < 1000
    assert_close(found.energy / weight, expected.energy, rtol=2e-4, atol=0)


def test_fixed_steps_give_the_iteration_of_condat_and_vu():
    f, (tau, sigma) = rand(1, 1, 5, 6), (0.3, 0.2)
    x, ahead, y = f.clamp(0.1, 0.9), f.clamp(0.1, 0.9), 0
    for _ in range(6):
        y = (y + sigma * Gradient()(ahead)).clamp(-0.1, 0.1)
        slope = A.adjoint((A(x).tanh() - f) / A(x).cosh() ** 2) + Gradient().adjoint(y)
        new = (x - tau * slope).clamp(0.1, 0.9)
        x, ahead = new, 2 * new - x
    energy = Smooth(A @ u, lambda z: (z.tanh() - f) ** 2 / 2) + TV(u, 0.1, isotropic=False)
    found = PrimalDualSolver(6, None, FixedSteps(tau, sigma))(energy + Box(u, 0.1, 0.9), f)
    assert_close(found, x)


@BOTH
def test_an_energy_that_is_not_convex_ends_at_a_stationary_point_and_says_no_more(kind):
    def wells(z):
        return (z * z - 1) ** 2 + 0.3 * z + 1

    start = torch.tensor([[0.7, 0.9, -0.8]]).double()
    found = kind(tol=1e-9).solve(Smooth(u, wells), start)
    roots = [scipy.optimize.brentq(lambda z: 4 * z**3 - 4 * z + 0.3, a, a + 1) for a in (0.5, -1.5)]
    assert_close(found.x[0].tolist(), [roots[0], *roots], atol=1e-4, rtol=0)
    assert (found.status, found.converged.item()) == ([Status.STATIONARY], True)
    assert found.gap.isinf().all()


@BOTH
def test_phase_retrieval_of_a_complex_variable(kind):
    truth, masks = (torch.randn(*s, 4, 4, dtype=torch.complex128) for s in ((1, 1), (1, 6)))
    masked = Fourier() @ (masks * u.expand(1, 6, 4, 4))
    f = masked({"u": truth}).abs().square()
    term = Smooth(masked, lambda z: (z.real**2 + z.imag**2 - f) ** 2 + 1e-3)
    found = kind(tol=1e-8)(term, truth + 0.1 * torch.randn_like(truth))
    assert_close(masked({"u": found}).abs().square(), f, atol=1e-3, rtol=0)


@BOTH
@pytest.mark.parametrize(
    "settings", [(9, None, "unrolled"), (9, None, "checkpoint"), (3000, 1e-12, "implicit")]
)
def test_a_networks_energy_has_the_gradients_of_differences(kind, settings):
    f, weight = rand(1, 1, 4, 4).requires_grad_(), rand(1).add(0.5).requires_grad_()
    network = nn.Sequential(nn.Conv2d(1, 2, 2), nn.Softplus()).double()
    solver = kind(*settings[:2], gradient=settings[2])
    rough = TV(u, 0.02) if kind is PrimalDualSolver else L1(u, 0.02)

    def solved(*_):
        return solver(SquaredL2(u - f) + Smooth(u, network, weight) + rough, f)

    given = f, weight, *network.parameters()
    assert torch.autograd.gradcheck(solved, given, eps=1e-5, atol=1e-4, fast_mode=True)


@BOTH
def test_steps_that_leave_the_domain_spoil_neither_answer_nor_gradient(kind):
    f = (0.01 + rand(2, 1, 3, 3) / 10).requires_grad_()
    x = kind(99, None)(Smooth(u, lambda z: z - f * z.log()), 3 + 0 * f.detach())
    assert (x > 0).all()
    assert_close(x, f, atol=0.01, rtol=0)
    if kind is PrimalDualSolver:
        assert torch.autograd.grad(x.sum(), f)[0].isfinite().all()


@BOTH
def test_a_sample_does_not_depend_on_its_neighbours_nor_on_a_saved_state(kind):
    def solve(f, count, state=None):
        energy = Smooth(A @ u, lambda z: (z**3 - f) ** 2) + L1(u, 0.01)
        return kind(count, None).solve(energy, f, state)

    f = rand(3, 1, 5, 5) * torch.tensor([1, 30, 0.01]).view(3, 1, 1, 1)
    assert_close(solve(f, 20).x[:1], solve(f[:1], 20).x)
    assert_close(solve(f, 12, solve(f, 8).state).x, solve(f, 20).x)


@BOTH
@pytest.mark.parametrize("has_constant", [False, True])
def test_a_users_term_needs_only_its_gradient(kind, has_constant):
    class Logistic(Term):
        is_convex = True

        def value(self, z):
            return F.softplus(z)

        def gradient(self, z):
            return z.sigmoid()

    if has_constant:
        Logistic.lipschitz = lambda self: 0.25
    matrix, start = randn(20, 4), torch.zeros(1, 4).double()
    found = kind(tol=1e-8).solve(Logistic(Matrix(matrix) @ u + 1) + SquaredL2(u, 0.1), start)
    expected = scipy.optimize.minimize(
        lambda x: float(F.softplus(matrix @ torch.tensor(x) + 1).sum() + 0.05 * (x @ x)), [0.0] * 4
    )
    assert found.status == [Status.CONVERGED]
    assert found.energy.item() == pytest.approx(expected.fun, rel=1e-7)


def test_two_variables_and_inference_mode():
    v, f = Variable("v"), torch.rand(1, 1, 6, 6)
    energy = Smooth(u + v, lambda z: (z - f) ** 2 / 2) + TV(u, 0.05) + L1(v, 0.1)
    with torch.inference_mode():
        found = PrimalDualSolver().solve(energy, {"u": f, "v": 0 * f})
    expected = ConicSolver().solve(SquaredL2(u + v - f) + TV(u, 0.05) + L1(v, 0.1), {"u": f})
    assert_close(found.energy, expected.energy, rtol=2e-4, atol=0)
    assert not PrimalDualSolver(3, None)(energy, {"u": f})["u"].requires_grad


@BOTH
def test_bad_functions_and_data_are_named(kind):
    f = torch.rand(2, 3)
    with pytest.raises(ValueError, match="do not sum over the samples"):
        kind()(Smooth(u, lambda z: z.square().sum()), f)
    with pytest.raises(ValueError, match="autograd cannot see"):
        kind()(Smooth(u, lambda z: z.detach().square()), f)
    g = f.index_fill(0, torch.tensor([1]), torch.nan)
    with pytest.warns(ConvergenceWarning, match="sample 1"):
        found = kind().solve(Smooth(u, lambda z: (z - g) ** 2 + 1), 0 * f)
    assert found.converged.tolist() == [True, False]
