"""benchmarks/gpu.py has to work at its first try on a GPU, so it runs here at a tiny size."""

import os
import subprocess
import sys
import time
from pathlib import Path

import gpu
import gpu_rows

SCRIPT = Path(gpu.__file__)


def test_every_row_runs_on_the_cpu(tmp_path):
    command = [sys.executable, SCRIPT, "--device", "cpu", "--size", "32"]
    # torch.compile alone would take as long as all the rest.
    environment = os.environ | {"TORCHDYNAMO_DISABLE": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| 32² |") == len(gpu_rows.contents("cpu", [32])[1])


def faulty(function, *arguments):
    if function == "contents":
        return "", [(name, 32) for name in ("raises", "crashes", "works", "hangs", "is late")]
    actions = {"raises": lambda: 1 / 0, "crashes": lambda: os._exit(1), "works": lambda: "fine"}
    return actions.get(arguments[0], lambda: time.sleep(60))()


def test_it_survives_its_rows_and_keeps_its_time(monkeypatch, capsys):
    # A new process would import this file, and torch with it.
    fork = gpu.multiprocessing.get_context("fork")
    monkeypatch.setattr(gpu.multiprocessing, "get_context", lambda method: fork)
    monkeypatch.setattr(gpu, "work", faulty)
    assert gpu.main(["--seconds", "2"]) == 1
    results = [
        line.split("| ")[3] for line in capsys.readouterr().out.splitlines() if "32²" in line
    ]
    starts = ["FAILED: ZeroDivision", "FAILED: BrokenProcess", "fine", "FAILED: Timeout", "SKIPPED"]
    assert all(found.startswith(start) for found, start in zip(results, starts, strict=True))
