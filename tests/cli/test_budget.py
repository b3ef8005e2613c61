"""`--memory`, `--tol` and `--iterations`."""

from unittest import mock

import numpy as np
import pytest
from command import error, in_an_empty_folder, said  # noqa: F401
from reference import whole_camera
from scipy.ndimage import gaussian_filter

from torchpd.cli import main
from torchpd.solvers import solve

DECONVOLVE = "deconvolve f.npy --gaussian 1.5"


@pytest.fixture(autouse=True)
def blurred(in_an_empty_folder):  # noqa: F811
    f = gaussian_filter(whole_camera()[0, 0].numpy(), 1.5)
    np.save("f.npy", (f + np.random.default_rng(0).normal(0, 0.01, f.shape)).astype("f4"))


def solves(line):
    """The iterations of each, and the result."""
    with mock.patch.object(solve, "conclude", wraps=solve.conclude) as conclude:
        said(f"{line} -o u.npy")
    return [int(call.args[0].iterations()) for call in conclude.call_args_list], np.load("u.npy")


@pytest.mark.filterwarnings("default::torchpd.ConvergenceWarning")
def test_tol_and_iterations_are_obeyed():
    (usual,), early = solves(DECONVOLVE)
    (many,), exact = solves(f"{DECONVOLVE} --tol 1e-4")
    (asked,), fixed = solves(f"{DECONVOLVE} --iterations 40")
    assert usual < asked == 40 < many
    assert error(fixed, exact) < error(early, exact) / 2
    assert "PrimalDualSolver: sample 0: reached max_iter" in said(
        f"{DECONVOLVE} --tol 1e-6 --iterations 7 -o u.npy"
    )


@pytest.mark.parametrize("line", [DECONVOLVE, "superres f.npy --scale 2"])
def test_memory_sets_the_tiles(line):
    (one, whole), (several, tiled) = solves(line), solves(f"{line} --memory 809MB")
    assert len(one) == 1 < len(several)
    assert error(tiled, whole) < 4e-3


def test_too_little_memory_is_refused():
    assert "take 0.8 GB before any solve" in said(f"{DECONVOLVE} --memory 0.5GB -o u.npy", 1)


def test_a_size_needs_its_unit(capsys):
    with pytest.raises(SystemExit):
        main(f"{DECONVOLVE} --memory 2 -o u.npy".split())
    assert "such as 800MB or 2GB" in capsys.readouterr().err
