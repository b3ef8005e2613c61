import copy
import gc
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cases import CONVEX, SMALL, TERMS, u
from reference import camera, gaussian, rand, randn
from torch.testing import assert_close

import torchpd
from torchpd import (
    ConicSolver,
    ConvergenceWarning,
    DiagonalSteps,
    FixedSteps,
    ForwardBackwardSolver,
    PrimalDualSolver,
    Status,
    Variable,
)
from torchpd.operators import Blur, Gradient, LinearMap, Matrix, Operator
from torchpd.terms import L1, TGV, TV, Box, Equal, Linear, NonNegative, Prior, SquaredL2

SOLVERS = [PrimalDualSolver, ForwardBackwardSolver]


def rof(f, weight=0.1, delta=None):
    return SquaredL2(u - f) + TV(u, weight, delta=delta)


def noisy(size=16):
    return camera(size) + 0.1 * randn(1, 1, size, size)


def test_a_tensor_for_a_tensor_and_a_dict_for_a_dict():
    f, solver, w = noisy(), PrimalDualSolver(), Variable("w")
    assert solver(SquaredL2(u - f) + TGV(u, 0.1), f).shape == f.shape
    assert list(solver(SquaredL2(u - f) + TGV(u, 0.1), {u: f})) == ["u"]
    two = solver(SquaredL2(u - f) + L1(Gradient() @ u - w) + SquaredL2(w), {"u": f})
    assert two["w"].shape == (1, 1, 2, 16, 16)
    assert solver(SquaredL2(Blur(rand(3, 3), "valid") @ u - f) + SquaredL2(u)).shape[-1] == 18


def test_fixed_steps_are_algorithm_1_of_the_paper():
    f, G, (tau, sigma, theta) = noisy(), Gradient(), (0.2, 0.5, 0.8)
    x, ahead, y = f, f, 0
    for _ in range(17):
        y = y + sigma * G(ahead)
        y = y / (y.norm(dim=2, keepdim=True) / 0.1).clamp(min=1)
        x, old = (x - tau * G.adjoint(y) + tau * f) / (1 + tau), x
        ahead = x + theta * (x - old)
    assert_close(PrimalDualSolver(17, None, FixedSteps(tau, sigma, theta))(rof(f), f), x)


@pytest.mark.parametrize("alpha", [0, 0.5, 1, 2])
def test_diagonal_steps_converge(alpha):
    energy = SquaredL2(Blur(rand(3, 3) / 4) @ u - (f := noisy(8))) + TV(u, 0.1)
    found = PrimalDualSolver(steps=DiagonalSteps(alpha)).solve(energy, f)
    assert_close(found.energy, ConicSolver().solve(energy, f).energy, rtol=1e-4, atol=0)


def test_explain_shows_the_split(capsys):
    f, kernel = noisy(), gaussian(3, 1)
    PrimalDualSolver().explain(SquaredL2(Blur(kernel, "circular") @ u - f) + TV(u), f)
    text = capsys.readouterr().out
    assert "primal step of u: SquaredL2(Blur @ u) by its exact Fourier prox" in text
    assert "dualised: TV(Gradient @ u)" in text
    assert "compiled: yes" in text
    assert "torch: Fourier prox" in text
    assert "kernel: " in text
    joint = PrimalDualSolver().explain(SquaredL2(u - f) + L1(u) + Box(u, 0, 1), f)
    assert "SquaredL2(u), L1(u), Box(u)" in joint


def test_callback_and_progress(capsys):
    f, seen = noisy(), []

    def callback(solution):
        seen.append(solution)
        return len(seen) == 3

    last = PrimalDualSolver().solve(rof(f), f, callback=callback, progress=True)
    assert [s.status[0] for s in (*seen, last)] == [Status.RUNNING] * 3 + [Status.STOPPED]
    assert seen[0].energy > seen[2].energy == last.energy
    assert "it/s" in capsys.readouterr().err


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_used_solver_is_as_good_as_new(kind):
    solver, inputs = kind(), [noisy(), torch.rand(3, 2, 9, 7), noisy(12).float()]
    alone = [kind()(rof(f, delta=0.1), f) for f in inputs]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda f: solver(rof(f, delta=0.1), f), inputs * 2))
    assert all(map(torch.equal, together, alone * 2))


