import copy
import math
import pickle

import numpy as np
import pytest
import torch
from cases import CONVEX, GLOBAL, SMALL, TERMS, u
from reference import rand, randn
from torch.testing import assert_close

from torchpd import ConicSolver, PrimalDualSolver, Variable, cat, terms
from torchpd.operators import Gradient
from torchpd.terms import KL, L1, L21, TGV, TV, Box, Huber, Simplex, SquaredL2
from torchpd.terms.base import Weighted
from torchpd.terms.geometry import simplex_threshold
from torchpd.testing import check_term


def test_the_table_has_every_term():
    built = [build(rand, u, 1.0) for build in TERMS.values()]
    listed = {type(t.term if isinstance(t, Weighted) else t).__name__ for t in built}
    assert set(terms.__all__) - listed == {"Term"}


@pytest.mark.parametrize("weight", ["one", "zero", "per sample", "per pixel"])
@pytest.mark.parametrize("name", TERMS)
def test_contract(name, weight):
    per_pixel = rand(2) if name in GLOBAL else rand(2, 1, 1, 1 if name == "Simplex" else 4)
    w = {"one": 1.0, "zero": 0.0, "per sample": 3 * rand(2), "per pixel": per_pixel}[weight]
    check_term(TERMS[name](rand, u, w), rand(*SMALL))


@pytest.mark.parametrize("name", CONVEX)
def test_prox_against_an_interior_point_method(name):
    f = randn(*SMALL)
    energy = SquaredL2(u - f) + TERMS[name](rand, u, 0.1 + rand(2))
    ours, theirs = PrimalDualSolver(tol=1e-9).solve(energy, f), ConicSolver().solve(energy, f)
    assert_close(ours.energy, theirs.energy, rtol=1e-6, atol=1e-7)
    assert_close(ours.x, theirs.x, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "name", ["SquaredL2", "L1", "L21", "L2", "LInf", "Huber", "Power 1.3", "Nuclear", "Ball", "TV"]
)
def test_norms_on_complex_data(name):
    f = torch.complex(randn(*SMALL), randn(*SMALL))
    term = TERMS[name](rand, u, 0.4)
    check_term(term, f)
    ours, theirs = (
        s.solve(SquaredL2(u - f) + term, f) for s in (PrimalDualSolver(), ConicSolver())
    )
    assert_close(ours.energy, theirs.energy, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        (SquaredL2(u, 2), 25),
        (L1(u, 2), 14),
        (L21(u, 2, dim=1), 10),
        (terms.L2(u), 5),
        (terms.LInf(u), 4),
        (Huber(u, 2, 3.5), 2 * (9 / 7 + 4 - 1.75)),
        (Huber(u, 1, 2, dim=1), 4),
        (KL(u, torch.tensor([[0.0, 2.0]])), 3 + 2 - 2 * math.log(2)),
        (terms.Linear(u, torch.tensor([[1.0, -2.0]]), 3), -15),
        (terms.Power(u, 3), 91 / 3),
        (terms.Exp(u - 3), 1 + math.e),
        (terms.NegLog(u), -math.log(12)),
        (terms.Quadratic(u, torch.tensor([[2.0, 1.0], [1.0, 2.0]])), 37),
        (Box(u, 0, 4), 0),
        (Box(u, 0, 3.9), math.inf),
        (3 * (L1(u) + SquaredL2(u)), 58.5),
        (sum([L1(u), L1(-u / 2)]), 10.5),
        (L1(cat([u[:, 1:] - 1, 2 - u])), 6),
    ],
)
def test_values(term, value):
    assert term(torch.tensor([[3.0, 4.0]]).double()).item() == pytest.approx(value)


def test_tv_values_with_a_weight_map():
    x, w = rand(2, 3, 4, 5), rand(2, 1, 4, 5)
    g = Gradient()(x)
    assert_close(TV(u, w)(x), (w[:, 0] * g.square().sum((1, 2)).sqrt()).sum((1, 2)))
    assert_close(TV(u, w, couple_channels=False)(x), (w * g.norm(dim=2)).sum((1, 2, 3)))
    assert_close(TV(u, w, isotropic=False)(x), (w * g.abs().sum(2)).sum((1, 2, 3)))


