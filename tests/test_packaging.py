import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_deconvolves_outside_the_checkout(source, tmp_path):
    def call(*command, **options):
        return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout

    project, site, pip = tmp_path / "project", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "torchpd", project / "torchpd", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        call(*pip, "wheel", *offline, "-w", tmp_path, project)
        (package,) = tmp_path.glob("*.whl")
    else:
        for step in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.org commit -m test",
        ):
            call("git", *step.split(), cwd=project)
        package = f"git+{project.as_uri()}"
    call(*pip, "install", *offline, "--target", site, package)

    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in call(
        sys.executable, "-c", "import torchpd; print(torchpd.__file__)", **there
    )
    assert (site / "torchpd/py.typed").exists()
    for name in ("enlarger", "prior", "regularizer"):
        assert (site / f"torchpd/models/learned/{name}/weights.pt").exists()
    for name in ("noise.npz", "rules.npz", "blind.npz"):
        assert (site / "torchpd/models/estimation" / name).exists()
    np.save(tmp_path / "edge.npy", np.tile([0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1], (8, 1)))
    (tmp_path / "k.txt").write_text("1 1 1")
    call(
        site / "bin/torchpd",
        "deconvolve",
        "edge.npy",
        "--kernel",
        "k.txt",
        "-o",
        "sharp.npy",
        **there,
    )
    np.testing.assert_allclose(np.load(tmp_path / "sharp.npy")[4], [0] * 4 + [1] * 4, atol=0.01)
    sharp = skimage.data.camera()[100:180, 180:260]
    Image.fromarray(soft := ndimage.uniform_filter(sharp, 7)).save(tmp_path / "soft.png")
    call(site / "bin/torchpd", "deconvolve", "soft.png", "-o", "blind.png", **there)
    found = np.asarray(Image.open(tmp_path / "blind.png"), float)
    assert np.std(found - sharp) < np.std(soft.astype(float) - sharp)


def test_the_core_imports_no_extra():
    code = "import sys; from torchpd import PrimalDualSolver, models; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "torchpd.models" in loaded
    assert not {"cvxpy", "scipy", "matplotlib", "kornia", "torchvision", "torch._inductor"} & set(
        loaded
    )


FIRST_CALLS = """
import sys, torch
from model_table import MODELS
from torchpd import PrimalDualSolver, models
for name, (build, shapes) in MODELS.items():
    build(solver=PrimalDualSolver(2, None, compile=False))(*map(torch.rand, shapes))
    assert "sympy" not in sys.modules, name
for options in ({}, {"regularizer": "learned"}, {"fidelity": "poisson"}):
    models.Deconvolve(**options)(torch.rand(24, 24), torch.ones(7, 7) / 49)
    assert "sympy" not in sys.modules, options
"""


def test_a_first_call_does_not_wait_for_sympy():
    """Some of torch's functions import it, for half a second."""
    done = subprocess.run(
        [sys.executable, "-c", FIRST_CALLS], capture_output=True, text=True, cwd=ROOT / "tests"
    )
    assert done.returncode == 0, done.stderr