@pytest.mark.parametrize("name", CONVEX)
def test_no_side_effects_and_identical_bits(name):
    made = []

    def tensor(*shape):
        made.append(rand(*shape))
        return made[-1]

    f = tensor(*SMALL)
    energy = SquaredL2(u - f) + TERMS[name](tensor, u, tensor(2)) + L1(LinearMap(torch.neg) @ u)
    before, random = copy.deepcopy(made), torch.get_rng_state()
    solver = PrimalDualSolver(30, None)
    x = solver(energy, f)
    assert torch.equal(x, solver(energy, f))
    assert all(map(torch.equal, made, before))
    assert torch.equal(random, torch.get_rng_state())
    for twin in (copy.deepcopy(energy), pickle.loads(pickle.dumps(energy))):
        assert torch.equal(x, solver(twin, f))


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_weight_per_sample_also_where_the_batch_equals_the_width(kind):
    f, weights = rand(4, 1, 4, 4), torch.tensor([0.0, 0.01, 0.1, 1.0]).double()
    together = kind().solve(rof(f, weights, 0.05), f)
    for k in range(4):
        alone = kind().solve(rof(f[k : k + 1], weights[k].item(), 0.05), f[k : k + 1])
        assert_close(together.x[k], alone.x[0], rtol=0, atol=1e-12)
        assert together.iterations[k] == alone.iterations


@pytest.mark.parametrize("kind", SOLVERS)
def test_an_easy_a_hard_and_a_nan_sample(kind):
    f = torch.cat([torch.ones(1, 1, 16, 16), noisy(), noisy()])
    f[2, 0, 3, 3] = torch.nan
    with pytest.warns(ConvergenceWarning, match="sample 2: .*NaN"):
        together = kind().solve(rof(f, 0.3, 0.01), f)
    assert together.status == [Status.CONVERGED, Status.CONVERGED, Status.BAD_DATA]
    assert together.iterations[0] < together.iterations[1]
    for k in range(2):
        assert_close(together.x[[k]], kind()(rof(f[[k]], 0.3, 0.01), f[[k]]), rtol=0, atol=1e-12)
    with pytest.warns(ConvergenceWarning, match="sample 2: .*NaN"):
        fixed = kind(5, None).solve(rof(f, 0.3, 0.01), f)
    assert fixed.status[1:] == [Status.FIXED_COUNT, Status.BAD_DATA]


def test_conversions_and_state_dicts_leave_nothing_stale():
    f, solver = noisy().float(), PrimalDualSolver()

    def build(kernel, f):
        return SquaredL2(Blur(kernel, "circular") @ u - f) + TV(u, torch.nn.Parameter(f.std() / 9))

    kernel = gaussian(7, 1).float()
    energy, other = build(kernel, f), build(torch.rand(7, 7), torch.rand_like(f))
    expected = solver(energy, f)
    solver(other, f)
    torch.save(energy.state_dict(), buffer := io.BytesIO())
    buffer.seek(0)
    other.load_state_dict(torch.load(buffer, weights_only=True))
    assert torch.equal(solver(other, f), expected)
    assert_close(solver(energy.double(), f.double()), expected.double(), rtol=0, atol=1e-3)


def test_a_kernel_updated_in_place_is_used_for_the_steps_too():
    f, kernel, solver = noisy(), gaussian(7, 1), PrimalDualSolver()
    energy = SquaredL2(Blur(kernel) @ u - f) + TV(u, 0.01)
    solver(energy, f)
    kernel.mul_(30)
    assert torch.equal(
        solver(energy, f), solver(SquaredL2(Blur(kernel.clone()) @ u - f) + TV(u, 0.01), f)
    )


@pytest.mark.parametrize("gradient", [None, "unrolled", "implicit"])
def test_memory_stays_flat_over_many_calls(gradient):
    f, weight = noisy(4), torch.tensor(0.1, requires_grad=bool(gradient))
    solver = PrimalDualSolver(2, None, gradient=gradient or "auto")

    def live_tensors_after(calls):
        for _ in range(calls):
            x = solver(rof(f, weight), f)
            if gradient:
                x.sum().backward()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    gc.collect()
    gc.disable()  # Reference cycles would hold on to images until a collection.
    try:
        assert live_tensors_after(3) == live_tensors_after(200)
    finally:
        gc.enable()


@pytest.mark.parametrize("value", [0.0, 0.7])
@pytest.mark.parametrize("regularizer", [TV, TGV])
def test_a_constant_image_stops_at_once(regularizer, value):
    f = torch.full((1, 1, 9, 9), value)
    solution = PrimalDualSolver().solve(SquaredL2(u - f) + regularizer(u, 0.1), f)
    assert solution.iterations <= 6
    assert torch.equal(solution.x, f)


@pytest.mark.parametrize("scale", [255, 65535])
@pytest.mark.parametrize("fidelity", [SquaredL2, L1])
def test_the_range_of_the_data_does_not_matter(fidelity, scale):
    f, solver, weight = noisy().float(), PrimalDualSolver(), 0.1 if fidelity is SquaredL2 else 0.7
    plain = solver.solve(fidelity(u - f) + TV(u, weight), f)
    weight *= scale if fidelity is SquaredL2 else 1
    scaled = solver.solve(fidelity(u - scale * f) + TV(u, weight), scale * f)
    assert scaled.iterations == plain.iterations
    assert_close(scaled.x / scale, plain.x, rtol=0, atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (1, 1), (2, 2), (7, 5)])
