"""Tomography, wavelets, varying blur and reshaping, beyond their rows in the table of cases."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage as ndi
import skimage.data
import skimage.transform
import torch
from cases import by_joseph, by_pywavelets, by_shares, u
from reference import camera, rand, randn
from torch.testing import assert_close

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver, fusion, models
from torchpd.fusion.cpu import compiler, lines, target
from torchpd.operators import Blur, Fourier, Matrix, Radon, VaryingBlur, Wavelet
from torchpd.terms import L1, L21, TV, Ball, Equal, Huber, NonNegative, SquaredL2
from torchpd.testing import check_operator


@pytest.mark.parametrize("shape", [(64, 64), (63, 63), (40, 71), (70, 33)])
def test_radon_is_near_scikit_image(shape):
    image = ndi.gaussian_filter(skimage.data.camera()[::7, ::7][: shape[0], : shape[1]] / 255, 2)
    angles = np.arange(-20, 380, 7.5)
    expected = skimage.transform.radon(image, angles, circle=False)
    found = Radon(angles)(torch.tensor(image).float()[None, None])[0, 0].numpy()
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize("shape", [(1, 1), (3, 17), (23, 8)])
def test_the_kernel_of_radon(shape, emitter, threads, guards):
    threads(2)
    A, x = Radon([0, 45, 90, 135, 180, -90, 10.5, 300]), randn(2, 3, *shape)
    y = randn(*A(x).shape)
    np.testing.assert_allclose(A(x)[1, 2], by_joseph(A, x[1, 2].numpy()), atol=1e-12)
    assert_close((A(x) * y).sum(), (x * A.adjoint(y, x.shape)).sum())
    found = A(x.float()), A.adjoint(y.float(), x.shape)
    with fusion.plain():
        assert_close(found, (A(x).float(), A.adjoint(y, x.shape).float()), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernel_of_radon_builds_for_arm(dtype):
    arm = target.Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    assert compiler.build(lines.emit(("lines", dtype), arm, "k"), arm, 1).startswith(b"\x7fELF")


def test_radon_stores_nothing_for_its_derivatives():
    A, x, saved = Radon(range(0, 180, 20)), randn(1, 1, 5, 5).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        A.adjoint(A(x))
    assert not saved
    assert torch.autograd.gradcheck(lambda x: A.adjoint(A(x)), x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: A(x).square(), x)
    assert_close(torch.func.vmap(A)(x[None])[0], A(x))


@pytest.mark.parametrize("views", [5, 40])
def test_tomography_reaches_the_conic_optimum(views):
    A, truth = Radon(torch.arange(views) * 180 / views), camera(16)
    f = A(truth) + 0.05 * randn(*A(truth).shape)
    energy = SquaredL2(A @ u - f) + TV(u, 0.1) + NonNegative(u)
    best = ConicSolver().solve(energy).energy
    assert PrimalDualSolver().solve(energy).energy <= best * (1 + 2e-4)


@pytest.mark.parametrize("name", ["haar", "db2", "db7", "sym8", "coif2"])
@pytest.mark.parametrize("shape", [(48,), (32, 40), (8, 16, 24)])
def test_wavelets_equal_pywavelets_and_are_orthogonal(name, shape):
    W, x = Wavelet(name, 3, len(shape)), randn(2, 1, *shape)
    np.testing.assert_allclose(W(x), by_pywavelets(W, x.numpy()), atol=1e-12)
    assert_close(W.adjoint(W(x)), x, atol=1e-10, rtol=0)


ROUGH = {
    "wavelet": lambda: L1(Wavelet("db2", 2) @ u, 0.05),
    "scaled and shifted": lambda: L1(
        -3 * (Wavelet("haar", 1) @ (u - 0.4)), 0.02 * rand(1, 1, 8, 8)
    ),
    "groups": lambda: L21(u.reshape(2, 16, 4), 0.1 * rand(2), dim=2),
    "ball": lambda: Ball(Wavelet("db2", 2) @ u, 3.0, p=1),
    "beside a smooth term": lambda: Huber(u, 0.1) + SquaredL2(u, 0.1) + L1(Wavelet("db2", 1) @ u),
    "bare, beside a smooth term": lambda: Huber(u, 0.1) + L1(u, 0.1),
}


@pytest.mark.parametrize("name", ROUGH)
def test_forward_backward_takes_orthogonal_operators(name):
    A = Matrix(randn(80, 64) / 8)
    energy, start = SquaredL2(A @ u - A(rand(2, 1, 8, 8))) + ROUGH[name](), randn(2, 1, 8, 8)
    best, found = ConicSolver().solve(energy, start), ForwardBackwardSolver().solve(energy, start)
    assert_close(found.energy, best.energy, rtol=2e-4, atol=0)
    assert (found.energy - found.gap <= best.energy * (1 + 1e-7)).all()


@pytest.mark.parametrize("A", [Wavelet("sym4", 2), Fourier()])
def test_denoising_in_an_orthogonal_basis_is_one_shrinkage(A):
    f, weight = torch.complex(randn(1, 1, 8, 8), randn(1, 1, 8, 8)), rand().requires_grad_()
    expected = A.adjoint(A(f).sgn() * (A(f).abs() - weight).relu())
    found = ForwardBackwardSolver()(SquaredL2(u - f) + L1(A @ u, weight), f)
    assert_close(found, expected, atol=1e-3, rtol=0)
    slopes = (torch.autograd.grad(x.abs().square().sum(), weight)[0] for x in (found, expected))
    assert_close(*slopes, atol=0, rtol=1e-3)


@pytest.mark.parametrize("boundary", ["reflect", "circular", "zero", "replicate", "valid"])
@pytest.mark.parametrize("grid", [(1, 1, 4, 5), (2, 3, 9, 2), (5, 4, 6, 7), (13, 40, 3, 1)])
def test_varying_blur_equals_its_formula(grid, boundary):
    x, A = randn(1, 2, 19, 33), VaryingBlur(rand(*grid), boundary)
    np.testing.assert_allclose(A(x)[0, 1], by_shares(A, x[0, 1].numpy()), atol=1e-12)
    y, kernel = randn(*A(x).shape), rand(*grid[2:])
    assert_close((A(x) * y).sum(), (x * A.adjoint(y)).sum())
    assert_close(VaryingBlur(kernel.expand(grid), boundary)(x), Blur(kernel, boundary)(x))


def test_deconvolve_takes_a_varying_blur():
    level = torch.zeros(7, 7).index_fill(0, torch.tensor(3), 1 / 7)
    kernels, truth = torch.stack([level, level.T])[None], camera(48).float()
    f = VaryingBlur(kernels)(truth) + 0.003 * torch.randn_like(truth)
    errors = [
        (models.Deconvolve()(f, blur) - truth).square().mean()
        for blur in (VaryingBlur(kernels), kernels.mean((0, 1)))
    ]
    assert 4 * errors[0] < errors[1]
    exact = models.Deconvolve(solver=PrimalDualSolver())
    same = exact(f, VaryingBlur(level.expand(2, 2, 7, 7)))
    assert (same - exact(f, level)).square().mean().sqrt() < 2e-3


@pytest.mark.parametrize("dim", [None, 1, (1, 3)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_ball_of_the_1_norm_against_cvxpy(dim, is_complex):
    f = randn(1, 3, 2, 5) + (1j * randn(1, 3, 2, 5) if is_complex else 0)
    axes = {None: (1, 2, 3), 1: (1,)}.get(dim, dim)
    last = tuple(range(-len(axes), 0))
    rows = f.movedim(axes, last).flatten(last[0]).flatten(0, -2).numpy()
    x = cp.Variable(rows.shape, complex=is_complex)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - rows) / 2), [cp.sum(cp.abs(x), 1) <= 2])
    energy, optimum = SquaredL2(u - f) + Ball(u, 2.0, dim, p=1), best.solve("CLARABEL")
    for solver in (PrimalDualSolver(), ConicSolver()):
        assert solver.solve(energy, f).energy.item() == pytest.approx(optimum, rel=1e-5)


def test_a_far_point_lands_on_the_ball_of_the_1_norm():
    f = 1e6 + torch.rand(1, 50)
    x = PrimalDualSolver(1, None)(SquaredL2(u - f) + Ball(u, 0.01, p=1), f)
    assert x.abs().sum().item() == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parametrize("solver", [PrimalDualSolver(), ConicSolver()])
def test_a_sum_over_each_sample(solver):
    f, totals = rand(2, 1, 4, 5), torch.tensor([1.0, 30.0], dtype=torch.float64)
    expected = f + ((totals - f.sum((1, 2, 3))) / 20).reshape(2, 1, 1, 1)
    assert_close(solver(SquaredL2(u - f) + Equal(u.sum(), totals), f), expected, atol=2e-3, rtol=0)


def test_coil_maps_have_their_closed_form():
    maps, image = (torch.complex(randn(1, 1, n, 4, 4), randn(1, 1, n, 4, 4)) for n in (3, 1))
    energy = SquaredL2(Fourier() @ (maps * u.unsqueeze(2)) - Fourier()(maps * image))
    energy = energy + SquaredL2(u, 0.5)
    power = maps.abs().square().sum(2)
    found = PrimalDualSolver(tol=1e-8)(energy, 0 * image[:, :, 0])
    assert_close(found, image[:, :, 0] * power / (power + 0.5), atol=1e-3, rtol=0)


def test_forward_backward_takes_the_whole_step_behind_coil_maps():
    maps, image = randn(2, 5, 4, 4), randn(2, 1, 4, 4)
    maps = maps / maps.norm(dim=1, keepdim=True)
    found = ForwardBackwardSolver(1, None)(SquaredL2(maps * u - maps * image), 0 * image)
    assert_close(found, image)


def evaluate(expression):
    return expression({"u": rand(2, 3, 4, 4)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Radon(180), "for n views"),
        (lambda: Radon([0, np.nan]), "finite"),
        (lambda: Radon([0, 90]).adjoint(rand(1, 1, 2, 12)), "and then the angles"),
        (lambda: Wavelet("db4", 3)(rand(1, 1, 16, 20)), "multiples of 8"),
        (lambda: Wavelet("bior2.2", 1), "not orthogonal"),
        (lambda: Wavelet("dmey", 1), "not orthogonal"),
        (lambda: Wavelet("morl", 1), "wavelist"),
        (lambda: VaryingBlur(rand(3, 3)), "rows, columns, h, w"),
        (lambda: VaryingBlur(rand(2, 2, 9, 9), "valid")(rand(1, 1, 4, 9)), "does not fit"),
        (lambda: models.Deconvolve()(rand(9, 9), VaryingBlur(rand(1, 1, 1, 1), "zero")), "its own"),
        (lambda: Ball(u, p=3), "1 or 2"),
        (lambda: u.sum(0), "batch axis"),
        (lambda: evaluate(u.sum(-4)), "batch axis"),
        (lambda: evaluate(u.unsqueeze(7)), "only 5 axes"),
        (lambda: evaluate(u.reshape(-1, 4, 4)), "48 entries"),
        (lambda: evaluate(u.reshape(3, -1)), "the batch's"),
        (lambda: evaluate(u.expand(-1, 6, 4, 4)), "size one"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("side", [20, 23])
def test_a_detector_of_any_width_and_centre_is_a_window_of_the_wide_one(side):
    x, angles = torch.rand(1, 1, side, side).double(), torch.arange(0, 180, 17)
    wide = Radon(angles)(x)
    middle = wide.shape[2] // 2
    assert_close(Radon(angles, 16, 5)(x), wide[:, :, middle - 5 : middle + 11])
    narrow = Radon(angles, detectors=side)
    assert_close(narrow(x), wide.narrow(2, middle - side // 2, side))
    assert narrow.adjoint(narrow(x)).shape == x.shape
    check_operator(Radon(angles, 40, 18.3), x)


def test_a_fraction_of_the_centre_moves_the_sinogram():
    x, angles = torch.zeros(1, 1, 31, 31), torch.tensor([0.0, 90.0])
    x[..., 12:19, 12:19] = 1
    sinogram = Radon(angles, 41, 22.25)(x)[0, 0]
    assert_close(torch.arange(41.0) @ sinogram / sinogram.sum(0), torch.full((2,), 22.25))


def test_angles_that_look_like_radians_need_their_unit():
    angles, x = torch.linspace(0, torch.pi, 30), torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match='unit="radians"'):
        Radon(angles)
    assert_close(Radon(angles, unit="radians")(x), Radon(angles.rad2deg())(x))
    assert_close(Radon(angles, unit="degrees")(x)[..., :3], Radon(angles[:3])(x))
