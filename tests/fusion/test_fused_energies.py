"""The fused path against the plain one, for each emitter, between guard values."""

import itertools
import random
import re
from unittest import mock

import pytest
import torch
from cases import OPERATORS, SMALL, TERMS, u
from emitters import Leaves, assert_agree, assert_same_as_plain
from model_table import MODELS
from reference import rand
from scipy import signal
from torch.testing import assert_close

from torchpd import DiagonalSteps, ForwardBackwardSolver, LearnedSteps, PrimalDualSolver
from torchpd import operators as op
from torchpd.fusion import cache, calls, engine
from torchpd.fusion.cpu import arguments, compiler, correlation, launch, product, trays
from torchpd.terms import KL, L1, L21, TGV, TV, Box, Equal, Huber, Linear, Simplex, SquaredL2

EXPECTS_NAN = pytest.mark.filterwarnings("ignore:.*non-finite input")
pytestmark = [pytest.mark.usefixtures("emitter", "guards"), EXPECTS_NAN]
CASES = [*TERMS, *OPERATORS]
OTHER_EMITTERS = pytest.mark.parametrize("emitter", ["avx2", "triton"], indirect=True)
ALL_EMITTERS = pytest.mark.parametrize("emitter", ["host", "avx2", "triton"], indirect=True)


def case(name, dtype, device="cpu"):
    """The energy's builder, the start and the leaves. The last of several samples holds a NaN."""
    shape, leaves = SMALL if name in TERMS else OPERATORS[name][1], Leaves(dtype, device)
    spoiled = torch.zeros(shape, dtype=dtype, device=device)
    spoiled.view(-1)[-1] = torch.nan if shape[0] > 1 else 0

    def build(t):
        data = SquaredL2(u - (t(*shape) + spoiled))
        if name in TERMS:
            return data + TERMS[name](t, u, t(2))
        return data + L1(OPERATORS[name][0](t) @ u, 0.2)

    leaves.build(build)
    return lambda: leaves.build(build), torch.rand(shape, dtype=dtype).to(device), leaves


@pytest.mark.parametrize("name", CASES)
def test_values_reports_and_gradients_in_double(name):
    assert_same_as_plain(*case(name, torch.float64), report=True, max_iter=7, tol=None)


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_in_single(name):
    assert_same_as_plain(*case(name, torch.float32), max_iter=3, tol=None, steps=DiagonalSteps())


@OTHER_EMITTERS
@pytest.mark.parametrize("name", CASES)
def test_values_from_the_other_emitters(name, emitter):
    build, start, _ = case(name, torch.float32, emitter)
    assert_same_as_plain(build, start, max_iter=2, tol=None, steps=DiagonalSteps())


@OTHER_EMITTERS
@pytest.mark.parametrize("name", ["TV", "KL"])
def test_reports_and_gradients_from_the_other_emitters(name, emitter):
    assert_same_as_plain(*case(name, torch.float64, emitter), report=True, max_iter=7, tol=None)