def test_tgv_evaluates_to_its_minimum():
    f = rand(1, 1, 8, 8)
    energy = SquaredL2(u - f) + TGV(u, 0.1)
    best = ConicSolver().solve(energy, f)
    assert_close(energy(best.x), best.energy, rtol=1e-4, atol=0)


@pytest.mark.parametrize("labels", [1, 2, 5, 12, 24, 40])
def test_simplex_projection(labels):
    x = PrimalDualSolver()(SquaredL2(u - (f := 3 * randn(1, labels, 6))) + Simplex(u), f)
    assert_close(x, ConicSolver()(SquaredL2(u - f) + Simplex(u), f), atol=1e-3, rtol=0)
    assert_close(x.sum(1), torch.ones(1, 6).double())


@pytest.mark.parametrize("labels", [3, 24, 25])
def test_the_threshold_of_a_simplex_and_its_derivatives_at_ties(labels):
    z, total = randn(2, labels, 3), 1 + rand(2, 1, 1)
    z[0, :, 0], z[1, :2, 1] = 0.3, 5.0
    for needs_gradient in (False, True):
        threshold = simplex_threshold(z.requires_grad_(needs_gradient), total, 1)
        assert_close((z - threshold).relu().sum(1, keepdim=True), total.expand(2, 1, 3))
        assert_close(simplex_threshold(z, 0.0, 1), z.amax(1, keepdim=True))
    inputs = z, total.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *given: simplex_threshold(*given, 1), inputs, check_forward_ad=True, fast_mode=True
    )


@pytest.mark.parametrize(
    "name", ["Box", "NonNegative", "Equal", "Simplex", "Ball", "SecondOrderCone"]
)
def test_a_feasible_point_stays(name):
    solver, constraint = PrimalDualSolver(max_iter=1, tol=None), TERMS[name](rand, u, 1.0)
    feasible = solver(constraint, 3 * randn(*SMALL))
    assert_close(solver(constraint, feasible), feasible, rtol=0, atol=1e-14)


def test_check_term_finds_a_wrong_prox():
    class Wrong(terms.Term):
        def value(self, z):
            return z.abs()

        def prox(self, z, step):
            return z / (1 + step)

    with pytest.raises(AssertionError, match="not a minimiser"):
        check_term(Wrong(u), rand(*SMALL))


def test_variables_are_equal_by_name():
    assert pickle.loads(pickle.dumps(u)) == copy.deepcopy(u) == Variable("u") != Variable("v")


def test_numpy_data_joins_expressions_from_either_side():
    f = np.array([[1.0, 2.0]])
    assert (np.float64(2) * L1(f - f * u))(torch.full((1, 2), 2.0)).item() == 6


@pytest.mark.parametrize(
    "build", [lambda: u * u, lambda: u**2, lambda: abs(u), lambda: 1 / u, lambda: u / u]
)
def test_what_is_not_affine_is_refused_at_once(build):
    with pytest.raises(TypeError, match="not affine"):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: L1(u, -1), "weight of L1 must not be negative"),
        (lambda: TV(u, -rand(2)), "weight of TV must not be negative"),
        (lambda: -2 * L1(u), "weight .* must not be negative"),
        (lambda: TGV(u, 1, -1), "second_weight"),
        (lambda: L1(u, math.nan), "must be finite"),
        (lambda: KL(u, -rand(2, 3)), "counts f of KL"),
        (lambda: Box(u, 1, 0), "lower of Box"),
        (lambda: Box(u, 1 + rand(3), rand(3))(rand(2, 3)), "lower of Box"),
        (lambda: Huber(u, delta=0), "delta"),
        (lambda: terms.Quadratic(u, -torch.eye(3))(rand(2, 3)), "semidefinite"),
        (lambda: L1(u, rand(3))(rand(2, 3)), r"weight of L1 has shape \(3,\)"),
        (lambda: L1(u - rand(2, 4))(rand(2, 3)), r"in L1: data of shape \(2, 4\)"),
        (lambda: L1(u - rand(2, 3).to("meta"))(rand(2, 3)), "device"),
        (lambda: L21(u, dim=0)(rand(2, 3)), "dim"),
        (lambda: u[0], "samples are independent"),
        (lambda: cat([u, u], 0), "samples are independent"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
