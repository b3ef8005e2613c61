import numpy as np
import pytest
import scipy.sparse
import torch
from cases import OPERATORS, Cumulative, scipy_blur
from reference import flat, rand, randn
from torch.testing import assert_close

from torchpd import operators
from torchpd.operators import Blur, Downsample, Framelet, Gradient, LinearMap, Matrix, Warp
from torchpd.testing import check_operator


def test_the_table_has_every_operator():
    listed = {type(build(rand)).__name__ for build, _, _ in OPERATORS.values()}
    assert set(operators.__all__) - listed == {"Operator"}


@pytest.mark.parametrize("name", OPERATORS)
def test_contract(name):
    build, shape, reference = OPERATORS[name]
    A, x = build(rand), randn(*shape)
    check_operator(A, x)
    y = A(x)
    if reference:
        np.testing.assert_allclose(flat(y), np.ravel(reference(A, x.numpy())), atol=1e-12)
    np.testing.assert_allclose(A.sparse_matrix(x) @ flat(x), flat(y), atol=1e-12)
    assert A(x.float()).dtype.to_real() == torch.float32
    is_guess = any(word in name for word in ("matrix", "wider", "radon"))
    assert is_guess or A.input_shape(tuple(y.shape)) in (None, shape)
    back = A.adjoint(y, shape=shape)
    with torch.no_grad():
        assert_close(A.plan(x).forward(x), y)
        assert_close(A.plan(x).adjoint(y).real, back.real)


@pytest.mark.parametrize("name", OPERATORS)
def test_contract_on_complex_input(name):
    build, shape, _ = OPERATORS[name]
    check_operator(build(rand), torch.complex(randn(*shape), randn(*shape)))


@pytest.mark.parametrize("method", ["direct", "fft"])
@pytest.mark.parametrize("boundary", ["reflect", "circular", "zero", "replicate"])
@pytest.mark.parametrize("size", [(4, 4), (5, 6), (9, 12)])
def test_blur_of_impulses_equals_scipy(size, boundary, method):
    A, impulses = Blur(rand(*size), boundary, method=method), torch.eye(35).double()
    x = impulses.reshape(35, 1, 5, 7)
    np.testing.assert_allclose(A(x), scipy_blur(A, x.numpy())[:, None], atol=1e-12)


@pytest.mark.parametrize("boundary", ["reflect", "circular", "valid"])
def test_sparse_matrix_of_an_image_much_larger_than_the_kernel(boundary):
    x = randn(1, 2, 22, 26)
    for A in (Blur(rand(3, 5), boundary), Downsample(2, "bicubic"), Framelet(levels=2)):
        np.testing.assert_allclose(A.sparse_matrix(x) @ flat(x), flat(A(x)), atol=1e-12)


@pytest.mark.parametrize(("order", "ndim"), [("linear", 1), ("cubic", 2), ("linear", 3)])
def test_framelets_are_tight(order, ndim):
    W, x = Framelet(order, levels=3, ndim=ndim), randn(1, 1, *(5, 6, 7)[:ndim])
    assert_close(W.adjoint(W(x)), x)


def test_adjoint_from_autograd_follows_a_forward_call():
    A, x, y = Cumulative(), randn(2, 1, 3, 5), randn(2, 1, 3, 4)
    with pytest.raises(ValueError, match=r"shape=x\.shape"):
        A.adjoint(y)
    assert_close((A(x) * y).sum(), (x * A.adjoint(y)).sum())


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_gradient_of_the_warps_adjoint_in_the_flow(mode):
    flow, y = (3 * rand(1, 2, 3, 4) - 1.5).requires_grad_(), randn(1, 2, 3, 4)
    assert torch.autograd.gradcheck(lambda flow: Warp(flow, mode).adjoint(y), flow)


def test_warp_reports_the_pixels_that_leave():
    flow = torch.zeros(1, 2, 2, 3)
    flow[:, 0] = 0.5
    assert Warp(flow).outside[0, 0].tolist() == [[False, False, True]] * 2


def test_a_huge_sparse_matrix_and_its_gradient_stay_sparse():
    n = 10**6  # As a dense matrix, four terabytes.
    assert Matrix(scipy.sparse.eye(n).tocsr())(torch.ones(1, n)).sum() == n
    values, indices = torch.ones(n, requires_grad=True), torch.arange(n).expand(2, n)
    A = Matrix(torch.sparse_coo_tensor(indices, values, (n, n), check_invariants=True))
    A.adjoint(A(torch.ones(1, n))).sum().backward()
    assert_close(values.grad, torch.full((n,), 2.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gradient()(rand(4, 4)), r"batch axis.*x\[None, None\]"),
        (lambda: Downsample(2)(rand(1, 1, 5, 4)), "does not divide"),
        (lambda: Blur(rand(5, 5), "valid")(rand(1, 1, 4, 9)), "does not fit"),
        (lambda: Blur(rand(3, 1, 3, 3))(rand(2, 1, 4, 4)), "per sample"),
        (lambda: Blur(rand(3, 3), "wrap"), "boundary must be"),
        (lambda: Blur(rand(3, 3).to("meta"))(rand(1, 1, 4, 4)), "kernel of Blur is on device"),
        (lambda: Gradient(spacing=(1, 0)), "spacing"),
        (lambda: Matrix(rand(3, 4))(rand(1, 5)), "4 entries"),
        (lambda: Warp(rand(1, 2, 3, 3))(rand(1, 1, 4, 4)), "cannot warp"),
        (lambda: operators.Curl()(rand(1, 3, 4, 4)), "2 components"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_check_operator_finds_faults():
    class Boastful(Cumulative):
        def norm_bound(self, x):
            return 1.0

    class Modest(Gradient):
        def circulant_bound(self, x, shape):
            return 0.7 * super().circulant_bound(x, shape)[0], 2

    x = randn(1, 1, 3, 4)
    for A, message in [
        (Modest(), "circulant bound"),
        (Boastful(), "exceeds its bound"),
        (LinearMap(torch.relu), "not linear"),
        (LinearMap(lambda x: x.roll(1, -1), lambda y: y.roll(1, -1)), "adjoint"),
    ]:
        with pytest.raises(AssertionError, match=message):
            check_operator(A, x)
