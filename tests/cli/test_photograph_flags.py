"""Blind deconvolution, and the flags for photographs as cameras save them."""

from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command import error, in_an_empty_folder, said  # noqa: F401
from model_table import SHAKE, photo
from PIL import Image
from scipy import signal

from torchpd import models
from torchpd.cli import main
from torchpd.io.kernels import read_kernel
from torchpd.models.kernels.blind import choice
from torchpd.models.kernels.blind.choice import Verdict

SCENE = photo(60, 140, 134)[0, 0].numpy()
SHAKEN = signal.fftconvolve(SCENE, SHAKE, "valid")


def save(name, x):
    Image.fromarray(np.rint(255 * x).astype("u1")).save(name)


def test_without_a_blur_it_finds_one_saves_it_and_shows_it():
    save("a.png", SHAKEN)
    heard = said("deconvolve a.png -o b.png --save-kernel k.txt --compare")
    assert "no blur is given" in heard
    assert "warning" not in heard
    kernel = models.BlindDeconvolve().estimate_kernel(np.asarray(Image.open("a.png")))
    np.testing.assert_allclose(read_kernel(Path("k.txt")), kernel, atol=1e-6)
    expected = 255 * models.BlindDeconvolve()(np.asarray(Image.open("a.png")), kernel).clamp(0, 1)
    assert error(Image.open("b.png"), expected.numpy()) < 0.5
    corner = np.asarray(Image.open("b.compare.png"))[: len(kernel), : len(kernel), 0]
    assert np.array_equal(corner > 0, kernel > 0)


def test_a_sharp_file_stays_as_it_is():
    save("a.png", SCENE)
    assert "stays as it is" in said("deconvolve a.png -o b.png --blur-size 9 --compare")
    assert np.array_equal(Image.open("a.png"), Image.open("b.png"))


def test_a_blur_whose_kernel_is_not_found_fails(monkeypatch, capsys):
    verdicts = iter([Verdict(None, True), Verdict(None, False), Verdict(None, True)])
    monkeypatch.setattr(choice, "verdict", lambda *given: next(verdicts))
    save("a.png", SHAKEN)
    assert main(["deconvolve", "a.png", "-o", "b.png"]) == 1
    assert "blurred, but no kernel" in capsys.readouterr().err
    assert not Path("b.png").exists()
    # The other pages of a stack are not lost.
    tifffile.imwrite("s.tif", np.stack([SHAKEN] * 2))
    assert main(["deconvolve", "s.tif", "-o", "t.tif"]) == 1
    assert "pages 2 stay as they are" in capsys.readouterr().err
    assert np.array_equal(tifffile.imread("t.tif"), tifffile.imread("s.tif"))


def test_what_a_failed_job_has_written_is_not_replaced(monkeypatch, capsys):
    verdicts = iter([Verdict(None, False), Verdict(None, True)])
    monkeypatch.setattr(choice, "verdict", lambda *given: next(verdicts))
    for folder, page in (("a", SHAKEN), ("b", SHAKEN // 2)):
        Path(folder).mkdir()
        tifffile.imwrite(f"{folder}/s.tif", np.stack([page] * 2))
    assert main(["deconvolve", "a/s.tif", "b/s.tif", "-o", "out/"]) == 1
    assert "already the output of another input" in capsys.readouterr().err
    assert np.array_equal(tifffile.imread("out/s.tif"), tifffile.imread("a/s.tif"))


@pytest.mark.parametrize("name", ["k.png", "k.tif", "k.npy", "k.csv", "k.fits"])
def test_a_saved_kernel_is_read_again(name):
    save("a.png", SHAKEN[:32, :32])
    np.save("given.npy", SHAKE)
    said(f"deconvolve a.png --kernel given.npy -o b.png --weight 1 --tol 1 --save-kernel {name}")
    np.testing.assert_allclose(read_kernel(Path(name)), SHAKE, atol=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("deconvolve a.png -o b.png --save-kernel b.png", "already an output"),
        ("deconvolve a.png -o b.png --save-kernel a.png", "is an input"),
        ("deconvolve a.png -o b.png --save-kernel k.jpg", "JPEG would spoil"),
        ("deconvolve a.png s.tif -o out/ --save-kernel k.png", "several inputs"),
        ("deconvolve s.tif -o b.tif --save-kernel k.txt", "one 2-D kernel"),
        ("deconvolve s.tif -o b.tif --volume", "give this one's PSF"),
        ("superres a.png -o b.png --blur auto", "needs --frames"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_solve(line, message):
    save("a.png", SHAKEN)
    tifffile.imwrite("s.tif", np.stack([SHAKEN] * 5))
    assert message in said(line, 1)
    assert {path.name for path in Path().iterdir()} == {"a.png", "s.tif"}


def test_strength_and_gamma_reach_the_model():
    np.save("a.npy", f := SHAKEN[:40, :40].astype("f4"))
    np.save("k.npy", SHAKE)
    said("deconvolve a.npy --kernel k.npy --strength 4 --gamma srgb -o b.npy")
    assert (
        error(np.load("b.npy"), models.Deconvolve(strength=4, gamma="srgb")(f, SHAKE).numpy())
        < 1e-4
    )


def test_a_scale_of_one_and_a_half_keeps_the_calibration():
    f = SCENE[:20, :24]
    with mrcfile.new("a.mrc", f) as file:
        file.voxel_size = 3
    nibabel.save(nibabel.Nifti1Image(f.T, np.diag([3.0, 3, 3, 1])), "a.nii")
    fits.writeto("a.fits", f, fits.Header({"CDELT1": 3.0, "CDELT2": 3.0, "CRPIX1": 0.5}))
    for kind in ("mrc", "nii", "fits"):
        said(f"superres a.{kind} --scale 1.5 --iterations 2 -o b.{kind}")
    with mrcfile.open("b.mrc") as file:
        assert (file.data.shape, file.voxel_size.x) == ((30, 36), 2)
    assert nibabel.load("b.nii").header.get_zooms() == (2, 2)
    assert [fits.getval("b.fits", key) for key in ("CDELT1", "CRPIX1")] == [2, 0.5]


@pytest.mark.parametrize("command", ["denoise", "deconvolve --gaussian 1", "superres --scale 2"])
def test_the_noise_is_given_in_the_units_of_the_file(command):
    save("a.png", (SCENE[:32, :32] + np.random.default_rng(0).normal(0, 0.05, (32, 32))).clip(0, 1))
    name, _, flags = command.partition(" ")
    found = []
    for noise in (2, 25.5, 0.1):
        said(f"{name} a.png {flags} --regularizer hessian --noise {noise} -o {noise}.npy")
        found.append(np.load(f"{noise}.npy").astype(float))
    assert np.diff(found[1], 2).std() < 0.9 * np.diff(found[0], 2).std()
    np.testing.assert_array_equal(found[1], found[2])
