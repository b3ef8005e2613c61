"""The command on stacks: what is solved together, with which kernel, and in how much memory."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage as ndi
import tifffile
import torch
from command import copy, error, in_an_empty_folder, noise, said  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from torchpd import models
from torchpd.models import gaussian_kernel


def grey(path, array, axes=None):
    tifffile.imwrite(path, array, photometric="minisblack", metadata={"axes": axes} if axes else {})


def test_a_hyperstack_equals_its_volumes_solved_one_by_one():
    kernels = [
        gaussian_kernel([0.6, width, width], dtype=torch.float64).numpy() for width in (0.4, 0.5)
    ]
    stack = np.random.default_rng(0).poisson(40, (2, 5, 2, 8, 9)).astype("f4")
    stack[:, 2, :, 4, 3:6] += 400
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    grey("psf.tif", np.stack(kernels, 1), "ZCYX")
    options = "--fidelity poisson --background 30 --boundary circular"
    assert not said(f"deconvolve in.tif --kernel psf.tif {options} -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["spacing"]) == ("TZCYX", 0.3)
        found = file.asarray()
    model = models.Deconvolve(
        None, "poisson", ndim=3, boundary="circular", spacing=(3, 1, 1), background=30
    )
    for time, channel in np.ndindex(2, 2):
        expected = model(stack[time, :, channel], torch.tensor(kernels[channel]).float())
        assert_allclose(found[time, :, channel], expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX", "TZYX", "ZYXC"])
def test_a_volume_does_not_mix_channels_or_times(axes):
    shape = [{"Z": 4, "Y": 6, "X": 7}.get(axis, 2) for axis in axes]
    levels = np.reshape([3000, 200], [2 if n == 2 else 1 for n in shape])
    grey("in.tif", flat := np.broadcast_to(levels, shape).astype("u2"), axes)
    assert not said("denoise in.tif --volume --weight 0.01 -o out.tif")
    assert_array_equal(tifffile.imread("out.tif"), flat)


def test_axes_that_do_not_say_where_depth_is_are_asked_for():
    grey("in.tif", noise((2, 5, 6, 7)))
    assert "--axes" in said("denoise in.tif --volume -o out.tif", 1)
    assert "does not suit" in said("denoise in.tif --axes ZYX -o out.tif", 1)
    said(
        "denoise in.tif --axes TZYX --volume --spacing 2,1,1 --weight 0.1 --depth float -o out.tif"
    )
    expected = models.Denoise(0.1, ndim=3, spacing=(2, 1, 1))(noise((2, 5, 6, 7))[1])
    assert_allclose(tifffile.imread("out.tif")[1], expected, atol=1e-6)


def test_three_slices_saved_as_colours_are_slices_until_they_go_to_a_photograph():
    tifffile.imwrite("in.tif", slices := noise((3, 6, 7), "f4"), photometric="rgb", planarconfig=2)
    said("denoise in.tif --weight 300 -o out.tif")
    assert_allclose(tifffile.imread("out.tif")[1], models.Denoise(300.0)(slices[1]), atol=1e-2)
    tifffile.imwrite("in.tif", noise((3, 6, 7), "u1"), photometric="rgb", planarconfig=2)
    copy("in.tif", "out.ppm")
    assert (
        Path("out.ppm").read_bytes().endswith(noise((3, 6, 7), "u1").transpose(1, 2, 0).tobytes())
    )


@pytest.mark.parametrize("first", [False, True])
def test_a_thumbnail_is_skipped(first):
    pages = [(noise((40, 40)), 0), (noise((5, 7, 3), "u1"), 1)]
    with tifffile.TiffWriter("in.tif") as file:
        for page, kind in pages[:: -1 if first else 1]:
            file.write(page, subfiletype=kind, metadata=None)
    copy("in.tif", "out.tif")
    assert_array_equal(tifffile.imread("out.tif"), pages[0][0])


@pytest.mark.parametrize("flag", ["mask", "known"])
@pytest.mark.parametrize("command", ["inpaint", "denoise --weight 0.001"])
def test_a_mask_stack_applies_slice_by_slice_at_each_time(command, flag):
    mask = np.zeros((3, 6, 7), "u1")
    mask[0, 2, 2] = mask[2, 4, 5] = 255
    grey("mask.tif", mask if flag == "mask" else 255 - mask)
    grey("in.tif", np.stack([np.maximum(mask, 100)] * 2), "TZYX")
    said(f"{command} in.tif --{flag} mask.tif -o out.tif")
    assert (tifffile.imread("out.tif") == 100).all()
    grey("in.tif", noise((5, 6, 7)))
    assert f"--{flag} has pages" in said(f"{command} in.tif --{flag} mask.tif -o out.tif", 1)


@pytest.mark.parametrize(
    "command", ["denoise", "deconvolve --gaussian 0.5", "inpaint", "superres --scale 1"]
)
def test_nan_is_missing_and_is_counted(command):
    stack = np.full((2, 6, 7), 5, "f4")
    stack[0, 2, 3] = stack[1, 4, 1:3] = np.nan
    grey("in.tif", stack)
    (line,) = said(f"{command} in.tif -o out.tif").splitlines()
    assert "3 of its values" in line
    assert_allclose(tifffile.imread("out.tif"), 5, rtol=1e-3)


def test_each_channel_of_a_clip_has_its_own_frames():
    grey("in.tif", np.broadcast_to(np.uint8([10, 200])[:, None, None], (3, 2, 6, 7)), "TCYX")
    said("superres in.tif --frames --scale 2 -o out.tif")
    assert_array_equal(
        tifffile.imread("out.tif"), np.full((12, 14, 2), [10, 200]).transpose(2, 0, 1)
    )


@pytest.mark.parametrize("suffix", [".tif", ".fits", ".nii", ".mrc"])
def test_time_points_are_never_all_in_memory(suffix):
    grey("raw.tif", stack := noise((24, 2, 96, 96), "f4"), "TZYX")
    copy("raw.tif", f"in{suffix}")
    copy(f"in{suffix}", f"out{suffix}")
    tracemalloc.start()
    copy(f"in{suffix}", f"out{suffix}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("superres in.npy --scale 1000", "pixels of the result exceed"),
        ("superres in.npy --blur 1e6", "taps of the blur exceed"),
        ("stereo in.npy in.npy --max-disparity 1000000", "costs of pixels and disparities exceed"),
        ("segment in.npy --means 0 1 --max-pixels 2000", "costs of pixels and labels exceed"),
        ("deconvolve in.npy --gaussian 1e5", "taps of the kernel exceed"),
        ("deconvolve in.npy --defocus 1e5", "taps of the kernel exceed"),
        ("deconvolve in.npy --motion 1e6,45", "taps of the kernel exceed"),
        ("deconvolve in.npy --kernel in.npy --max-pixels 1000", "1,024 taps exceed"),
    ],
)
def test_the_limit_bounds_all_that_grows(line, message):
    np.save("in.npy", noise((32, 32)))
    (found,) = said(f"{line} -o out.tif", 1).splitlines()
    assert message in found and "--max-pixels" in found


def test_what_a_folder_skips_is_named():
    Path("in").mkdir()
    Path("in/notes.txt").write_text("no image")
    np.save("in/a.npy", noise((6, 7)))
    assert "skipped notes.txt" in copy("in", "out/")


def test_a_negative_disparity():
    scene = ndi.gaussian_filter(noise((24, 50), "f4"), 0.7)
    np.save("left.npy", scene[:, 3:43])
    np.save("right.npy", scene[:, :40])
    said("stereo left.npy right.npy --min-disparity -6 --max-disparity 0 -o d.npy")
    assert error(np.median(np.load("d.npy")), -3) < 0.1
