"""Solves that begin under the circulant preconditioner, and share its transforms with a blur."""

import io
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from cases import u
from emitters import assert_same_as_plain
from reference import (
    assert_solved,
    camera,
    flat,
    gaussian,
    optimum,
    rand,
    randn,
    tv,
    valid_blur,
    whole_camera,
)
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchpd import ConicSolver, LearnedSteps, PrimalDualSolver, Variable
from torchpd.operators import Blur, Downsample, Matrix
from torchpd.solvers.steps.circulant import Circulant
from torchpd.solvers.steps.primal_weights import bounded_blocks
from torchpd.terms import KL, L1, TGV, TV, Ball, NonNegative, Prior, SquaredL2


def shake(*size):
    kernel = rand(*size) ** 4
    return kernel / kernel.sum()


def deblurring(blur, truth, weight=3e-3):
    f = blur(truth)
    return SquaredL2(blur @ u - (f + 0.01 * torch.randn_like(f))) + TV(
        u, weight, ndim=truth.ndim - 2
    )


def first_steps(solver, energy, start):
    return next(line for line in solver.explain(energy, start).splitlines() if "steps:" in line)


def energies():
    x, kernel, volume = camera(16), shake(7, 5), rand(1, 1, 6, 7, 8)
    valid, mask = Blur(kernel, "valid"), rand(10, 12) > 0.3
    boundaries, circular = ("valid", "reflect", "zero", "replicate"), Blur(kernel, "circular")
    return {
        **{name: (deblurring(Blur(kernel, name), x), x) for name in boundaries},
        "circular": (SquaredL2(circular @ u - circular(x), 1 + x) + TV(u, 3e-3), x),
        "enlarging": (deblurring(Downsample(2) @ valid, x), x),
        "enlarging, reflect": (deblurring(Downsample(2) @ Blur(kernel), x), x),
        "masked": (L1(mask * (valid @ u - valid(x))) + TV(u, 0.05), x),
        "counts": (
            KL(valid @ u, torch.poisson(200 * valid(x))) + TV(u, 0.02) + NonNegative(u),
            200 * x,
        ),
        "volume": (deblurring(Blur(shake(3, 3, 3), "valid", 3), volume), volume),
        "TGV": (SquaredL2(valid @ u - valid(x)) + TGV(u, 3e-3), x),
        "two frames": (deblurring(valid, x) + deblurring(Blur(kernel.T, "valid"), x), x),
    }


@pytest.mark.parametrize("name", list(energies()))
def test_it_starts_there_and_finds_the_minimum(name):
    energy, truth = energies()[name]
    start = torch.full_like(truth, truth.mean())
    best = ConicSolver().solve(energy, start).energy.item()
    for solver in (PrimalDualSolver(compile=True), PrimalDualSolver(compile=False)):
        assert "circulant" in first_steps(solver, energy, start)
        assert_solved(solver.solve(energy, start), best)


def test_against_matrices_that_scipy_has_built():
    kernel, f, x = shake(7, 7), rand(1, 1, 9, 11), cp.Variable(15 * 17)
    best = optimum(
        cp.sum_squares(valid_blur(kernel, 15, 17) @ x - flat(f)) / 2 + 0.01 * tv(x, 15, 17)
    )
    energy = SquaredL2(Blur(kernel, "valid", method="fft") @ u - f) + TV(u, 0.01)
    assert_solved(PrimalDualSolver().solve(energy, torch.zeros(1, 1, 15, 17).double()), best)


@pytest.mark.parametrize("name", ["valid", "circular", "enlarging", "masked", "counts", "volume"])
def test_an_iteration_takes_four_transforms(name):
    energy, start = energies()[name]
    counts = []
    for iterations in (8, 11):
        with (
            mock.patch("torch.fft.rfftn", wraps=torch.fft.rfftn) as forth,
            mock.patch("torch.fft.irfftn", wraps=torch.fft.irfftn) as back,
        ):
            PrimalDualSolver(iterations, None, "circulant", compile=False)(energy, start)
        counts.append(forth.call_count + back.call_count)
    assert counts[1] - counts[0] == 3 * 4


