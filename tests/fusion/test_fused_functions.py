"""The engine on its own: each torch function that it knows, against torch."""

import itertools
import math
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from emitters import assert_agree
from torch.testing import assert_close

from torchpd.fusion import Engine

pytestmark = pytest.mark.usefixtures("emitter", "guards")
SPECIAL = [0.0, 1.0, -1.0, 0.5, -2.5, 1e-12, 3e11, math.inf, -math.inf, math.nan]

POINTWISE = {
    "arithmetic": lambda a, b: [a + b, 2 - a, a * b, a / b, 3 / a, -a, torch.add(a, b, alpha=0.3)],
    "roots": lambda a, b: [a.abs(), a.sqrt(), a.rsqrt(), a.reciprocal(), a.floor(), a.sign()],
    "powers": lambda a, b: [a**2, a.pow(3), a**0.5, a.abs() ** 1.3, a.square()],
    "exponentials": lambda a, b: [a.exp(), a.log(), a.log1p(), a.log10(), a.sigmoid()],
    "extremes": lambda a, b: [torch.maximum(a, b), torch.min(a, b), a.relu(), a.clamp_min(b)],
    "clamps": lambda a, b: [a.clamp(-1, 1), a.clamp(min=0), a.clip(max=0.5), a.clamp(-b, b)],
    "choices": lambda a, b: [
        torch.where((a < b) & ~a.isinf() | (b == 1), a, 2.0),
        a.masked_fill(b >= 0.5, 7),
        a * (b != 0),
        a.nan_to_num(0.5, 3.0, -3.0),
        torch.where(b.isfinite(), a.detach(), b),
    ],
}
SHAPES = {
    "slices": lambda x: [x[..., 1:] - x[..., :-1], x[:, 1] * x[:, -1], x[:, None, :2, 2:] + 1],
    "padding": lambda x: [F.pad(x.exp(), (2, -1, 0, 3)), x.diff(2, 2), F.pad(x, (0,) * 4 + (1, 1))],
    "joins": lambda x: [
        torch.cat([x.exp(), x[:, :1]], 1),
        torch.stack(x.unbind(1)[::-1], 1).unsqueeze(2) * 2,
        x.split([1, 2], 1)[1].expand(4, -1, -1, -1, -1) + 1,
    ],
    "short reductions": lambda x: [
        *(x.sum(1), x.amax(1, True), x.amin(1), x.mean(1)),
        x.norm(dim=1) + torch.linalg.vector_norm(x, 1, 1),
    ],
    "long reductions": lambda x: [
        *(x.sum((1, 2, 3)), x.amax((2, 3), True), x.sum()),
        x - x.exp().mean((2, 3), keepdim=True),
        x * (x > 0.9).any(1, True),
    ],
    "precisions": lambda x: [(x.float() > 0.5) * x, x.double() + x.new_ones(5)],
}

COMPLEX = {
    "arithmetic": lambda z, w, x: [z * w + x, 2 - z.conj() * x, (1 + 2j) * z / x, -z - w, 1j * x],
    "parts": lambda z, w, x: [z.real * w.imag, torch.complex(x, z.imag), z.abs(), (0 * z).abs()],
    "choices": lambda z, w, x: [
        torch.where(x > 0.5, z, 0),
        torch.addcmul(z, z, w, value=2).square(),
    ],
    "shapes": lambda z, w, x: [
        F.pad(z * w, (2, -1, 0, 3)).diff(1, 2),
        torch.stack(z.unbind(1)[::-1], 1).unsqueeze(2) * 2,
        (z * w).sum(1) + torch.zeros_like(z)[:, 0],
    ],
    "totals": lambda z, w, x: [(z * w).mean((2, 3)), z - z.sum((1, 2, 3), True)],
}


