"""Kernels in a process: when they compile, their cache, other targets, threads and signals."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cases import u
from test_fused_energies import CASES, EXPECTS_NAN, case
from torch.testing import assert_close

from torchpd import DiagonalSteps, ForwardBackwardSolver, PrimalDualSolver, Variable
from torchpd.fusion import devices, engine
from torchpd.fusion.cpu import compiler, target
from torchpd.fusion.cpu import threads as cpu_threads
from torchpd.fusion.cpu.emitter import emit
from torchpd.models import Deconvolve, Denoise, Inpaint
from torchpd.operators import Blur
from torchpd.terms import TGV, TV, SquaredL2


def rof(f, weight=0.1, **settings):
    return PrimalDualSolver(**settings)(SquaredL2(u - f) + TV(u, weight), f)


def python(code, *arguments, **environment):
    environment = {k: v for k, v in (os.environ | environment).items() if v is not None}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    return done.stdout


def as_in_a_new_process():
    compiler._loaded.clear()
    engine._recordings.cache_clear()


def training_step(f, weight):
    f, weight = f.requires_grad_(), torch.tensor(weight, requires_grad=True)
    rof(f, weight, max_iter=8, tol=None).square().sum().backward()


def smooth(f, weight):
    energy = SquaredL2(Blur(torch.rand(3, 3) / 4) @ u - f) + TV(
        u, weight, delta=0.1, spacing=1 + weight
    )
    return ForwardBackwardSolver().solve(energy, f)


ROUGH = PrimalDualSolver(tol=0.05)
CALLS = {
    "TGV": lambda f, weight: PrimalDualSolver().solve(SquaredL2(u - f) + TGV(u, weight), f),
    "Denoise": lambda f, weight: Denoise(solver=PrimalDualSolver())(f),
    # A rough tol, as a sample that takes a preconditioner does get new kernels.
    "Deconvolve": lambda f, weight: Deconvolve(weight, solver=ROUGH)(f, torch.ones(7, 7) / 49),
    "Inpaint": lambda f, weight: Inpaint(weight, solver=ROUGH)(f, f > 0.5),
    "forward-backward": smooth,
    "training": training_step,
}


@pytest.mark.parametrize("name", CALLS)
def test_new_sizes_batches_and_weights_do_not_compile(name, compilations):
    counts = []
    for batch, height, width, weight in ((1, 12, 12, 0.1), (3, 9, 41, 0.03), (2, 70, 16, 0.25)):
        CALLS[name](torch.rand(batch, 1, height, width), weight)
        counts.append(len(compilations))
    assert 0 < counts[0] == counts[1] == counts[2]


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_collector_is_paused_for_a_compile_and_left_as_it_was(
    is_enabled, compilations, monkeypatch
):
    def fail(*arguments):
        raise OSError(f"collecting: {gc.isenabled()}")

    (gc.enable if is_enabled else gc.disable)()
    try:
        rof(torch.rand(1, 1, 8, 8))
        assert gc.isenabled() == is_enabled
        monkeypatch.setattr(compiler, "build", fail)
        with pytest.raises(OSError, match="collecting: False"):
            rof(torch.rand(1, 1, 8, 8, dtype=torch.float64))
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_the_plain_path_compiles_nothing(compilations):
    Denoise(solver=PrimalDualSolver(compile=False))(torch.rand(8, 8))
    assert not compilations


def test_a_damaged_or_unwritable_cache_costs_only_a_compile(compilations, tmp_path, monkeypatch):
    def compiled_by_a_solve():
        as_in_a_new_process()
        compilations.clear()
        results.append(rof(f, max_iter=7, tol=None))
        return len(compilations)

    f, results = torch.rand(1, 1, 9, 9), []
    count = compiled_by_a_solve()
    assert count > 3
    assert compiled_by_a_solve() == 0
    empty, cut, flipped, *_ = sorted((tmp_path / "cache").iterdir())
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-100])
    flipped.write_bytes(flipped.read_bytes()[:200] + b"\xff" * 8 + flipped.read_bytes()[208:])
    assert compiled_by_a_solve() == 3
    assert compiled_by_a_solve() == 0
    monkeypatch.setenv("TORCHPD_CACHE", str(empty / "inside a file"))
    assert compiled_by_a_solve() == count
    assert all(torch.equal(x, results[0]) for x in results)


def test_without_the_emitters_library(monkeypatch):
    monkeypatch.setitem(devices.EMITTERS, "cpu", ("cpu", "no_such_library"))
    f = torch.rand(1, 1, 8, 8)
    assert torch.equal(rof(f), rof(f, compile=False))
    assert "compiled: no, as no_such_library" in PrimalDualSolver().explain(TV(u), f)
    with pytest.raises(RuntimeError, match="pip install no_such_library"):
        rof(f, compile=True)


@pytest.mark.parametrize("has_openmp", [True, False])
def test_two_threads_solve_at_once(has_openmp, threads, compilations, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr(cpu_threads, "_openmp", lambda: None)
    images, together = torch.rand(4, 1, 1, 40, 50), threading.Barrier(2)

    def solve(f):
        threads(2)
        together.wait()
        return rof(f)

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solve, images))
    threads(2)
    assert_close(found, [rof(f) for f in images], rtol=0, atol=0)


FORK_AND_INTERRUPT = """
import os, signal, threading, time, torch
from torchpd import PrimalDualSolver, Variable
from torchpd.fusion.cpu.emitter import emit
from torchpd.models import Denoise
from torchpd.terms import TV, SquaredL2

