"""Default settings against optima that are stated directly in cvxpy."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage as ndi
import torch
import torch.nn.functional as F
from cases import u
from reference import (
    assert_solved,
    camera,
    flat,
    gaussian,
    norms,
    optimum,
    partials,
    rand,
    randn,
    tgv,
    tv,
    valid_blur,
)

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver, Variable, cat
from torchpd.operators import Blur, Curl, Divergence, Downsample, Fourier, Gradient, Matrix
from torchpd.terms import (
    KL,
    L1,
    L2,
    L21,
    TGV,
    TV,
    Ball,
    Box,
    BrightnessConstancy,
    Equal,
    Huber,
    Linear,
    NonNegative,
    Simplex,
    SquaredL2,
)


def half_square(e):
    return cp.sum_squares(e) / 2


def huber(t, delta):
    return cp.sum(cp.huber(t, delta)) / (2 * delta)


# What `optimum` gives at 96², where it takes a minute.
LARGE = {
    "rof": 86.134156,
    "deconvolution": 0.77917908,
    "tv-l1": 1503.05466,
    "inpainting": 344.087406,
    "tgv": 84.993374,
}


@functools.cache
def imaging(name, n, optimum=optimum):
    """The energy, its start, and its optimum."""
    torch.manual_seed(0)
    clean, x, kernel = camera(n), cp.Variable(n * n), gaussian(*((9, 1.6) if n > 40 else (5, 1.0)))
    f, A, M = clean + 0.1 * randn(*clean.shape), Blur(kernel, "valid"), valid_blur(kernel, n, n)
    blurred = A(clean) + 0.01 * torch.randn_like(A(clean))
    padded = F.pad(blurred, (len(kernel) // 2,) * 4, "replicate")
    chance = rand(*clean.shape)
    data, variation = half_square(x - flat(f)), tv(x, n, n)
    match name:
        case "rof":
            return SquaredL2(u - f) + TV(u, 0.1), f, optimum(data + 0.1 * variation)
        case "huber-rof":
            smooth = huber(norms(*(d @ x for d in partials(n, n))), 0.05)
            return SquaredL2(u - f) + TV(u, 0.1, delta=0.05), f, optimum(data + 0.1 * smooth)
        case "tv-l1":
            f = torch.where(chance < 0.25, (chance < 0.125).double(), clean)
            return L1(u - f) + TV(u, 0.7), f, optimum(cp.norm1(x - flat(f)) + 0.7 * variation)
        case "deconvolution" | "box deconvolution":
            energy = SquaredL2(A @ u - blurred) + TV(u, 1e-3)
            objective = half_square(M @ x - flat(blurred)) + 1e-3 * variation
            if name == "deconvolution":
                return energy, padded, optimum(objective)
            return energy + Box(u, 0.1, 0.6), padded, optimum(objective, x >= 0.1, x <= 0.6)
        case "circular deconvolution":
            impulses = np.eye(n * n).reshape(-1, n, n)
            M = ndi.convolve(impulses, kernel[None, 1:], mode="wrap").reshape(n * n, -1).T
            energy = SquaredL2(Blur(kernel[1:], "circular") @ u - f) + TV(u, 0.01)
            return energy, f, optimum(half_square(M @ x - flat(f)) + 0.01 * variation)
        case "inpainting":
            known = chance < 0.15
            best = optimum(variation, x[flat(known)] == flat(clean[known]))
            return TV(u) + Equal(u, clean, known), clean * known, best
        case "tgv":
            return SquaredL2(u - f) + TGV(u, 0.1, 0.2), f, optimum(data + tgv(x, n, 0.1, 0.2))
        case "poisson":
            counts = torch.poisson(3 * A(clean))
            assert (counts == 0).any()
            best = optimum(cp.sum(cp.kl_div(flat(counts), M @ x)) + 0.2 * variation, x >= 0)
            return KL(A @ u, counts) + NonNegative(u) + TV(u, 0.2), torch.ones_like(f), best
        case "noise ball":
            best = optimum(variation, cp.norm(x - flat(f)) <= 0.1 * n)
            return TV(u) + Ball(u - f, 0.1 * n), f, best
        case "exact enlargement":
            low, means = Downsample(2)(clean), np.kron(np.eye(n // 2), [[0.5, 0.5]])
            best = optimum(variation, np.kron(means, means) @ x == flat(low))
            return TV(u) + Equal(Downsample(2) @ u, low), 0 * f, best
        case "labelling":
            cost, p = (
                (f - torch.tensor([0.1, 0.4, 0.8]).view(3, 1, 1)) ** 2,
                cp.Variable((3, n * n)),
            )
            edges = cp.sum(norms(*(d @ p[k] for d in partials(n, n) for k in range(3))))
            objective = cp.sum(cp.multiply(cost.reshape(3, -1).numpy(), p)) + 0.03 * edges
            best = optimum(objective, p >= 0, cp.sum(p, axis=0) == 1)
            return Linear(u, cost) + Simplex(u) + TV(u, 0.03), 0 * cost, best
        case "volume":
            f, shape, spacing = f.reshape(1, 1, 4, -1, n), (4, n // 4, n), (3.0, 1.0, 0.5)
            best = optimum(data + 0.1 * tv(x, *shape, spacing=spacing))
            return SquaredL2(u - f) + TV(u, 0.1, ndim=3, spacing=spacing), f, best
    raise KeyError(name)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "name",
    [
        *("rof", "huber-rof", "tv-l1", "box deconvolution", "circular deconvolution", "tgv"),
        *("inpainting", "poisson", "noise ball", "exact enlargement", "labelling", "volume"),
    ],
)
def test_imaging(name, dtype):
    energy, start, best = imaging(name, 24)
    solution = PrimalDualSolver().solve(energy, start.to(dtype))
    assert solution.x.dtype == dtype
    assert solution.infeasibility < 1e-3
    assert_solved(solution, best)


@pytest.mark.parametrize("name", ["rof", "tv-l1", "box deconvolution", "labelling", "noise ball"])
def test_the_gap_is_finite_and_never_too_small(name):
    energy, start, best = imaging(name, 24)
    for count in (1, 3, 10, 30, 100):
        for dtype in (torch.float32, torch.float64):
            early = PrimalDualSolver(count, None).solve(energy, start.to(dtype))
            assert early.energy - best - 1e-7 * best <= early.gap < torch.inf


@pytest.mark.parametrize(
    ("name", "allowed"),
    [("rof", 120), ("deconvolution", 390), ("tv-l1", 210), ("inpainting", 510), ("tgv", 480)],
)
def test_iteration_counts(name, allowed):
    energy, start, best = imaging(name, 96, lambda *problem: LARGE[name])
    stopped = PrimalDualSolver().solve(energy, start)
    assert_solved(stopped, best)
    too_few = stopped.iterations.item() // 3
    errors = [
        PrimalDualSolver(n, None).solve(energy, start).energy / best - 1 for n in (too_few, allowed)
    ]
    assert errors[0] > 1e-4 > errors[1]


@pytest.mark.parametrize("is_complex", [True, False])
def test_undersampled_fourier_data(is_complex):
    n, kept = 10, rand(10, 10) < 0.5
    kept[0, 0] = True
    truth = camera(n) * (torch.exp(1j * camera(n)) if is_complex else 1)
    data = kept * (Fourier()(truth) + 0.02 * randn(n, n))
    dft = np.fft.fft(np.eye(n), norm="ortho")
    M, a, b = np.kron(dft, dft)[flat(kept)], cp.Variable(n * n), cp.Variable(n * n)
    y = flat(data[..., kept])
    misfit = half_square(M.real @ a - M.imag @ b - y.real) + half_square(
        M.imag @ a + M.real @ b - y.imag
    )
    variation = cp.sum(norms(*(d @ part for d in partials(n, n) for part in (a, b))))
    best = optimum(misfit + 0.02 * variation, *([] if is_complex else [b == 0]))
    energy = SquaredL2(kept * (Fourier() @ u) - data) + TV(u, 0.02)
    for solver in (PrimalDualSolver(), ConicSolver()):
        assert_solved(solver.solve(energy, torch.zeros_like(truth)), best)


def flexbox():
    """Each of FlexBox's terms, and the same in cvxpy, on an image u, w, and a field v."""
    n, w, v, G = 6, Variable("w"), Variable("v"), Gradient()
    (dx, dy), f, g, b = partials(n, n), rand(1, 1, n, n), rand(1, 1, n, n), randn(1, 1, 2, n, n)
    U, W, V = cp.Variable(n * n), cp.Variable(n * n), cp.Variable(2 * n * n)
    vx, vy, y = V[: n * n], V[n * n :], rand(1, 20)
    A, B, C = (rand(20, n * n) / n for _ in range(3))
    Au, AU = Matrix(A) @ u, A.numpy() @ U
    rows = cat([(Au + Matrix(B) @ w)[:, None], (Matrix(C) @ w - y)[:, None]], 1)
    ROWS = cp.vstack([AU + B.numpy() @ W, C.numpy() @ W - flat(y)])
    GU, GD = (cp.vstack([dx @ X, dy @ X]) for X in (U, U - W))
    second, SECOND = G @ u - v[:, None], GU - cp.vstack([vx, vy])
    taps = np.array([1, -8, 0, 8, -1]) / 12
    gx, gy = (ndi.correlate1d(g[0, 0], taps, axis, mode="nearest").ravel() for axis in (1, 0))
    flow = cp.multiply(gx, vx) + cp.multiply(gy, vy) + flat(g - f)
    curl, div, cost = dx @ vy - dy @ vx, -dx.T @ vx - dy.T @ vy, rand(1, 2, n, n)

    def l1(e):
        return cp.sum(cp.abs(e))

    def l21(e):
        return cp.sum(cp.norm(e, axis=0))

    def dot(e):
        return cp.sum(cp.multiply(b.reshape(2, -1).numpy(), e))

    table = {
        "L1dataTerm": (L1(u - f), l1(U - flat(f))),
        "L2dataTerm": (SquaredL2(u - f), half_square(U - flat(f))),
        "L1dataTermOperator": (L1(Au - y), l1(AU - flat(y))),
        "L2dataTermOperator": (SquaredL2(Au - y), half_square(AU - flat(y))),
        "KLdataTermOperator": (KL(Au, y) + NonNegative(u), cp.sum(cp.kl_div(flat(y), AU)), U >= 0),
        "L1opticalFlowTerm": (BrightnessConstancy(v, f, g), l1(flow)),
        "L2opticalFlowTerm": (BrightnessConstancy(v, f, g, penalty="l2"), half_square(flow)),
        "labelingTerm": (Linear(v, cost) + Simplex(v), flat(cost) @ V, V >= 0, vx + vy == 1),
        "L1gradientAniso": (TV(u, isotropic=False), l1(GU)),
        "L1gradientIso": (TV(u), l21(GU)),
        "huberGradient": (TV(u, delta=0.1), huber(cp.norm(GU, axis=0), 0.1)),
        "L2gradient": (SquaredL2(G @ u), half_square(GU)),
        "frobeniusGradient": (L2(G @ u), cp.norm(GU, "fro")),
        "L1gradientDiffAniso": (TV(u - w, isotropic=False), l1(GD)),
        "L1gradientDiffIso": (TV(u - w), l21(GD)),
        "L1secondOrderGradientAniso": (L1(second), l1(SECOND)),
        "L1secondOrderGradientIso": (L21(second, dim=2), l21(SECOND)),
        "L1operatorAniso": (L1(rows), l1(ROWS)),
        "L1operatorIso": (L21(rows, dim=1), l21(ROWS)),
        "L2operator": (SquaredL2(rows), half_square(ROWS)),
        "frobeniusOperator": (L2(rows), cp.norm(ROWS, "fro")),
        "innerProductOperator": (Linear(Au, y), flat(y) @ AU),
        "innerProductGradient": (Linear(G @ u, b), dot(GU)),
        "innerProductGradientDiff": (Linear(G @ (u - w), b), dot(GD)),
        "L1curl": (L1(Curl() @ v), l1(curl)),
        "L2curl": (SquaredL2(Curl() @ v), half_square(curl)),
        "L1divergence": (L1(Divergence() @ v), l1(div)),
        "L2divergence": (SquaredL2(Divergence() @ v), half_square(div)),
        "L1identity": (L1(u), l1(U)),
        "L2identity": (SquaredL2(u), half_square(U)),
    }
    return table, {"u": (u, U, rand(1, 1, n, n)), "w": (w, W, g), "v": (v, V, randn(1, 2, n, n))}


