"""A user's own terms and operators: fused where that is safe, and never stale."""

import itertools
import types

import numpy as np
import pytest
import torch
from cases import u
from emitters import assert_same_as_plain
from reference import rand
from torch.autograd import forward_ad
from torch.testing import assert_close

from torchpd import DiagonalSteps, PrimalDualSolver, Term
from torchpd.operators import Gradient, LinearMap, Matrix
from torchpd.terms import L1, TV, Prior, SquaredL2

GAIN, SETTINGS, FIXED = 1.0, types.SimpleNamespace(gain=1.0), {"max_iter": 12, "tol": None}


class Pinball(Term):
    gain = 1.0

    def __init__(self, expression, q=0.7, weight=0.2):
        super().__init__(expression, weight, q=q)
        self.is_mirrored, self.table = False, {"gains": [1.0]}

    def value(self, z):
        return torch.maximum(self.q * z, (self.q - 1) * z)

    def prox(self, z, step):
        step = step * GAIN * SETTINGS.gain * self.gain * self.table["gains"][0]
        if self.is_mirrored:
            return z - z.clamp(-step * self.q, step * (1 - self.q))
        return z - z.clamp(step * (self.q - 1), step * self.q)


def shrinking(amount):
    """An L1 whose threshold is multiplied by `amount(self, z)`."""

    class Shrinking(Term):
        calls = 0

        def value(self, z):
            return z.abs()

        def prox(self, z, step):
            return z - z.clamp(-(limit := step * amount(self, z)), limit)

    return Shrinking(Gradient() @ u, 0.1)


def calls_in_torch(energy, f):
    text = PrimalDualSolver(1).explain(energy, f)
    return [line.split("torch: ")[1] for line in text.splitlines() if "torch: " in line]


def test_a_term_of_plain_torch_calls_is_one_kernel_with_the_rest():
    f, q = rand(2, 1, 6, 7).requires_grad_(), rand(6, 7).requires_grad_()

    def build():
        return SquaredL2(u - f) + Pinball(Gradient() @ u, q)

    assert "several iterations per sweep" in PrimalDualSolver().explain(build(), f)
    assert_same_as_plain(build, f, [f, q], report=True, **FIXED)


def test_a_term_may_overwrite_its_dual():
    class InPlace(Term):
        def value(self, z):
            return z.abs()

        def conjugate_prox(self, y, step, weight):
            y *= 1.0
            return y.clamp_(-weight, weight)

    f, solver = rand(1, 1, 6, 7), PrimalDualSolver(**FIXED)
    own, ours = (SquaredL2(u - f) + kind(Gradient() @ u, 0.1) for kind in (InPlace, L1))
    assert not calls_in_torch(own, f)
    assert_close(solver(own, f), solver(ours, f))


def test_numbers_and_branches_that_change_between_solves(monkeypatch, compilations):
    f, term, seen = rand(1, 1, 6, 7), Pinball(Gradient() @ u), []
    energy = SquaredL2(u - f) + term
    changes = [
        lambda: monkeypatch.setitem(globals(), "GAIN", 0.9),
        lambda: monkeypatch.setattr(SETTINGS, "gain", 0.8),
        lambda: monkeypatch.setattr(Pinball, "gain", 0.7),
        lambda: term.table["gains"].insert(0, 0.6),
        lambda: setattr(term, "is_mirrored", True),
        lambda: setattr(term, "gain", 0.4),
        lambda: setattr(term, "q", 0.2),
        lambda: monkeypatch.setattr(Pinball, "prox", lambda self, z, step: z / (1 + step)),
    ]
    counts = []
    for change in (lambda: None, *changes):
        change()
        assert_same_as_plain(lambda: energy, f, **FIXED)
        x = PrimalDualSolver(**FIXED)(energy, f)
        assert not any(torch.allclose(x, other) for other in seen)
        seen.append(x)
        counts.append(len(compilations))
    assert counts[5] == counts[6] == counts[7]


def test_a_number_deep_inside_a_denoiser():
    f, denoiser = rand(1, 1, 6, 7), torch.nn.Sequential(torch.nn.Softshrink(0.1))
    energy = SquaredL2(u - f) + Prior(u, denoiser)
    for denoiser[0].lambd in (0.1, 0.3):
        assert not calls_in_torch(energy, f)
        assert_same_as_plain(lambda: energy, f, **FIXED)


def test_a_number_that_the_callback_changes(monkeypatch):
    def anneal(solution):
        SETTINGS.gain *= 0.5

    f, found = rand(1, 1, 6, 7), []
    for compile in (True, False):
        monkeypatch.setattr(SETTINGS, "gain", 1.0)
        energy = SquaredL2(u - f) + Pinball(Gradient() @ u)
        found.append(
            PrimalDualSolver(20, None, compile=compile).solve(energy, f, callback=anneal).x
        )
    assert_close(*found)


def counting_on_itself(term, z):
    term.calls += 1
    return 1 if term.calls < 6 else 0.3


def counting_in_a_list():
    calls = []
    return lambda term, z: calls.append(0) or 1 / len(calls)


def counting_in_a_closure():
    calls = 0

    def amount(term, z):
        nonlocal calls
        calls += 1
        return 1 / calls

    return amount


def counting_with_an_iterator():
    counter = itertools.count(1)
    return lambda term, z: 1 / next(counter)


