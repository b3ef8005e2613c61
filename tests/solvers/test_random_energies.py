import torch
from cases import CONVEX, SMALL, TERMS, u
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from reference import rand, randn

from torchpd import ConicSolver, PrimalDualSolver
from torchpd import operators as op
from torchpd.terms import L1, L2, L21, Huber, LInf, SquaredL2

OPERATORS = {
    "identity": lambda shape: op.Identity(),
    "gradient": lambda shape: op.Gradient(),
    "hessian": lambda shape: op.Hessian(),
    "blur": lambda shape: op.Blur(rand(3, 2) / 3),
    "circular blur": lambda shape: op.Blur(rand(2, 3) / 3, "circular"),
    "filters": lambda shape: op.Convolution(randn(2, shape[1], 3, 3) / 3),
    "warp": lambda shape: op.Warp(randn(1, 2, *shape[2:])),
    "mask": lambda shape: op.Multiply(rand(*shape) > 0.4),
    "matrix": lambda shape: op.Matrix(randn(7, torch.Size(shape[1:]).numel()) / 3),
    "framelet": lambda shape: op.Framelet(),
}
# Each builds c * h(e / s): the same term of e, whatever the scales s and c.
NORMS = {
    "l1": lambda e, s, c: L1(e, c / s),
    "l21": lambda e, s, c: L21(e, c / s, dim=1),
    "l2": lambda e, s, c: L2(e, c / s),
    "max": lambda e, s, c: LInf(e, c / s),
    "square": lambda e, s, c: SquaredL2(e, c / s**2),
    "huber": lambda e, s, c: Huber(e, c / s, 0.2 * s),
}
scales = st.integers(-6, 6).map(lambda exponent: 10.0**exponent)
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=25, phases=[Phase.generate]
)


def assert_agree(ours, theirs, scale=1.0):
    assert ours.converged.all()
    assert ((ours.energy / scale - theirs.energy).abs() <= 1e-4 * theirs.energy.abs()).all()
    assert (ours.gap / scale >= ours.energy / scale - theirs.energy - 1e-6).all()


@seeded
@given(
    st.tuples(st.integers(1, 2), st.integers(1, 2), st.integers(1, 5), st.integers(2, 6)),
    st.sampled_from(["square", "l1", "huber"]),
    st.lists(
        st.tuples(st.sampled_from(list(NORMS)), st.sampled_from(list(OPERATORS)), scales),
        min_size=1,
        max_size=3,
    ),
    scales,
    scales,
    st.integers(0, 1000),
)
def test_any_scale_of_data_operators_and_energy(shape, fidelity, rows, s, c, seed):
    torch.manual_seed(seed)
    f = rand(*shape)
    plain, scaled = NORMS[fidelity](u - f, 1, 1), NORMS[fidelity](u - s * f, s, c)
    for norm, name, gain in rows:
        A, weight = OPERATORS[name](shape), 0.1 + rand().item()
        b = 0.3 * torch.randn_like(A(f))
        plain += NORMS[norm](A @ u - b, 1, weight)
        scaled += NORMS[norm]((gain * A) @ u - gain * s * b, gain * s, c * weight)
    assert_agree(PrimalDualSolver().solve(scaled, s * f), ConicSolver().solve(plain, f), c)


@seeded
@given(st.sampled_from(CONVEX), st.sampled_from(list(NORMS)), st.integers(0, 1000))
def test_any_term_behind_an_operator(name, norm, seed):
    torch.manual_seed(seed)
    f, A = randn(*SMALL), op.Identity() + op.Blur(randn(3, 3) / 10)
    energy = SquaredL2(u - f) + TERMS[name](rand, A @ u, 0.5) + NORMS[norm](u - 0.5, 1, 0.2)
    assert_agree(PrimalDualSolver().solve(energy, f), ConicSolver().solve(energy, f))