def run(function, tensors, fuse):
    """The results, then the gradients of each."""

    def named(root, given):
        return dict(enumerate(function(*given.values())))

    leaves = [x.clone().requires_grad_() for x in tensors]
    engine = Engine(None, leaves[0], fuse)
    results = list(engine.call(named, dict(enumerate(leaves))).values())
    for y in list(results):
        seed = (1 + torch.arange(y.numel()).reshape(y.shape) % 3).to(y)
        seed = seed + 0.5j if y.is_complex() else seed
        if not y.requires_grad:
            results += map(torch.zeros_like, leaves)
            continue
        results += torch.autograd.grad(y, leaves, seed, True, materialize_grads=True)
    if fuse:
        recorded = engine._recorded(named, [dict(enumerate(leaves))], False)
        assert not [line for line in recorded.program.describe() if line.startswith("torch")]
    return results


@pytest.mark.parametrize("emitter", ["host", "avx2", "triton"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", POINTWISE)
def test_pointwise_functions_at_ties_zeros_infinities_and_nan(name, dtype, emitter):
    pairs = torch.tensor(list(itertools.product(SPECIAL, repeat=2)), dtype=dtype).to(emitter)
    inputs = pairs.T.reshape(2, 1, 4, 25).unbind()
    count = len(POINTWISE[name](*inputs))
    found = [run(POINTWISE[name], inputs, fuse) for fuse in (True, False)]
    tolerance = {"rtol": 100 * torch.finfo(dtype).eps, "atol": 0, "equal_nan": True}
    assert_close(found[0][:count], found[1][:count], **tolerance)
    for fused, plain in zip(found[0][count:], found[1][count:], strict=True):
        # A result that has no gradient there may be written as either of NaN and infinity.
        assert_close(
            *(g.nan_to_num(math.nan, math.nan, math.nan) for g in (fused, plain)), **tolerance
        )


@pytest.mark.parametrize("emitter", ["host", "triton"], indirect=True)
@pytest.mark.parametrize("name", SHAPES)
def test_functions_of_shapes(name, emitter):
    x = torch.rand(2, 3, 4, 5, dtype=torch.float64).to(emitter)
    assert_agree(*(run(SHAPES[name], [x], fuse) for fuse in (True, False)))


@pytest.mark.parametrize("emitter", ["host", "avx2", "triton"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", COMPLEX)
def test_complex_functions(name, dtype, emitter):
    z, w = torch.randn(2, 3, 4, 37, dtype=dtype), torch.randn(4, 37, dtype=dtype)
    given = [x.to(emitter) for x in (z, w, 0.1 + torch.rand(3, 1, 37, dtype=dtype.to_real()))]
    assert_agree(*(run(COMPLEX[name], given, fuse) for fuse in (True, False)))


def test_complex_views_and_extreme_magnitudes():
    def function(root, v):
        return {"size": v["z"].abs(), "product": v["z"] * v["w"]}

    z = torch.randn(2, 5, 40, dtype=torch.complex64) * torch.logspace(-30, 30, 40)
    given = {"z": z.conj(), "w": torch.randn(2, 40, 5, dtype=torch.complex64).mT}
    assert_close(Engine(None, z).call(function, given), function(None, given), rtol=1e-6, atol=0)


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_our_own_exp_log_and_rsqrt_over_the_whole_range(dtype):
    info = torch.finfo(dtype)
    exponents = torch.linspace(math.log(info.tiny) + 1, math.log(info.max) - 1, 20_001, dtype=dtype)
    given = {"t": exponents[None], "x": exponents.exp()[None], "near": 1 + exponents[None] / 1e4}

    def functions(root, v):
        logarithms = {"log": v["x"].log(), "near": v["near"].log(), "tiny": (v["x"] / 1e4).log()}
        return {"exp": v["t"].exp(), "rsqrt": v["x"].rsqrt(), **logarithms}

    found = Engine(None, exponents).call(functions, given)
    assert_close(found, functions(None, given), rtol=4 * info.eps, atol=0)


def test_a_long_sum_in_single_precision_is_exact():
    x = torch.full((1, 3_000_000), 0.1)
    found = Engine(None, x).call(lambda root, v: {"sum": v["x"].sum(1)}, {"x": x})["sum"]
    assert_close(found, x.double().sum(1).float(), rtol=2e-7, atol=0)


@pytest.mark.parametrize("emitter", ["host", "avx2"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_totals_and_flags_along_rows_of_up_to_six_vectors(dtype):
    def function(root, v):
        kept = torch.where(v["mask"], v["x"], -v["x"])
        return {"sum": kept.sum((1, 2)), "largest": kept.amax((1, 2)), "flags": kept > 3}

    for width in range(1, 97):
        # Sums of whole numbers are exact.
        x = torch.randperm(6 * width).reshape(2, 3, width).to(dtype)
        given = {"x": x, "mask": torch.rand(3, width) > 0.5}
        assert_close(Engine(None, x).call(function, given), function(None, given), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_complex_rows_of_any_length_keep_apart_in_scratch_memory(dtype):
    """A mask sends the rows through trays, and several iterations send them through rings."""

    def step(root, point, fixed):
        a, b = point["a"], point["b"]
        return {"a": torch.where(fixed["mask"], b, a - b), "b": a + F.pad(b, (0, 0, 1, -1))}

    for width in range(1, 36):
        point = dict(zip("ab", torch.randn(2, 2, 5, width, dtype=dtype), strict=True))
        fixed = {"mask": torch.rand(5, width) > 0.5}
        with torch.no_grad():
            engines = (Engine(None, point["a"], fuse) for fuse in (True, False))
            assert_close(*(e.iterate(step, point, fixed, 4) for e in engines), rtol=0, atol=0)


def test_unknown_calls_stay_in_torch_between_the_kernels():
    def function(root, v):
        sorted_rows = (2 * v["x"]).sort(-1).values
        return {"y": torch.fft.fft(sorted_rows[..., ::2] - v["x"][..., 3, None]).abs().sum(-1) + 1}

    x = torch.rand(2, 3, 4, 6)
    assert_close(Engine(None, x).call(function, {"x": x}), function(None, {"x": x}))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("shape", [(2, 3, 6, 7), (1, 2, 1, 8)])
def test_complex_calls_write_only_over_what_is_spent(shape, ndim, dtype):
    unitary = {"dim": tuple(range(-ndim, 0)), "norm": "ortho"}

    def function(root, v):
        x, y = v["x"], v["y"]
        twice, viewed, returned = x * y, x + y, x - y
        view = viewed[..., :1]
        return {
            "chain": torch.fft.ifftn(y - x * torch.fft.fftn(x * y, **unitary), **unitary) * y,
            "unscaled": torch.fft.fftn(x * y, dim=unitary["dim"]),
            "strided": torch.fft.fftn(x.mT * y.mT, **unitary),
            "twice": twice * x + twice,
            "viewed": viewed * x + view,
            "returned": returned,
            "later": returned * x,
            "size": 2 * x.abs(),
            "keyword": (x * x).add(other=y, alpha=2),
        }

    given = {"x": torch.randn(shape, dtype=dtype), "y": torch.randn(shape[-2:], dtype=dtype)}
    before, engine = {key: x.clone() for key, x in given.items()}, Engine(None, given["x"])
    with torch.no_grad():
        for _ in range(2):
            assert_agree(engine.call(function, given).values(), function(None, before).values())
    assert_close(given, before, rtol=0, atol=0)


class Pair(NamedTuple):
    low: torch.Tensor
    high: torch.Tensor


def _ordered(root, pair):
    return Pair(pair.low.minimum(pair.high), pair.low.maximum(pair.high)), {"first": pair.low}


def test_named_tuples_go_in_and_come_out():
    a, b = torch.rand(2, 3, 5)
    pair, rest = Engine(None, a, True).call(_ordered, Pair(a, b))
    assert torch.equal(pair.low, a.minimum(b))
    assert torch.equal(pair.high, a.maximum(b))
    assert torch.equal(rest["first"], a)
