"""The CPU's kernels for warps and block means, against torch's own, between guard values."""

import math

import pytest
import torch
import torch.nn.functional as F
from emitters import assert_agree, assert_same_as_plain

from torchpd import Variable, fusion
from torchpd.fusion.cpu import compiler, correlation, pooling, separable, target, warp
from torchpd.operators import Downsample, Warp
from torchpd.operators.warp import _POLYNOMIALS
from torchpd.terms import TV, SquaredL2

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
EMITTERS = pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)


@EMITTERS
@DTYPES
@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize(("flows", "size"), [(1, (1, 1)), (2, (5, 19)), (1, (23, 2))])
def test_warps(flows, size, mode, dtype, emitter, threads, guards):
    threads(3)
    x = torch.rand(2, *size, 3, 2, dtype=dtype).permute(0, 3, 4, 1, 2)
    flow = 4 * torch.randn(flows, *size, 2, dtype=dtype).movedim(-1, 1)
    with fusion.plain():
        expected = Warp(flow, mode)(x)
    assert_agree([Warp(flow, mode)(x)], [expected])
    assert torch.equal(Warp(0 * flow, mode)(x), x)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_a_wild_flow_reads_the_edge_and_nan_stays_in_its_pixel(mode, guards):
    x, flow = torch.rand(1, 1, 2, 4), torch.zeros(1, 2, 2, 4)
    flow[0, 0, 0] = torch.tensor([math.inf, -1e30, math.nan, 0])
    expected = x.clone()
    expected[0, 0, 0, :3] = torch.tensor([x[0, 0, 0, 3], x[0, 0, 0, 0], math.nan])
    assert_agree([Warp(flow, mode)(x)], [expected])


@EMITTERS
@DTYPES
@pytest.mark.parametrize("factor", [2, 3, 4, 7, 16])
def test_block_means(factor, dtype, emitter, threads, guards):
    threads(3)
    x = torch.rand(2, 2, 5 * factor, factor, dtype=dtype).mT
    y = F.avg_pool2d(x, factor)
    spread = F.interpolate(y, scale_factor=factor) / factor**2
    found = pooling.pooled(x, y, factor, False), pooling.pooled(y, x, factor, True)
    assert_agree(found, [y, spread])


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_block_means_in_a_solve(ndim, guards):
    u, start = Variable("u"), torch.rand(2, 2, *(6, 9, 21)[-ndim:], dtype=torch.float64)
    A = Downsample(3, ndim=ndim)
    f = torch.rand_like(A(start)).requires_grad_()

    def build():
        return SquaredL2(A @ u - f) + TV(u, 0.01, ndim=ndim)

    for leaves in ([], [f]):
        with torch.set_grad_enabled(bool(leaves)):
            assert_same_as_plain(build, start, leaves, max_iter=7, tol=None)


@DTYPES
def test_hand_written_kernels_build_for_arm(dtype):
    arm = target.Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    texts = [correlation.emit(dtype, arm, "k"), separable.emit(("separable", dtype), arm, "k")]
    texts += [warp.emit(("warp", dtype, taps), arm, "k") for taps in _POLYNOMIALS.values()]
    texts += [pooling.emit(("pooling", dtype, 3, way), arm, "k") for way in (False, True)]
    assert all(compiler.build(text, arm, 1).startswith(b"\x7fELF") for text in texts)