@pytest.mark.parametrize("name", ["valid", "circular", "enlarging", "counts", "TGV", "two frames"])
def test_sharing_transforms_changes_no_iterate(name):
    energy, start = energies()[name]
    solver = PrimalDualSolver(30, None, "circulant", compile=False)
    shared = solver(energy, start)
    with mock.patch("torchpd.solvers.steps.restarted.SharedTransforms", lambda method, _: method):
        assert_close(shared, solver(energy, start), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["valid", "reflect", "zero", "replicate", "enlarging, reflect"])
def test_the_preconditioner_bounds_the_block(name):
    """`T Kᵀ Σ K` has no eigenvalue above one."""
    energy, x = energies()[name]
    problem = PrimalDualSolver()._problem(energy, x, None)
    preconditioner = Circulant(x, bounded_blocks(problem.summands, problem.x0))
    inverse = preconditioner.inverse(torch.tensor([[1.0], [1e-3]]).double())
    (block, _), basis = preconditioner.blocks, torch.eye(x.numel()).double().view(-1, *x.shape)
    slopes = (block.block.adjoint(block.block.forward(e) / block.rows) for e in basis)
    matrix = torch.stack([preconditioner.solve(p, inverse).flatten() for p in slopes])
    assert 0.5 < np.linalg.eigvals(matrix.numpy()).real.max() <= 1 + 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_start_that_is_all_but_flat_is_not_taken_for_the_answer(dtype):
    blur, x = Blur(shake(7, 7), "valid"), camera(16)
    energy = SquaredL2(blur @ u - blur(x)) + TV(u, 0.05)
    start = (blur(x).mean() + 1e-7 * randn(*x.shape)).to(dtype)
    assert_solved(
        PrimalDualSolver().solve(energy, start), ConicSolver().solve(energy, x).energy.item()
    )


def test_a_complex_scene():
    x, blur = randn(1, 1, 12, 12) + 1j * randn(1, 1, 12, 12), Blur(shake(7, 5), "valid")
    energy = SquaredL2(blur @ u - blur(x)) + TV(u, 0.02)
    assert_solved(
        PrimalDualSolver().solve(energy, 0 * x), ConicSolver().solve(energy, x).energy.item()
    )


def test_a_short_count_gets_the_steps_that_suit_its_energy():
    x, blur = whole_camera(4).double(), Blur(shake(9, 9), "valid")
    energy, start = deblurring(blur, x), 0 * x + 0.5
    assert "circulant" in first_steps(PrimalDualSolver(15, None), energy, start)
    best = energy(PrimalDualSolver()(energy, start))
    usual, diagonal = (
        energy(PrimalDualSolver(15, None, s)(energy, start)) for s in ("auto", "diagonal")
    )
    assert usual - best < (diagonal - best) / 3
    constrained = Ball(blur @ u - blur(x), 0.1) + TV(u)
    assert "diagonal" in first_steps(PrimalDualSolver(15, None), constrained, start)


def test_untrained_steps_are_the_diagonal_ones():
    x = whole_camera(8).double()
    energy = deblurring(Blur(shake(9, 9), "valid"), x)
    rules = "diagonal", LearnedSteps(12).double()
    assert_close(*(PrimalDualSolver(12, None, s, compile=False)(energy, x) for s in rules))


def test_cheap_blurs_start_with_diagonal_steps():
    energy, start = deblurring(Blur(gaussian(9, 1.5), "valid"), x := camera(24)), 0 * x
    assert "diagonal" in first_steps(PrimalDualSolver(), energy, start)
    assert "circulant" in first_steps(PrimalDualSolver(compile=False), energy, start)
    circular = deblurring(Blur(shake(7, 7), "circular"), x)
    assert "diagonal" in first_steps(PrimalDualSolver(), circular, start)


