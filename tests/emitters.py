"""Fixtures that choose, watch and guard the kernels, and the comparison with the plain path."""

import pytest
import torch
from torch.testing import assert_close

from torchpd import PrimalDualSolver
from torchpd.fusion import devices, engine, memory, resizing
from torchpd.fusion.cpu import compiler, launch, target

AVX2 = target.Target("", "haswell", "+avx,+avx2,+fma")
GUARD_BYTES, GUARD = 256, 0x5A
#: The functions of Triton whose instructions take a subnormal float32 for zero.
FLUSHING = ("sqrt", "rsqrt", "floor")


def flush_as_ptx_does(monkeypatch):
    """Triton's interpreter computes in NumPy, which would keep those numbers."""
    from triton.runtime import interpreter

    def flushing(method):
        def flushed(builder, x):
            is_lost = (x.data.dtype == "float32") & (abs(x.data) < torch.finfo(torch.float32).tiny)
            return method(builder, interpreter.TensorHandle(x.data * ~is_lost, x.dtype))

        return flushed

    for name in FLUSHING:
        method = getattr(interpreter.InterpreterBuilder, f"create_{name}")
        monkeypatch.setattr(interpreter.InterpreterBuilder, f"create_{name}", flushing(method))


@pytest.fixture
def emitter(request, monkeypatch):
    """`"host"`, `"avx2"` or `"triton"`, which runs in its interpreter. It gives the device."""
    name = getattr(request, "param", "host")
    if name == "avx2":
        if "avx2" not in target.host().features:
            pytest.skip("needs AVX2")
        restricted = AVX2._replace(triple=target.host().triple)
        # Between them, the host and this one store in both ways at the end of a row.
        monkeypatch.setattr(target.Target, "has_cheap_masks", not target.host().has_cheap_masks)
        monkeypatch.setattr(target, "host", lambda: restricted)
    device = torch.device("cuda" if name == "triton" and torch.cuda.is_available() else "cpu")
    if name == "triton":
        pytest.importorskip("triton")
        monkeypatch.setattr(devices, "FAULTS", {})
    if name == "triton" and device.type == "cpu":
        monkeypatch.setitem(devices.EMITTERS, "cpu", devices.EMITTERS["cuda"])
        flush_as_ptx_does(monkeypatch)
    engine._recordings.cache_clear()
    resizing._first_recording.cache_clear()
    yield device
    engine._recordings.cache_clear()


@pytest.fixture
def guards(monkeypatch):
    """Everything that kernels write to lies between guard bytes, and starts as NaN."""
    blocks = []

    def guarded(like):
        block = torch.full((like.nbytes + 2 * GUARD_BYTES,), GUARD, dtype=torch.uint8)
        blocks.append(block := block.to(like.device))
        block[GUARD_BYTES:-GUARD_BYTES] = 1 if like.dtype == torch.bool else 0xFF
        offset = GUARD_BYTES // like.itemsize
        return like.new_empty(0).set_(block.untyped_storage(), offset, like.shape)

    monkeypatch.setattr(memory, "allocate", guarded)
    monkeypatch.setattr(memory, "_LARGE_BYTES", 0)
    yield
    assert blocks
    assert all(
        (b[:GUARD_BYTES] == GUARD).all() and (b[-GUARD_BYTES:] == GUARD).all() for b in blocks
    )


@pytest.fixture
def threads(monkeypatch, emitter):
    """Sets the number of threads, which even the smallest image then uses, in long sweeps."""
    monkeypatch.setattr(launch, "_LEAST_SHARED", 0)
    monkeypatch.setattr(launch, "_BAND_TO_MARGIN", 1)
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.fixture
def compilations(monkeypatch, tmp_path, emitter):
    """The kernels that LLVM builds, as in a new process with an empty cache."""
    built, build = [], compiler.build
    monkeypatch.setenv("TORCHPD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setattr(compiler, "build", lambda *a: built.append(a[0]) or build(*a))
    return built


def assert_agree(fused, plain):
    """To rounding, at the scale of each tensor, and with NaN in the same places."""
    for found, expected in zip(fused, plain, strict=True):
        scale = max(expected.abs().nan_to_num(0.0, 0.0).max().item(), 1)
        tolerance = 1e-9 if expected.dtype.to_real() == torch.float64 else 2e-4
        assert_close(found, expected, rtol=0, atol=tolerance * scale, equal_nan=True)


def assert_same_as_plain(build, start, leaves=(), kind=PrimalDualSolver, report=False, **settings):
    """`build()` gives the energy. With `leaves`, their gradients are compared too."""
    found = []
    for compile in (True, False):
        solver = kind(compile=compile, **settings)
        with torch.no_grad():
            solution = solver.solve(build(), start) if report else None
            results = [solution.x if solution else solver(build(), start)]
        if solution:
            results += [solution.energy, solution.infeasibility, solution.residual.clamp(max=9)]
            results.append(solution.gap)
        if leaves:
            x = solver(build(), start)
            weights = torch.arange(x.numel(), device=x.device).reshape(x.shape).sin()
            gradients = torch.autograd.grad(
                (x * weights).real.sum(), leaves, materialize_grads=True
            )
            results += [x, *(g.to_dense() for g in gradients)]
        found.append(results)
    assert_agree(*found)


class Leaves(list):
    """Makes the tensors of a case, the same ones each time that it is built."""

    def __init__(self, dtype, device="cpu"):
        self.dtype, self.device = dtype, device

    def build(self, builder):
        count = 0

        def t(*shape):
            nonlocal count
            count += 1
            if count > len(self):
                self.append(torch.rand(shape, dtype=self.dtype).to(self.device).requires_grad_())
            return self[count - 1]

        return builder(t)