def test_odd_sizes(shape):
    f = rand(1, 1, *shape)
    energy = SquaredL2(u - f) + TGV(u, 0.1) + L1(u, 0.1)
    found, best = PrimalDualSolver().solve(energy, f), ConicSolver().solve(energy, f)
    assert_close(found.energy, best.energy, rtol=1e-4, atol=0)


@pytest.mark.parametrize("layout", ["dense", "sparse", "forward only"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("kind", SOLVERS)
def test_awkward_matrices(kind, scale, layout):
    A, y = randn(8, 8).triu(), randn(1, 8)
    A[2], A[:, 5] = 0, 0
    M = scale * A
    operator = {
        "dense": Matrix(M),
        "sparse": Matrix(M.to_sparse()),
        "forward only": LinearMap(lambda x: x @ M.T),
    }[layout]
    found = kind().solve(SquaredL2(operator @ u - y) + L1(u, 0.1 * scale), 0 * y)
    best = ConicSolver().solve(SquaredL2(Matrix(A) @ u - y) + L1(u, 0.1))
    assert_close(found.energy, best.energy, rtol=1e-4, atol=0)


def test_an_energy_whose_optimum_is_zero_converges():
    A, x = randn(10, 6), randn(1, 6)
    for kind in SOLVERS:
        for dtype in (torch.float32, torch.float64):
            found = kind()(SquaredL2(Matrix(A) @ u - x @ A.T), torch.zeros(1, 6, dtype=dtype))
            assert_close(found, x.to(dtype), rtol=0, atol=1e-4)


def test_faulty_operators_are_refused_before_iterating():
    class Shift(Operator):
        def forward(self, x):
            return x.roll(1, -1)

        def adjoint(self, y):
            return y

    class Affine(Operator):
        def forward(self, x):
            return x + 1

    f = noisy()
    for A, message in [
        (Shift(), "adjoint of Shift"),
        (Gradient() @ Affine(), "Affine is not linear"),
    ]:
        with pytest.raises(ValueError, match=message):
            PrimalDualSolver()(SquaredL2(u - f) + L1(A @ u), f)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "energy",
    [
        Box(u, 0, 1) + Box(u, 2, 3),
        SquaredL2(u) + Box(u, 0, 1) + Equal(Matrix(torch.ones(1, 4)) @ u, 5.0),
        Equal(u[:, 0], 1.0) + Equal(u[:, 0], 1.01),
        Linear(u, 1.0),
        Linear(u, -1.0) + NonNegative(u) + L1(Matrix(torch.eye(4)) @ u, 0.5),
    ],
)
def test_infeasible_and_unbounded_energies_never_converge(energy, dtype):
    for solver in (PrimalDualSolver(3000), ConicSolver()):
        with pytest.warns(ConvergenceWarning, match="infeasible|unbounded"):
            assert not solver.solve(energy, torch.zeros(1, 4, dtype=dtype)).converged.any()


def test_steps_that_are_too_large_do_not_converge():
    f, solver = noisy().float(), PrimalDualSolver(steps=FixedSteps(50, 50))
    with pytest.warns(ConvergenceWarning, match="diverged"):
        solver(SquaredL2(Blur(rand(3, 3)) @ u - f), f)


def test_a_prior_reaches_the_fixed_point_of_its_denoiser():
    f = noisy()
    solution = PrimalDualSolver(tol=1e-8).solve(SquaredL2(u - f) + Prior(u, lambda z: z / 2), f)
    # With τ = 1, halving is the prox of u²/2.
    assert_close(solution.x, f / 2, rtol=0, atol=1e-6)
    assert solution.energy.isnan()
    assert solution.gap.isinf()


def test_a_solver_names_what_it_cannot_take():
    f = noisy()
    with pytest.raises(ValueError, match=r"TV.*no gradient.*PrimalDualSolver"):
        ForwardBackwardSolver()(rof(f), f)
    with pytest.raises(ValueError, match=r"Prior.*no conic form.*PrimalDualSolver"):
        ConicSolver()(Prior(u, torch.tanh), f)
    with pytest.raises(ValueError, match="max_unknowns"):
        ConicSolver()(rof(big := torch.zeros(1, 1, 1000, 1000)), big)
    with pytest.raises(ValueError, match="not installed"):
        ConicSolver("nothing")(rof(f), f)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, f: s(rof(f[0, 0]), f[0, 0]), "in TV: .*batch axis"),
        (lambda s, f: s(rof(f), f[..., 1:]), "in SquaredL2: data of shape"),
        (lambda s, f: s(rof(f), {"v": f}), "'v' is given"),
        (lambda s, f: s(TV(u)), "shape of 'u' does not follow"),
        (lambda s, f: s(L1(u - Variable("w")), f), "dict by name"),
        (lambda s, f: PrimalDualSolver(tol=0), "tol"),
        (lambda s, f: PrimalDualSolver(gradient="exact"), "gradient"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(PrimalDualSolver(), noisy())


def test_every_public_name_resolves():
    assert all(getattr(torchpd, name) for name in torchpd.__all__)