def test_it_can_be_asked_for_without_a_large_blur():
    f, solver = rand(1, 1, 8, 8), PrimalDualSolver(steps="circulant")
    for energy in (SquaredL2(u - f) + TV(u, 0.3), deblurring(Blur(shake(3, 3)), f)):
        assert "circulant" in first_steps(solver, energy, f)
        assert_solved(solver.solve(energy, f), ConicSolver().solve(energy, f).energy.item())


def test_it_is_refused_where_it_does_not_suit():
    f, v, solver = rand(1, 1, 8, 8), Variable("v"), PrimalDualSolver(5, None, "circulant")
    for energy, start in (
        (L1(Matrix(rand(3, 4)) @ v - 1), rand(1, 4)),
        (SquaredL2(Blur(shake(7, 7)) @ u - f) + Prior(u, lambda x: 0.9 * x), f),
    ):
        with pytest.raises(ValueError, match='steps="circulant" needs'):
            solver(energy, start)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_unrolled_gradients_against_differences(gradient):
    f, start = rand(1, 1, 4, 5), rand(1, 1, 8, 10)

    def solve(kernel, f, weight):
        energy = SquaredL2(Blur(kernel, "valid") @ u - f) + TV(u, weight, delta=0.05)
        return PrimalDualSolver(8, None, "circulant", gradient)(energy, start)

    leaves = [x.requires_grad_() for x in (shake(5, 6), f, torch.tensor(0.02).double())]
    assert gradcheck(solve, leaves, fast_mode=True)


def test_fused_as_plain_with_gradients():
    kernel, x = shake(7, 5).requires_grad_(), rand(2, 2, 13, 15)
    f = Blur(kernel.detach(), "valid")(x).requires_grad_()

    def build():
        return SquaredL2(Blur(kernel, "valid", method="fft") @ u - f) + TV(u, 0.01)

    assert_same_as_plain(build, x, [kernel, f], max_iter=12, tol=None, steps="circulant")


def test_a_saved_state_goes_on_also_under_another_kernel():
    x, solver = camera(20), PrimalDualSolver(9, None, "circulant", compile=False)
    energy = deblurring(Blur(shake(7, 7), "valid"), x)
    torch.save(solver.solve(energy, 0 * x).state, file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    whole = PrimalDualSolver(18, None, "circulant", compile=False)(energy, 0 * x)
    assert_close(solver.solve(energy, 0 * x, state).x, whole)
    other = deblurring(Blur(shake(7, 7), "valid"), x)
    assert_solved(
        PrimalDualSolver().solve(other, x, state), ConicSolver().solve(other, x).energy.item()
    )


def test_a_sample_does_not_depend_on_its_neighbours():
    blur, x = Blur(shake(7, 7), "valid", method="fft"), torch.cat([camera(20), rand(1, 1, 20, 20)])
    f, weights = blur(x), torch.tensor([1e-3, 0.1]).double()

    def solve(part):
        return PrimalDualSolver()(SquaredL2(blur @ u - f[part]) + TV(u, weights[part]), 0 * x[part])

    assert_close(solve(slice(2)), torch.cat([solve(slice(1)), solve(slice(1, 2))]))


def test_kernels_of_two_sizes_on_one_image():
    """Their mirrored margins differ, so they cannot share a recording."""
    x = camera(24)
    for size in (13, 19):
        energy = deblurring(Blur(gaussian(size, 3.0)), x)
        assert_same_as_plain(lambda energy=energy: energy, x, max_iter=3, tol=None)


@pytest.mark.parametrize("boundary", ["circular", "reflect"])
@pytest.mark.parametrize("term", [TV, SquaredL2])
def test_under_torch_func(term, boundary):
    blur, images = Blur(shake(7, 5), boundary), rand(2, 1, 1, 9, 10)

    def loss(f):
        energy = SquaredL2(blur @ u - f, 1 + f) + term(u, 0.01)
        return PrimalDualSolver(7, None, "circulant")(energy, f).square().sum()

    leaves = [f.clone().requires_grad_() for f in images]
    expected = torch.stack([torch.autograd.grad(loss(f), f)[0] for f in leaves])
    assert_close(torch.func.vmap(torch.func.grad(loss))(images), expected)
