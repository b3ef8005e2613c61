"""Kernels from text, from images, from measurements and from a few numbers."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage as ndi
import scipy.special
import skimage.data
import tifffile
import torch
from command import error, in_an_empty_folder, said  # noqa: F401
from model_table import widefield
from numpy.testing import assert_allclose
from PIL import Image

from torchpd.io.files import FileError
from torchpd.io.kernels import read_kernel
from torchpd.models import disc_kernel, gaussian_kernel
from torchpd.models.kernels import measured as psf

SCENE = skimage.data.astronaut()[60:124, 180:260] / np.float32(255)
DOWN, ACROSS = np.mgrid[-10:11, -10:11]
RADIUS = np.hypot(DOWN, ACROSS)
SPOT = np.exp(-(RADIUS**2) / 4.5)
KERNEL = np.array([[0.5, 1.25, 0], [2, 4, 0.25]])


@pytest.mark.parametrize(
    "content",
    [
        b"0.5,1.25,0\n2,4,0.25",
        b"0.5, 1.25, 0,\n2, 4, 0.25,\n",
        b"\xef\xbb\xbf0,5;1,25;0\r\n2;4;0,25\r\n;;\r\n",
        b"PSF of lens 2 (\xb5m)\n\n0,5\t1,25\t0\n2\t4\t0,25\n",
        b"# shake\n  0,5 1,25 0\n  2   4    0,25\n",
        b'"0,5","1,25","0"\n"2","4","0,25"',
        "5e-1 1.25 0\r2 4 .25".encode("utf-16"),
    ],
)
def test_text_kernels(content):
    Path("k.csv").write_bytes(content)
    np.testing.assert_allclose(read_kernel(Path("k.csv")), KERNEL / 8)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n3", "line 2 has 1 values"),
        ("1 x\n3 4", "line 1 holds more"),
        ("n/a,2\n3,4", "line 1 holds more"),
        ("#DIV/0!,1,2\n3,4,5", "line 1 holds more"),
        ("1,,2\n3,4,5", "line 1 holds more"),
        ("0,25\n0,5\n0,25", "one number or two"),
        ("1 -1", "positive sum"),
        ("nan 1", "NaN"),
        ("title", "no numbers"),
    ],
)
def test_bad_text_kernels(content, message):
    Path("k.txt").write_text(content)
    with pytest.raises(FileError, match=f"k.txt: .*{message}"):
        read_kernel(Path("k.txt"))


@pytest.mark.filterwarnings("ignore:its first")
@pytest.mark.parametrize(
    "text",
    [
        '"","V1","V2","V3"\n"1",0.5,1.25,0\n"2",2,4,0.25',
        '"";"V1";"V2";"V3"\n"1";0,5;1,25;0\n"2";2;4;0,25',
        '"V1" "V2" "V3"\n"1" 0.5 1.25 0\n"2" 2 4 0.25',
        '"1" 0.5 1.25 0\n"2" 2 4 0.25',
        "     [,1] [,2] [,3]\n[1,]  0.5 1.25 0.00\n[2,]  2.0 4.00 0.25",
        ",0,1,2\n0,0.5,1.25,0.0\n1,2.0,4.0,0.25",
        "\t0\t1\t2\n0\t0.5\t1.25\t0.0\n1\t2.0\t4.0\t0.25",
        "y\\x,-1,0,1\n0,0.5,1.25,0\n1,2,4,0.25",
        ",-0.1,0.0,0.1\n-0.05,0.5,1.25,0\n0.05,2,4,0.25",
        "0,1,2\n0.5,1.25,0.0\n2.0,4.0,0.25",
        "0,0.5,1.25,0.0\n1,2.0,4.0,0.25",
        "top,0.5,1.25,0\nbottom,2,4,0.25",
    ],
)
def test_names_of_rows_and_columns_are_no_taps(text):
    Path("k.csv").write_text(text)
    assert_allclose(read_kernel(Path("k.csv")), KERNEL / 8)


def test_taps_that_look_like_labels_are_kept_with_a_word():
    Path("k.csv").write_text("1,2,3\n2,9,2\n3,2,1")
    with pytest.warns(UserWarning, match="taken as values"):
        assert read_kernel(Path("k.csv")).shape == (3, 3)


@pytest.mark.parametrize("paint", [0, 255])
def test_the_colour_under_a_transparent_layer_is_no_tap(paint):
    opacity = (60 * KERNEL).astype("u1")
    colour = np.where(opacity > 0, paint, 77).astype("u1")
    Image.fromarray(np.dstack([colour] * 3 + [opacity])).save("k.png")
    assert_allclose(read_kernel(Path("k.png")), KERNEL / 8)


@pytest.mark.parametrize("name", ["k.png", "k.bmp", "k.gif", "k.pgm", "k.npy", "k.txt"])
def test_a_kernel_comes_in_any_format(name):
    np.save("k.npy", KERNEL)
    np.savetxt("k.txt", KERNEL)
    if not Path(name).exists():
        Image.fromarray((KERNEL * 60).astype("u1")).save(name)
    assert gain(KERNEL / 8, f"--kernel {name}")[0] > 2


def gain(kernel, options, scene=SCENE[..., 1]):
    """By which factor the command lowers the error of the blurred scene, and what it says."""
    np.save("in.npy", blurred := ndi.convolve(scene, kernel))
    words = said(f"deconvolve in.npy {options} -o out.npy")
    return error(blurred, scene) / error(np.load("out.npy"), scene), words


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ("--gaussian 1.5", ndi.gaussian_filter(np.pad([[1.0]], 6), 1.5, mode="constant")),
        ("--gaussian 0,1", ndi.gaussian_filter1d(np.eye(1, 9, 4), 1, mode="constant")),
        ("--defocus 2.3", disc_kernel(2.3, dtype=torch.float64).numpy()),
        ("--motion 7,0", np.ones((1, 7)) / 7),
        ("--motion 7.071,45", np.eye(5)[::-1] / 5),
    ],
)
def test_a_blur_from_a_few_numbers(options, kernel):
    np.save("k.npy", kernel)
    factor, words = gain(kernel, options)
    assert factor > 1 and not words
    said("deconvolve in.npy --kernel k.npy -o by_file.npy")
    assert error(np.load("out.npy"), np.load("by_file.npy")) < 1e-4


def test_a_disc_has_the_area_that_it_covers():
    fine = np.hypot(*(np.mgrid[:500, :500] - 249.5)) <= 230
    assert_allclose(
        disc_kernel(2.3, dtype=torch.float64).numpy(),
        fine.reshape(5, 100, 5, 100).sum((1, 3)) / fine.sum(),
        atol=3e-4,
    )


def test_a_measured_psf_loses_its_background_and_is_centred():
    measured = np.random.default_rng(0).normal(100 + 1000 * np.roll(SPOT, (2, -3), (0, 1)), 2)
    tifffile.imwrite("psf.tif", measured.round().astype("u2"))
    factor, words = gain(SPOT / SPOT.sum(), "--kernel psf.tif")
    assert factor > 1.4 and "removed a background of 76%" in words
    assert "+2 in y, -3 in x" in said("deconvolve in.npy --kernel psf.tif -o out.npy")
    assert not said("deconvolve in.npy --kernel psf.tif --raw-kernel --weight 0.01 -o out.npy")


def test_a_noisy_volume_that_is_nearly_all_background():
    true = np.pad(
        gaussian_kernel([2, 1.2, 1.2], dtype=torch.float64).numpy(), [(4, 4), (19, 19), (19, 19)]
    )
    measured = np.random.default_rng(0).poisson(100 + 50_000 * true).astype(float)
    found, share = psf.without_background(measured / measured.sum())
    assert share > 0.99
    assert np.abs(found - true).sum() < 0.2


def test_the_haze_of_a_widefield_psf_outlasts_its_background():
    true = widefield.psf((32, 64, 64)).astype(float)
    assert psf.without_background(true)[1] == 0
    measured = np.random.default_rng(0).poisson(100 + 3000 * true / true.max()).astype(float)
    found = psf.without_background(measured / measured.sum())[0]
    assert found[:8].sum() == pytest.approx(true[:8].sum(), rel=0.3)


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((6, 6)),
        RADIUS <= 10,
        RADIUS <= 4,
        *(np.exp(-(RADIUS**2) / (2 * sigma**2)) for sigma in (1, 3, 6, 12, 40)),
        *(np.exp(-(RADIUS**2) / (2 * sigma**2))[8:13, 8:13] for sigma in (0.7, 1.5, 4)),
        (1 + RADIUS**2 / 4) ** -1.5,
        (scipy.special.j1(RADIUS + 1e-9) / (RADIUS + 1e-9)) ** 2,
    ],
)
def test_a_true_kernel_stays_as_it_is(kernel):
    kernel = kernel[None] / kernel.sum()
    assert psf.without_background(kernel)[1] == 0
    assert not psf.offset_of_peak(kernel).any()


@pytest.mark.parametrize(
    "options", ["r.npy --kernel g.npy --kernel b.npy", "rgb.tif", "planes.npy"]
)
def test_each_colour_has_its_own_kernel(options):
    kernels = [np.ones((1, 5)) / 5, np.ones((5, 1)) / 5, np.eye(5) / 5]
    whole = np.stack([np.pad(k, [((5 - n) // 2,) * 2 for n in k.shape]) for k in kernels])
    for name, kernel in zip(["r", "g", "b", "planes"], [*kernels, whole], strict=True):
        np.save(name, kernel)
    tifffile.imwrite("rgb.tif", whole.transpose(1, 2, 0), photometric="rgb")
    blurred = np.dstack([ndi.convolve(SCENE[..., c], kernels[c]) for c in range(3)])
    np.save("in.npy", blurred)
    said(f"deconvolve in.npy --kernel {options} -o out.npy")
    assert error(np.load("out.npy"), SCENE) < error(blurred, SCENE) / 2
    assert "for 2 channels" in said("deconvolve in.npy --kernel r.npy --kernel g.npy -o x.npy", 1)


def test_numpys_index_column_is_no_part_of_the_kernel():
    kernel = np.outer(*[[0.1, 0.2, 0.4, 0.2, 0.1]] * 2)
    np.savetxt("k.csv", np.c_[np.arange(5), kernel], delimiter=",")
    np.save("a.npy", np.ones((16, 16), "f4"))
    heard = said("deconvolve a.npy --kernel k.csv --weight 1 -o b.npy --save-kernel used.npy")
    assert "first column is left out" in heard
    np.testing.assert_allclose(np.load("used.npy"), kernel, atol=1e-6)