# A shell starts its background jobs deaf to Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_num_threads(2)
images = torch.rand(2, 200, 200)
expected = [Denoise(solver=PrimalDualSolver())(f) for f in images]
solve = lambda f: [Denoise(solver=PrimalDualSolver())(f), Denoise(fidelity="l1")(f)]
loader = torch.utils.data.DataLoader(
    images, None, num_workers=2, collate_fn=solve, multiprocessing_context="fork", timeout=100
)
torch.testing.assert_close([found[0] for found in loader], expected, rtol=0, atol=1e-4)

u, f = Variable("u"), torch.rand(1, 1, 1000, 1000)
energy = SquaredL2(u - f) + TV(u, 0.1)
PrimalDualSolver(20, None)(energy, f)
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    PrimalDualSolver(10**9, None)(energy, f)
except KeyboardInterrupt:
    print("interrupted")
"""


def test_a_forked_worker_solves_and_ctrl_c_stops_without_any_compiler():
    assert "interrupted" in python(FORK_AND_INTERRUPT, PATH="", CC="none", CXX="none")


def test_a_launch_on_a_large_image_is_short_enough_for_ctrl_c(monkeypatch):
    from torchpd.fusion.cpu.launch import Launch

    class Planned(Exception):
        pass

    def plan(launch, operands, memory, iterations):
        raise Planned(iterations)

    def step(root, point, fixed):
        return {"x": point["x"].exp()}

    monkeypatch.setattr(Launch, "__call__", plan)
    for side, iterations in ((64, 16), (50_000, 1)):
        x = torch.zeros(()).expand(1, side, side)
        with pytest.raises(Planned, match=f"^{iterations}$"), torch.no_grad():
            engine.Engine(None, x).iterate(step, {"x": x}, {}, 1600)


def kernels_of(solve, monkeypatch):
    kernels, launcher = {}, devices.Backend.launcher

    def note(backend, lowered):
        kernels[lowered.kernel] = None
        return launcher(backend, lowered)

    monkeypatch.setattr(devices.Backend, "launcher", note)
    solve()
    return list(kernels)


def steps_of(names):
    def solve():
        for name in names:
            build, start, _ = case(name, torch.float32)
            PrimalDualSolver(steps=DiagonalSteps()).explain(build(), start)

    return solve


def whole_solves():
    for name, dtype in (("KL", torch.float64), ("TV", torch.float32)):
        build, start, leaves = case(name, dtype)
        x = PrimalDualSolver(2, None).solve(build() + TV(Variable("u"), 0.1), start).x
        torch.autograd.grad(x.sum(), leaves)


@EXPECTS_NAN
@pytest.mark.parametrize("solve", [steps_of(CASES), whole_solves], ids=["steps", "whole solves"])
def test_kernels_build_for_neon(solve, emitter, monkeypatch):
    neon = target.Target("aarch64-unknown-linux-gnu", "cortex-a76", "+neon")
    for kernel in kernels_of(solve, monkeypatch):
        header = compiler.build(emit(kernel, neon, "kernel"), neon, 0)[:20]
        assert (header[:4], header[18]) == (b"\x7fELF", 183)
