from torchpd.terms import SquaredL2
from torchpd.testing import installation


def test_the_report_passes_here(capsys):
    assert installation.main([]) == 0
    report = capsys.readouterr().out
    assert report.count("| cpu |") == 4
    assert "llvmlite 0." in report
    assert "All checks passed" in report


def test_a_wrong_answer_and_an_exception_are_reported(capsys, monkeypatch):
    energies = {
        "ROF": lambda f: 1 / 0,
        "wrong": lambda f: SquaredL2(installation.u - f.itemsize * f),
    }
    monkeypatch.setattr(installation, "ENERGIES", energies)
    assert installation.main([]) == 1
    report = capsys.readouterr().out
    assert "cpu, ROF: ZeroDivisionError" in report
    assert "cpu, wrong: an error is above" in report