@pytest.mark.parametrize("name", MODELS)
def test_models(name):
    build, shapes = MODELS[name]
    given = [torch.rand(shape) for shape in shapes]

    def run(dtype, compile):
        torch.manual_seed(1)
        inputs = [x.to(dtype, copy=True).requires_grad_() for x in given]
        x = build(solver=PrimalDualSolver(3, None, compile=compile)).to(dtype)(*inputs)
        return [x, *torch.autograd.grad(x.square().mean(), inputs, materialize_grads=True)]

    exact = run(torch.float64, False)
    assert_agree(run(torch.float64, True), exact)
    # A chain of solves magnifies rounding, so in single precision the plain path sets the bar.
    for fused, plain, truth in zip(
        *(run(torch.float32, c) for c in (True, False)), exact, strict=True
    ):
        assert (fused - truth).abs().max() <= 10 * (plain - truth).abs().max() + 1e-6


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
@pytest.mark.parametrize("mode", ["unrolled", "checkpoint", "implicit"])
def test_each_gradient_mode_to_convergence(mode, kind):
    f, weight = rand(2, 2, 9, 13).requires_grad_(), (0.1 * rand(2)).requires_grad_()

    def build():
        return SquaredL2(u - f) + TV(u, weight, delta=0.1) + Box(u, 0.2, 0.7)

    assert_same_as_plain(build, f, [f, weight], kind, report=True, gradient=mode)


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("size", "kernel", "boundary"),
    [
        ((7, 6), (7, 6), "valid"),
        ((30, 90), (2, 1, 6, 9), "valid"),
        ((5, 131), (1, 3, 1, 27), "reflect"),
        ((41, 65), (29, 2), "zero"),
    ],
)
def test_kernels_of_many_taps(size, kernel, boundary, dtype, threads):
    threads(3)
    f, blur = strided((2, 3, *size), dtype), op.Blur(torch.rand(kernel) / 20, boundary)
    energy = SquaredL2(blur @ u - blur(f.flip(-1))) + TV(u, 0.01)
    assert_same_as_plain(lambda: energy, f, max_iter=5, tol=None, steps="diagonal")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("build", "way"),
    [
        (lambda t: t(2, 1, 25, 1) * t(2, 1, 1, 23), correlation.Separable),
        (lambda t: t(11, 1) * t(1, 13) + 1e-4 * t(11, 13), correlation.Direct),
        (lambda t: t(15, 27) * torch.eye(15, 27), correlation.Direct),
        (lambda t: 0 * t(7, 7), correlation.Direct),
        (lambda t: t(29, 29), type(None)),
    ],
    ids=["separable", "nearly separable", "sparse", "zero", "dense and large"],
)
def test_separable_and_sparse_kernels(build, way, dtype, monkeypatch):
    # Where FFTs take over depends on the width of the processor's vectors.
    lanes = correlation.target.host().lanes(dtype.itemsize)
    monkeypatch.setattr(correlation, "_MOST_READS_PER_LANE", 320 // lanes)
    kernel, f = build(lambda *size: torch.rand(size, dtype=dtype)), strided((2, 3, 33, 70), dtype)
    assert isinstance(correlation.planned(f, kernel, (0, 0)), way)
    blur = op.Blur(kernel / 100, "valid")
    energy = SquaredL2(blur @ u - blur(f.flip(-1))) + TV(u, 0.01)
    assert_same_as_plain(lambda: energy, f, max_iter=5, tol=None, steps="diagonal")


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mode", ["valid", "full"])
@pytest.mark.parametrize("size", [(9, 11), (10, 64), (15, 75), (37, 150)])
def test_separable_correlations_against_scipy(size, mode, dtype, emitter, threads):
    threads(3)
    x, taps = strided((2, 2, *size), dtype), torch.rand(2, 1, 9, 1) * torch.rand(2, 1, 1, 11)
    exact = taps.double().sum(-1, keepdim=True), taps.double().sum(-2, keepdim=True)
    column, row = (factor.to(dtype) for factor in exact)
    found = correlation.Separable(x, column, row, (8, 10) if mode == "full" else (0, 0))(x)
    for b, c in itertools.product(range(2), repeat=2):
        expected = signal.correlate2d(x[b, c].double(), (exact[0] * exact[1])[b, 0], mode)
        error = (found[b, c] - torch.from_numpy(expected)).abs().max()
        assert error <= 16 * torch.finfo(dtype).eps * abs(expected).max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("boundary", ["circular", "reflect", "valid"])
@pytest.mark.parametrize("size", [(37,), (1, 9), (12, 7), (5, 6, 11)])
def test_fourier_filters(size, boundary, dtype, threads):
    threads(2)
    f, kernel = strided((2, 3, *size), dtype), torch.rand(2, 1, *(min(n, 4) for n in size))
    blur = op.Blur(kernel / kernel.sum(), boundary, len(size), "fft")
    energy = SquaredL2(blur @ u - blur(f.flip(-1))) + L1(blur @ u, 0.01)
    assert_same_as_plain(lambda: energy, f, max_iter=3, tol=None, steps=DiagonalSteps())


def test_learned_steps():
    f, steps = rand(2, 1, 6, 7), LearnedSteps(8, terms=2).double()
    for parameter in steps.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    leaves, settings = list(steps.parameters()), {"max_iter": 8, "tol": None, "steps": steps}
    assert_same_as_plain(lambda: SquaredL2(u - f) + TV(u, 0.1), f, leaves, **settings)


def random_energy(seed, ndim):
    """A builder for any shape, so that one set of kernels meets all widths."""
    draw = random.Random(seed)
    taps = [draw.randint(1, 3) for _ in range(ndim)]
    operators = [
        lambda t: op.Gradient(ndim, boundary="zero"),
        lambda t: op.Gradient(ndim, 0.7, "circular"),
        lambda t: op.Hessian(ndim),
        lambda t: op.Laplacian(ndim) @ op.Laplacian(ndim),
        lambda t: op.Blur(t(*taps), "zero", ndim),
        lambda t: op.Gradient(ndim) @ op.Blur(t(*taps), "reflect", ndim),
    ]
    norms = [L1, lambda e, w: L21(e, w, dim=1), lambda e, w: Huber(e, w, 0.1), SquaredL2]
    data = draw.choice([lambda f: SquaredL2(u - f), lambda f: L1(u - f), lambda f: KL(u, f)])
    smooth, operator, norm = draw.choice([TV, TGV]), draw.choice(operators), draw.choice(norms)

    def build(t, f):
        weights = 0.2 * t(f.shape[0], 1, *f.shape[2:])
        return data(f) + smooth(u, weights, ndim=ndim) + norm(operator(t) @ u, 0.1 * t(1))

    return build


def strided(shape, dtype, device="cpu"):
    """With gaps between its rows and between its columns, and its channels last."""
    whole = torch.rand(shape[0], *(2 * n + 1 for n in shape[2:]), shape[1], dtype=dtype).to(device)
    return whole.movedim(-1, 1)[(..., *[slice(1, None, 2)] * (len(shape) - 2))]


@pytest.mark.parametrize(
    ("seed", "emitter"),
    [*((seed, "host") for seed in range(6)), *((seed, "avx2") for seed in range(9, 12))],
    indirect=["emitter"],
)
def test_random_energies_at_all_widths(seed, threads):
    ndim, dtype = 1 + seed % 3, (torch.float32, torch.float64)[seed % 2]
    energy = random_energy(seed, ndim)
    for width in (1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 32, 33, 35, 50):
        threads(1 + width % 3)
        f, leaves = strided((1 + width % 2, 2, *(9, 5)[: ndim - 1], width), dtype), Leaves(dtype)

        def build(f=f, leaves=leaves):
            return leaves.build(lambda t: energy(t, f))

        build()
        wanted = leaves if width == 35 else ()
        assert_same_as_plain(build, f, wanted, max_iter=6, tol=None, steps=DiagonalSteps())


@pytest.mark.parametrize("emitter", ["triton"], indirect=True)
@pytest.mark.parametrize("seed", range(3))
def test_random_energies_over_several_tiles(seed, emitter):
    ndim, leaves = 1 + seed, Leaves(torch.float32, emitter)
    energy, f = (
        random_energy(seed, ndim),
        strided((2, 2, *(9, 5)[:seed], 35), torch.float32, emitter),
    )
    assert_same_as_plain(lambda: leaves.build(lambda t: energy(t, f)), f, max_iter=2, tol=None)


@ALL_EMITTERS
@pytest.mark.parametrize("coupled", [True, False])
def test_64_labels(coupled, emitter):
    costs = rand(1, 64, 3, 5).to(emitter).requires_grad_()

    def build():
        order = L1(u[:, 1:] - u[:, :-1], 0.05)
        return Linear(u, costs) + Simplex(u) + TV(u, 0.1, couple_channels=coupled) + order

    assert_same_as_plain(build, torch.zeros_like(costs), [costs], max_iter=2, tol=None)


@pytest.mark.parametrize("shape", [(1, 1, 61, 45), (3, 2, 20, 17), (1, 1, 19, 6, 20)])
def test_threads_change_nothing_but_the_rounding_of_sums(shape, threads):
    f, ndim = torch.rand(shape), len(shape) - 2
    energy = SquaredL2(u - f) + TGV(u, 0.1, ndim=ndim) + L1(op.Laplacian(ndim) @ u, 0.01)
    fixed, adaptive = PrimalDualSolver(40, None, DiagonalSteps()), PrimalDualSolver(40, None)
    expected = fixed(energy, f), adaptive(energy, f)
    for count in (2, 3, 5):
        threads(count)
        assert torch.equal(fixed(energy, f), expected[0])
        assert_close(found := adaptive(energy, f), expected[1])
        assert torch.equal(adaptive(energy, f), found)


@pytest.mark.parametrize("shape", [(1, 2, 61, 20), (1, 1, 37, 4, 5)])
def test_the_pace_of_the_wavefront_changes_nothing(shape, threads, monkeypatch):
    f, ndim, found = torch.rand(shape), len(shape) - 2, []
    energy = SquaredL2(u - f) + TGV(u, 0.1, ndim=ndim) + L1(op.Laplacian(ndim) @ u, 0.01)
    threads(2)
    for pace in (1, 3, 7, 15):
        engine._recordings.cache_clear()
        monkeypatch.setattr(launch, "_LONGEST_PACE", pace)
        found.append(PrimalDualSolver(40, None, DiagonalSteps())(energy, f))
    assert_agree(found[:1], [PrimalDualSolver(40, None, DiagonalSteps(), compile=False)(energy, f)])
    assert all(torch.equal(x, found[0]) for x in found)


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize(
    ("shape", "dtype"), [((2, 2, 19, 21), torch.float32), ((1, 5, 19, 4, 5), torch.float64)]
)
@pytest.mark.parametrize("boundary", ["reflect", "circular"])
def test_trays_change_nothing(shape, dtype, boundary, threads, monkeypatch):
    f, ndim = strided(shape, dtype), len(shape) - 2
    frame = op.Framelet("cubic", lowpass=False) if ndim == 2 else op.Hessian(3)
    blur = op.Blur(torch.rand([3] * ndim), boundary, ndim)
    energy = Huber(frame @ blur @ u, delta=0.1, dim=(1, 2)) + Equal(u, f, f > 0.5)
    expected = PrimalDualSolver(7, None, compile=False)(energy, f)
    threads(3)
    found, copies = [], mock.Mock(wraps=trays.Copy)
    monkeypatch.setattr("torchpd.fusion.cpu.emitter.Copy", copies)
    # Trays change the loops, and with them which multiply-adds LLVM would contract.
    build = compiler.build
    monkeypatch.setattr(
        compiler, "build", lambda text, *a: build(text.replace(" contract", ""), *a)
    )
    for longest, has_trays in ((0, True), (10**6, False)):
        copies.reset_mock()
        engine._recordings.cache_clear()
        arguments.arguments_of.cache_clear()
        monkeypatch.setattr(compiler, "_loaded", {})
        monkeypatch.setattr(cache, "cached", lambda name, build: build())
        monkeypatch.setattr(trays, "_LONG", longest)
        monkeypatch.setattr(trays, "_CROWD", longest)
        monkeypatch.setattr(trays, "_MOST_FLAG_ROWS", longest)
        found.append(PrimalDualSolver(7, None)(energy, f))
        assert copies.called == has_trays
    arguments.arguments_of.cache_clear()
    assert_agree(found, [expected] * 2)
    assert torch.equal(*found)


@pytest.mark.parametrize("boundary", ["reflect", "replicate"])
@pytest.mark.parametrize(
    ("size", "taps", "emitter"),
    [
        ((2, 19), (3, 2), "avx2"),
        ((40, 5), (1, 9), "host"),
        ((3, 3), (5, 4), "host"),
        ((37,), (4,), "triton"),
        ((9, 4, 6), (3, 1, 2), "host"),
    ],
    indirect=["emitter"],
)
def test_a_short_margin_is_part_of_the_kernel(size, taps, boundary, emitter, threads):
    f, kernel = (rand(*shape).to(emitter).requires_grad_() for shape in ((2, 1, *size), taps))

    def build():
        return L1(op.Blur(kernel, boundary, len(size)) @ u - f) + SquaredL2(u - 0.3)

    threads(2)
    assert_same_as_plain(build, f.detach(), [f, kernel], max_iter=4, tol=None)
    assert "torch:" not in PrimalDualSolver(4, None).explain(build(), f)


def test_nested_stencils_keep_their_stages_before_a_wider_loop():
    f, frame = torch.rand(1, 1, 12, 14), op.Framelet("cubic", 2)
    text = PrimalDualSolver(4, None).explain(SquaredL2(u - f) + L1(frame @ u), f)
    stages = " + ".join(re.findall(r"stages? of ([\d +]+) instructions", text))
    assert max(map(int, stages.split("+"))) < 500


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 32), (2, 33), (23, 95), (64, 64)])
def test_products_with_a_large_matrix(shape, dtype, emitter, threads, monkeypatch):
    monkeypatch.setattr(calls, "_LARGE_MATRIX", 1)
    monkeypatch.setattr(product, "product", watched := mock.Mock(wraps=product.product))
    threads(3)
    for batch in (1, 2):
        A, f = (torch.randn(size, dtype=dtype) for size in (shape, (batch, shape[0])))
        start = torch.rand(batch, 2 * shape[1], dtype=dtype)[:, ::2]

        def build(A=A, f=f):
            return SquaredL2(op.Matrix(A) @ u - f) + L1(u, 0.1)

        watched.reset_mock()
        assert_same_as_plain(build, start, [A.requires_grad_()], max_iter=5, tol=None)
        assert {call.args[2] for call in watched.mock_calls} == (
            {False, True} if batch == 1 else set()
        )


def test_results_and_states_outlive_the_memory_that_a_solve_reuses():
    f = torch.rand(2, 1, 30, 30)
    energy, kept = SquaredL2(u - f) + TV(u, torch.tensor([0.01, 0.3])), []

    def keep(solution):
        tensors = [
            solution.x,
            *solution.state["point"].values(),
            *solution.state["anchor"].values(),
        ]
        kept.extend((x, x.clone()) for x in tensors)

    keep(first := PrimalDualSolver(20, None).solve(energy, f, callback=keep))
    keep(PrimalDualSolver().solve(energy, f, first.state, keep))
    assert all(torch.equal(*pair) for pair in kept)


@pytest.mark.parametrize(
    "stage", [op.Downsample, lambda k: op.Blur(torch.ones(3 * k, 7) / (21 * k), "valid")]
)
def test_calls_that_differ_in_their_sizes_alone_do_not_share_a_recording(stage):
    for first, second in itertools.permutations((2, 3)):
        A, x = stage(first) @ stage(second), rand(1, 1, 24, 24)
        energy = L1(A @ u - A(x)) + SquaredL2(u)
        fused, plain = (
            PrimalDualSolver(3, None, compile=way)(energy, 0 * x) for way in (True, False)
        )
        assert_close(fused, plain)
