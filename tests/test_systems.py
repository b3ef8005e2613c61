"""Systems on which kernels cannot run, memory is short, or a terminal goes away."""

import gc
import os
import signal
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import u
from command import said
from pretend import pretended
from torch.testing import assert_close

from torchpd import PrimalDualSolver, models
from torchpd.cli.arguments import parser
from torchpd.fusion import devices, engine, graph, recent
from torchpd.fusion.cpu import fourier
from torchpd.fusion.gpu import launch
from torchpd.fusion.snapshot import Snapshot
from torchpd.terms import TV, Nuclear, Quadratic, SquaredL2

DENOISE = """
import ctypes, sys, torch
if {prepare}:
    sys.exit("unsupported")
from torchpd import models
edge = torch.arange(8.0).expand(8, 8) // 4
for weight in (0.4, 0.8):
    assert abs(models.Denoise(weight)(edge)[0, 0] - weight / 4) < 0.02
"""
OBSTACLES = {
    "may not run code": "sys.platform != 'linux' or ctypes.CDLL(None).prctl(65, 1, 0, 0, 0)",
    "cannot be imported": "sys.modules.update({'llvmlite.binding': None})",
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_without_kernels_it_warns_once_and_runs_plain(cause):
    command = [sys.executable, "-W", "always", "-c", DENOISE.format(prepare=OBSTACLES[cause])]
    done = subprocess.run(command, capture_output=True, text=True)
    if "unsupported" in done.stderr:
        pytest.skip("this system cannot forbid executable memory")
    assert (done.returncode, done.stderr.count(cause)) == (0, 1), done.stderr


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setitem(devices.EMITTERS, "cpu", devices.EMITTERS["cuda"])
    monkeypatch.setattr(devices, "FAULTS", {})
    monkeypatch.setattr(launch, "_trusted", set())
    engine._recordings.cache_clear()
    yield lambda run: monkeypatch.setattr(launch.Launch, "_launched", run)
    engine._recordings.cache_clear()


def test_the_check_of_a_kernel_frees_its_values(as_on_a_gpu, monkeypatch):
    f, alive, sizes, by_torch = torch.rand(1, 1, 48, 48), weakref.WeakSet(), [], graph.by_torch

    def counting(*arguments):
        alive.add((x := by_torch(*arguments)).untyped_storage())
        sizes.append(sum(storage.nbytes() for storage in alive))
        return x

    as_on_a_gpu(lambda own, plan, operands, _: own._by_torch(operands))
    monkeypatch.setattr(graph, "by_torch", counting)
    models.Denoise(0.1)(f)
    assert max(sizes) < 20 * f.nbytes


def test_a_lack_of_memory_is_no_fault_of_the_kernels(as_on_a_gpu):
    def full(*_):
        raise torch.OutOfMemoryError

    as_on_a_gpu(full)
    with pytest.raises(torch.OutOfMemoryError):
        models.Denoise(0.1)(torch.rand(8, 8))
    assert not devices.FAULTS


def test_a_wrong_result_of_mkl_is_not_used(monkeypatch):
    if not fourier.is_available():
        pytest.skip("needs MKL")
    monkeypatch.setattr(fourier.Unitary, "__call__", lambda self, x, inverse: x)
    with pytest.warns(RuntimeWarning, match="MKL's FFT differs"):
        assert not fourier.is_available.__wrapped__()


def test_eigenvalues_on_apples_gpu():
    f = torch.rand(1, 4, 4, 2)
    energy = SquaredL2(u - f) + Nuclear(u, 0.1) + Quadratic(u, torch.eye(32))
    expected = (solver := PrimalDualSolver(3, None, compile=False))(energy, f)
    with pretended("mps"):
        assert_close(solver(energy.to("mps"), f.to("mps")).cpu(), expected)


def test_taking_a_trial_call_back_never_empties_what_others_read():
    class Watched(dict):
        def clear(self):
            raise AssertionError

    class Owner:
        def method(self):
            return self.table

    (owner := Owner()).table = Watched(a=1, b=2)
    before = Snapshot(owner, "method")
    owner.table.update(a=5, c=3)
    before.restore()
    assert owner.table == {"a": 1, "b": 2}


def test_help_suits_any_encoding():
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    assert all(command.format_help().isascii() for command in (parser(), *commands.values()))


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs POSIX")
def test_a_hang_up_leaves_no_partial_file(tmp_path, monkeypatch):
    def write(draft, *_):
        draft.write_text("half")
        os.kill(os.getpid(), signal.SIGHUP)

    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.eye(6))
    monkeypatch.setattr("torchpd.io.formats.npy.write", write)
    previous = signal.signal(signal.SIGHUP, lambda *_: None)
    try:
        said("denoise a.npy -o b.npy", 130)
    finally:
        signal.signal(signal.SIGHUP, previous)
    assert [path.name for path in Path().iterdir()] == ["a.npy"]


def test_recordings_of_ever_new_sizes_are_dropped(monkeypatch):
    monkeypatch.setattr(engine, "_recent", recent.Recent(2000))
    programs, build = weakref.WeakSet(), engine.Program
    monkeypatch.setattr(engine, "Program", lambda *a: programs.add(p := build(*a)) or p)
    for width in range(8, 40):
        models.TVLayer(2)(f := torch.rand(1, 2, 8, width))
        PrimalDualSolver(3, None)(SquaredL2(u - f) + TV(u), f)
    gc.collect()
    assert 1000 < sum(program.nodes for program in programs) <= 2000


def test_an_explanation_suits_any_encoding():
    f = torch.rand(1, 1, 8, 8)
    for weight in (0.1, 5):
        assert PrimalDualSolver().explain(SquaredL2(u - f) + TV(u, weight), f).isascii()


def test_the_recordings_of_one_large_energy_are_all_kept(monkeypatch):
    monkeypatch.setattr(engine._recent, "_most", 10)
    f = torch.rand(1, 1, 8, 8)
    PrimalDualSolver()(energy := SquaredL2(u - f) + TV(u, 0.1), f)
    monkeypatch.setattr(engine, "Program", None)
    assert PrimalDualSolver()(energy, f).std() < f.std()
