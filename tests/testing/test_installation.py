import re

import pytest
import torch
from pretend import pretended

from torchpd.terms import SquaredL2
from torchpd.testing import installation, workloads


def test_the_report_passes_here(capsys):
    assert installation.main(["--size", "96", "--device", "cpu"]) == 0
    report = capsys.readouterr().out
    assert report.count("| cpu |") == 4 + len(workloads.WORKLOADS)
    assert re.search(r"\| cpu \| BlindDeconvolve \|  \| [\d.]+ \| [\d.]+ \|", report)
    assert "llvmlite 0." in report
    assert "All checks passed" in report


def test_a_wrong_answer_and_an_exception_are_reported(capsys, monkeypatch):
    energies = {
        "ROF": lambda f: 1 / 0,
        "wrong": lambda f: SquaredL2(installation.u - f.itemsize * f),
    }
    monkeypatch.setattr(installation, "ENERGIES", energies)
    monkeypatch.setattr(workloads, "WORKLOADS", {"NaN": lambda x: lambda: x * torch.nan})
    assert installation.main([]) == 1
    report = capsys.readouterr().out
    assert "cpu, ROF: ZeroDivisionError" in report
    assert "cpu, wrong: an error is above" in report
    assert "cpu, NaN: its error is not below" in report


def test_a_device_that_is_not_there_is_refused(capsys):
    with pytest.raises(SystemExit):
        installation.main(["--device", "cuda:99"])
    assert "no device 'cuda:99', only cpu" in capsys.readouterr().err


def test_a_gpu_is_held_against_the_cpu(monkeypatch):
    monkeypatch.setitem(workloads.WORKLOADS, "wrong", lambda x: lambda: x + x.is_mps)
    with pretended("mps") as pretence:
        right, wrong = (workloads.measured(k, 96, pretence.device) for k in ("Denoise", "wrong"))
    assert (float(right[0][0]) < 1e-4, right[1]) == (True, None)
    assert "error is not below" in wrong[1]
