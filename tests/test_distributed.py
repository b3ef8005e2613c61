import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from torchpd.cli import main

HERE = Path(__file__).parent
# The rank sends itself a signal at the given call. The first barrier follows the output's draft.
FAILING = """
import datetime, os, signal, sys, torch.distributed as dist
from torchpd.cli import main, ranks
moment, name = sys.argv.pop(1), sys.argv.pop(1)
if name:
    setattr(dist, moment, lambda *args: os.kill(os.getpid(), getattr(signal, name)))
if moment == "barrier":
    # Only the meetings around the draft are hurried, as a busy machine starts ranks slowly.
    group = dist.new_group
    def hurried(timeout, backend):
        assert timeout == ranks._PATIENCE
        return group(timeout=datetime.timedelta(seconds=5), backend=backend)
    dist.new_group = hurried
sys.exit(main())
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(ranks, *arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    done = subprocess.run(
        [*launcher, *address, *arguments], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-6000:]
    return done.stdout


@pytest.fixture(autouse=True)
def _a_volume_on_loopback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    np.save("volume.npy", np.random.default_rng(0).random((21, 8, 9)))


def test_slabs_and_ddp_match_one_process():
    """Three ranks have both ends and a middle."""
    assert "all checks passed" in torchrun(3, HERE / "ranks.py")


@pytest.mark.parametrize("command", ["denoise", "deconvolve --kernel k.npy"])
def test_the_command_under_torchrun(command):
    np.save("k.npy", np.random.default_rng(1).random((3, 2, 2)))
    torchrun(2, "-m", "torchpd", *command.split(), "volume.npy", "-o", "split.npy")
    assert main([*command.split(), "volume.npy", "-o", "whole.npy"]) == 0
    np.testing.assert_allclose(np.load("split.npy"), np.load("whole.npy"), atol=1e-9)


@pytest.mark.parametrize(
    ("victim", "moment", "signal"),
    [(1, "batch_isend_irecv", "SIGKILL"), (0, "barrier", "SIGKILL"), (0, "barrier", "SIGSTOP")],
)
def test_a_killed_or_hung_rank_ends_the_other_and_leaves_no_file(victim, moment, signal):
    port, processes = free_port(), []
    for rank in range(2):
        program = ["-c", FAILING, moment, signal if rank == victim else ""]
        place = {
            "RANK": str(rank),
            "WORLD_SIZE": "2",
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": port,
        }
        command = [sys.executable, *program, "denoise", "volume.npy", "-o", "result.npy"]
        processes.append(
            subprocess.Popen(command, env=os.environ | place, stderr=subprocess.PIPE, text=True)
        )
    try:
        message = processes[1 - victim].communicate(timeout=150)[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert processes[1 - victim].returncode == 1
    assert f"rank {1 - victim} stopped" in message
    assert os.listdir() == ["volume.npy"]


def test_a_training_example_under_torchrun():
    assert "adaptive TV" in torchrun(2, HERE.parent / "examples/train_weight_map.py", "--quick")
    assert Path("out/weight_map.pt").exists()
