"""Triton's kernels at all tilings: in its interpreter, or on a GPU if there is one."""

import itertools
import math
import random
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from cases import u
from emitters import assert_agree, assert_same_as_plain
from torch.testing import assert_close

from torchpd import DiagonalSteps, PrimalDualSolver, fusion
from torchpd.fusion import Engine, devices
from torchpd.operators import Blur, Downsample, Radon, Warp
from torchpd.terms import TV, SquaredL2

pytest.importorskip("triton")
from torchpd.fusion.gpu import arithmetic, compiler, launch, tiling

pytestmark = pytest.mark.parametrize("emitter", ["triton"], indirect=True)
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture
def sources(monkeypatch):
    """Notes what is launched. The first-run check is off, as it could put torch's results in."""
    monkeypatch.setattr(launch, "_checked", lambda key, device, run, *_: run())
    monkeypatch.setattr(compiler, "launcher", noting := mock.Mock(wraps=compiler.launcher))
    return lambda: {call.args[0] for call in noting.call_args_list}


def both_ways(function, given):
    with np.errstate(all="ignore"), torch.no_grad():
        return Engine(None, next(iter(given.values()))).call(function, given), function(None, given)


def stencil(root, given):
    x, z = given["x"], given["z"]
    around = F.pad(x.exp().sqrt() + x, (1, 4, 2, 1))
    y = around[..., 3:, 5:] - around[..., :-3, :-5] * around[..., 2:-1, 4:-1]
    return {"y": y, "z": z * y, "flags": y > 0, "sum": y.sum((2, 3))}