def counting_in_a_tensor():
    calls = torch.zeros((), dtype=torch.float64)
    return lambda term, z: 1 / calls.add_(1)


def catching(term, z):
    try:
        return float(z.abs().mean())
    except Exception:
        return 0.0


IMPURE = {
    "an attribute": lambda: counting_on_itself,
    "a list": counting_in_a_list,
    "a closure": counting_in_a_closure,
    "an iterator": counting_with_an_iterator,
    "a tensor": counting_in_a_tensor,
    "a branch on values": lambda: lambda term, z: 1.0 if z.abs().mean() > 0.3 else 0.2,
    "a caught error": lambda: catching,
    "NumPy": lambda: lambda term, z: float(np.median(np.abs(z.numpy()))),
    "random numbers": lambda: lambda term, z: torch.rand_like(z),
    "NumPy's random numbers": lambda: lambda term, z: np.random.rand(),
    "an unknown function": lambda: lambda term, z: z.cumsum(-1).cos().abs(),
}


@pytest.mark.parametrize("name", IMPURE)
def test_a_term_that_is_not_pure_really_runs_in_every_iteration(name):
    def build():
        torch.manual_seed(1)
        np.random.seed(1)
        return SquaredL2(u - f) + shrinking(IMPURE[name]())

    f = rand(1, 1, 6, 7)
    assert calls_in_torch(build(), f) == ["Shrinking.conjugate_prox"]
    assert_same_as_plain(build, f, **FIXED)


def test_a_custom_derivative_and_no_grad_are_kept():
    class Halved(torch.autograd.Function):
        forward = staticmethod(lambda ctx, z: z.abs())
        backward = staticmethod(lambda ctx, g: g / 2)

    def frozen(term, z):
        with torch.no_grad():
            return 1 / (1 + z.abs())

    f = rand(1, 1, 6, 7).requires_grad_()
    for amount in (lambda term, z: Halved.apply(z), frozen):
        assert_same_as_plain(lambda a=amount: SquaredL2(u - f) + shrinking(a), f, [f], **FIXED)


def test_a_network_as_a_prior_gets_its_gradients():
    f, network = rand(1, 1, 6, 7), torch.nn.Conv2d(1, 1, 3, padding=1).double()
    energy = SquaredL2(u - f) + Prior(u, network)
    assert_same_as_plain(lambda: energy, f, list(network.parameters()), **FIXED)


def test_an_operator_in_numpy_runs_between_the_kernels():
    def flip(x):
        return torch.from_numpy(x.numpy()[..., ::-1].copy())

    energy = SquaredL2(LinearMap(flip, flip) @ u - (f := rand(1, 1, 4, 4)))
    assert calls_in_torch(energy, f) == ["LinearMap(flip)", "adjoint of LinearMap(flip)"]
    assert_close(PrimalDualSolver(compile=True)(energy, f), flip(f), rtol=0, atol=1e-4)


def test_a_faulty_term_reports_its_own_error():
    f = rand(1, 1, 6, 7)
    with pytest.raises(RuntimeError, match="size of tensor"):
        PrimalDualSolver()(SquaredL2(u - f) + shrinking(lambda term, z: z.new_ones(5)), f)


def test_forward_mode_and_batched_gradients():
    def solve(f, compile="auto"):
        return PrimalDualSolver(4, None, DiagonalSteps(), compile=compile)(
            SquaredL2(u - f) + TV(u, 0.1), f
        )

    f, tangent = rand(1, 1, 3, 4), rand(1, 1, 3, 4)
    jacobian = torch.autograd.functional.jacobian(lambda f: solve(f, False), f)
    assert_close(torch.autograd.functional.jacobian(solve, f, vectorize=True), jacobian)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(solve(forward_ad.make_dual(f, tangent))).tangent
    assert_close(found, torch.tensordot(jacobian, tangent, 4))


READERS = {
    "item": lambda z: z.abs() + 0 * z.sum().item(),
    "numpy": lambda z: torch.from_numpy(np.abs(z.numpy())),
    "branch": lambda z: z.abs() if z.isfinite().all() else z,
}


@pytest.mark.parametrize("is_dualised", [False, True])
@pytest.mark.parametrize("reader", READERS)
def test_a_value_that_reads_its_argument(reader, is_dualised):
    class Reading(Term):
        def value(self, z):
            return READERS[reader](z)

        def prox(self, z, step):
            return z - z.clamp(-step, step)

    f, e = rand(1, 1, 8, 8), Gradient() @ u if is_dualised else u - 0.5
    found, ours = (PrimalDualSolver().solve(SquaredL2(u - f) + h(e, 0.1), f) for h in (Reading, L1))
    assert_close(found.energy, ours.energy, rtol=1e-4, atol=0)


def test_a_polynomial_that_reads_its_data():
    class Scaled(Term):
        def value(self, z):
            return self.c * z * z / 2

        def prox(self, z, step):
            return z / (1 + step * self.c)

        def polynomial(self):
            return self.c.item(), None

    A, y = rand(9, 4) * torch.logspace(0, -3, 4), rand(1, 9)
    found = PrimalDualSolver().solve(Scaled(Matrix(A) @ u - y, c=3.0), 0 * y[:, :4])
    best = 1.5 * (A @ torch.linalg.lstsq(A, y.T).solution - y.T).square().sum()
    assert_close(found.energy[0], best, rtol=1e-4, atol=0)