@pytest.mark.parametrize("name", flexbox()[0])
def test_flexbox(name):
    table, variables = flexbox()
    assert len(table) == 30
    term, objective, *constraints = table[name]
    energy, objective = 0.3 * term, 0.3 * objective
    for ours, theirs, data in variables.values():
        if any(theirs is used for used in objective.variables()):
            energy, objective = (
                energy + SquaredL2(ours - data),
                objective + half_square(theirs - flat(data)),
            )
    assert_solved(PrimalDualSolver().solve(energy), optimum(objective, *constraints))


@pytest.mark.parametrize("solver", [PrimalDualSolver, ForwardBackwardSolver, ConicSolver])
def test_the_three_solvers_agree(solver):
    A, y, x = randn(20, 40), randn(1, 20), cp.Variable(40)
    lasso = SquaredL2(Matrix(A) @ u - y) + L1(u, 0.8)
    best = optimum(half_square(A.numpy() @ x - flat(y)) + 0.8 * cp.norm1(x))
    assert_solved(solver().solve(lasso), best)

    energy, f, best = imaging("huber-rof", 24)
    assert_solved(solver().solve(energy, f), best)

    w, z = Variable("w"), cp.Variable(20)
    coupled = Huber(Matrix(A) @ u - w, delta=0.5) + L1(w - y, 0.3) + Box(u, 0, 0.1)
    objective = huber(A.numpy() @ x - z, 0.5) + 0.3 * cp.norm1(z - flat(y))
    assert_solved(solver().solve(coupled), optimum(objective, x >= 0, x <= 0.1))