LAYOUTS = {
    "contiguous": lambda x: x,
    "offset": lambda x: F.pad(x, (1, 3))[..., 1:-3],
    "aligned crop": lambda x: F.pad(x, (4, 4))[..., 4:-4],
    "odd crop": lambda x: F.pad(x, (0, 1))[..., :-1],
    "transposed": lambda x: x.mT.contiguous().mT,
    "expanded": lambda x: x[:, :1, :, :1].expand_as(x),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("size", [(1, 4), (21, 52), (19, 57)])
def test_any_layout_over_several_tiles(size, layout, emitter, guards, sources):
    x, z = torch.rand(2, 2, *size), torch.randn(1, 2, *size, dtype=torch.complex64)
    given = {"x": LAYOUTS[layout](x.to(emitter)), "z": LAYOUTS[layout](z.to(emitter))}
    assert_close(*both_ways(stencil, given))


def test_wide_indices(emitter, guards, sources, monkeypatch):
    monkeypatch.setattr(tiling, "_MOST_NARROW", 0)
    given = {"x": torch.rand(2, 2, 21, 52), "z": torch.randn(21, 52, dtype=torch.complex64)}
    assert_close(*both_ways(stencil, {name: x.to(emitter) for name, x in given.items()}))
    assert {source.signature.get("height") for source in sources()} == {"i64", None}


def test_the_reciprocals_divide_exactly(emitter):
    draw = random.Random(0)
    divisors = [1, 2, 3, 7, 2**20, 2**20 + 1, 10**9, *(draw.randrange(1, 10**5) for _ in range(99))]
    for divisor in divisors:
        factor, shift = tiling.reciprocal(divisor)
        last = (2**30 - 1) // divisor * divisor
        assert factor < 2**31
        assert all(x * factor >> shift == x // divisor for x in (0, last - 1, last, 2**30 - 1))


def test_new_sizes_take_one_of_two_kernels(emitter, sources):
    counts = []
    for batch, height, width in ((1, 8, 8), (1, 7, 9), (3, 17, 20), (2, 16, 6), (1, 5, 35)):
        f = torch.rand(batch, 1, height, width, device=emitter)
        PrimalDualSolver(3, None, DiagonalSteps())(SquaredL2(u - f) + TV(u, 0.1), f)
        counts.append(len(sources()))
    assert counts[0] < counts[1] == counts[-1]


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_iterations_alternate_between_two_buffers(count, emitter, guards):
    f = torch.rand(1, 1, 12, 9, device=emitter).mT
    settings = {"max_iter": count + 1, "tol": None, "steps": DiagonalSteps()}
    assert_same_as_plain(lambda: SquaredL2(u - f) + TV(u, 0.1), f, **settings)


@pytest.mark.parametrize("room", [500, 20])
def test_totals_of_any_length_are_finished_side_by_side(
    room, emitter, guards, sources, monkeypatch
):
    def totals(root, given):
        a, b = given["a"], given["b"]
        sums = {"all": a.sum(), "samples": a.exp().sum((1, 2, 3)), "channels": a.sum((0, 2, 3))}
        return sums | {"peaks": (-a).amax((2, 3)), "b": b.sum((1, 2)), "nan": b.log().amax((1, 2))}

    monkeypatch.setattr("torchpd.fusion.gpu.totals._LANES", 8)
    monkeypatch.setattr("torchpd.fusion.gpu.plan._MOST_ARGUMENTS", room)
    monkeypatch.setattr(tiling, "_MOST_SHARES", 2)
    given = {"a": torch.rand(2, 33, 2, 3) + 1, "b": torch.rand(2, 79, 68)}
    given["b"][1, 70, 3] = -1
    given = {name: x.double().to(emitter) for name, x in given.items()}
    assert_close(*both_ways(totals, given), equal_nan=True)


@DTYPES
def test_subnormal_numbers_are_not_taken_for_zero(dtype, emitter, sources):
    def functions(root, given):
        x = given["x"]
        found = {name: getattr(x, name)() for name in ("sqrt", "rsqrt", "log", "floor")}
        return found | {"quotient": x / (2 * x), "one": x / x}

    sizes = torch.finfo(dtype).tiny * torch.tensor([2.0**-20, 0.3, 1, 3], dtype=dtype)
    given = {"x": torch.cat([sizes, -sizes])[None].to(emitter)}
    found, expected = both_ways(functions, given)
    assert_close(found, expected, rtol=4 * torch.finfo(dtype).eps, atol=0, equal_nan=True)
    assert (found["one"] == 1).all()


def test_a_gradient_on_a_black_ground_is_finite(emitter, sources):
    """The duals fade towards zero, so that the squares of their norms pass through subnormals."""
    f = torch.zeros(1, 1, 8, 8, device=emitter)
    f[..., 2:4, 2:4] = 1e-19
    f.requires_grad_()
    settings = {"max_iter": 3, "tol": None, "steps": DiagonalSteps()}
    assert_same_as_plain(lambda: SquaredL2(u - f) + TV(u, 0.1), f, [f], **settings)


@pytest.mark.parametrize(
    ("taps", "size", "dtype"),
    [
        ((7, 6), (9, 131), torch.float32),
        ((2, 1, 2, 15), (3, 15), torch.float64),
        ((1, 2, 13, 3), (22, 5), torch.float32),
    ],
)
def test_blurs_and_their_adjoints(taps, size, dtype, emitter, sources):
    x, kernel = (torch.randn(shape, dtype=dtype) for shape in ((2, 2, *size), taps))
    plan = Blur(kernel.to(emitter), "valid").plan(x.to(emitter))

    def both(plan, given):
        return {"y": (y := plan.forward(given["x"])), "back": plan.adjoint(y)}

    with torch.no_grad():
        found = Engine(plan, x.to(emitter)).call(both, {"x": x.to(emitter)})
    planes = x.flatten(0, 1)[None].double().requires_grad_()
    weight = kernel.expand(2, 2, -1, -1).flatten(0, 1)[:, None].flip(2, 3).double()
    y = F.conv2d(planes, weight, groups=4)
    expected = [v.to(dtype).flatten() for v in (y, *torch.autograd.grad(y, planes, y))]
    assert_agree([v.cpu().flatten() for v in found.values()], expected)
    assert any("taps" in source.signature for source in sources())


@DTYPES
@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize(("flows", "size"), [(1, (1, 1)), (2, (9, 19))])
def test_warps_and_their_adjoints(flows, size, mode, dtype, emitter, sources):
    x = torch.rand(2, *size, 3, dtype=dtype).movedim(-1, 1).to(emitter).requires_grad_()
    warp = Warp(4 * torch.randn(flows, *size, 2, dtype=dtype).movedim(-1, 1).to(emitter), mode)

    def results():
        found = [warp(x), warp.adjoint(x), *warp.absolute_sums(x)]
        return found + list(torch.autograd.grad((found[0] * found[1]).sum(), x))

    with fusion.plain():
        expected = results()
    assert not sources()
    assert_agree(results(), expected)
    assert len(sources()) == 4


def test_a_wild_flow_reads_the_edge_and_nan_stays_in_its_pixel(emitter, sources):
    x, flow = torch.rand(1, 1, 2, 4), torch.zeros(1, 2, 2, 4)
    flow[0, 0, 0] = torch.tensor([math.inf, -1e30, math.nan, 0])
    expected = x.clone()
    expected[0, 0, 0, :3] = torch.tensor([x[0, 0, 0, 3], x[0, 0, 0, 0], math.nan])
    assert_agree([Warp(flow.to(emitter), "bicubic")(x.to(emitter)).cpu()], [expected])


@DTYPES
def test_projections_and_their_adjoints(dtype, emitter, sources):
    x, radon = torch.rand(2, 1, 19, 35, dtype=dtype).to(emitter), Radon([3, 50, 100]).to(emitter)

    def results():
        return radon(x), radon.adjoint(radon(x), x.shape)

    with fusion.plain():
        expected = results()
    assert_agree(results(), expected)
    assert len(sources()) == 1


@pytest.mark.parametrize(("ndim", "factor"), [*itertools.product((1, 2, 3), (2,)), (2, 3), (2, 11)])
def test_block_means_and_their_adjoint(ndim, factor, emitter, sources):
    x = torch.rand(2, 2, *(factor * n for n in (2, 3, 4)[-ndim:]), dtype=torch.float64).to(emitter)
    A, pooled = Downsample(factor, ndim=ndim), getattr(F, f"avg_pool{ndim}d")(x, factor)
    assert_close(A(x), pooled)
    assert_close(A.adjoint(pooled), F.interpolate(pooled, scale_factor=factor) / factor**ndim)
    f, settings = torch.rand_like(pooled).requires_grad_(), {"steps": DiagonalSteps()}
    assert_same_as_plain(lambda: SquaredL2(A @ u - f), x, [f], max_iter=2, tol=None, **settings)


@pytest.mark.parametrize(("formula", "fault"), [("{} + {}", "differed"), ("{} @@ {}", "failed")])
def test_a_wrong_kernel_is_noticed_and_the_solve_runs_plain(formula, fault, emitter, monkeypatch):
    from torchpd.fusion.gpu.emitter import emit

    monkeypatch.setitem(arithmetic._FORMULAS, "sub", formula)
    monkeypatch.setattr("torchpd.fusion.gpu.plan.emit", emit.__wrapped__)
    monkeypatch.setattr(devices, "FAULTS", {})
    f = torch.rand(1, 1, 8, 8, device=emitter)
    energy = SquaredL2(u - f) + TV(u, 0.1)
    with pytest.warns(RuntimeWarning, match=fault) as warned:
        assert_close(*(PrimalDualSolver(7, None, compile=c)(energy, f) for c in ("auto", False)))
    assert len(warned) == 1
    assert "compiled: no" in PrimalDualSolver().explain(TV(u), f)
