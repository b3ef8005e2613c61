"""OME-Zarr. The inputs are written, and the outputs read, by zarr alone."""

import os
from pathlib import Path

import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from command import copy, in_an_empty_folder, noise, said  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage.measure import block_reduce

DATA = noise((2, 2, 6, 21, 30))
WINDOW = {"min": 0, "max": 65535, "start": 10, "end": 900}
NAMES = ["DAPI", "0815 ß"]


def write(name, version, data=DATA):
    group = zarr.open_group(name, mode="w", zarr_format=2 if version == "0.4" else 3)
    for level in range(2):
        group.create_array(
            str(level), data=data[..., :: 2**level, :: 2**level], chunks=(1, 1, 4, 8, 8)
        )
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
    axes += [{"name": k, "type": "space", "unit": "nanometer"} for k in "zyx"]
    steps = (
        [
            {"type": "scale", "scale": [5, 1, 300, 100 * k, 100 * k]},
            {"type": "translation", "translation": [0, 0, 7, 8, 9]},
        ]
        for k in (1, 2)
    )
    datasets = [{"path": str(k), "coordinateTransformations": x} for k, x in enumerate(steps)]
    channels = [{"label": x, "color": "00FF00", "window": WINDOW} for x in NAMES]
    image = {"axes": axes, "datasets": datasets} | (
        {"version": version} if version == "0.4" else {}
    )
    stated = {"multiscales": [image], "omero": {"channels": channels}}
    group.attrs.update(stated if version == "0.4" else {"ome": stated | {"version": version}})


def read(name):
    """Return the OME entries, the levels, and each level's scale and translation."""
    ngff_zarr.from_ome_zarr(name, validate=True)
    group = zarr.open_group(name, mode="r")
    stated = dict(group.attrs).get("ome", group.attrs)
    datasets = stated["multiscales"][0]["datasets"]
    steps = [{x["type"]: x[x["type"]] for x in y["coordinateTransformations"]} for y in datasets]
    return stated, [group[x["path"]][:] for x in datasets], steps


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_axes_scale_channels_and_pyramid_are_kept(version):
    write("a.ome.zarr", version)
    zarr.open_group("a.ome.zarr/labels", mode="w").attrs["labels"] = []
    assert copy("a.ome.zarr", "b.ome.zarr/") == ""
    (before, _, steps), (after, (fine, coarse), found) = map(read, ("a.ome.zarr", "b.ome.zarr"))
    assert zarr.open_group("b.ome.zarr").metadata.zarr_format == (2 if version == "0.4" else 3)
    assert after["multiscales"][0]["axes"] == before["multiscales"][0]["axes"]
    assert after["omero"]["channels"] == before["omero"]["channels"]
    assert found == steps
    assert_array_equal(fine, DATA)
    even = np.pad(DATA, [(0, 0)] * 3 + [(0, 1), (0, 0)], "edge")
    assert_allclose(coarse, block_reduce(even, (1, 1, 1, 2, 2), np.mean), atol=0.51)
    assert Path("b.ome.zarr/labels").is_dir()


def test_an_enlarged_image_keeps_its_place():
    write("a.zarr", "0.5", DATA[:1, :, :1])
    said("superres a.zarr --scale 2 --iterations 1 --zarr-version 0.4 -o b.zarr")
    stated, levels, steps = read("b.zarr")
    assert stated["multiscales"][0]["version"] == "0.4"
    assert [x.shape[3:] for x in levels] == [(42, 60), (22, 30)]
    assert steps[0] == {"scale": [5, 1, 300, 50, 50], "translation": [0, 0, 7, -17, -16]}


def test_the_way_through_ome_tiff_keeps_the_voxel_and_the_names():
    write("a.zarr", "0.5")
    assert "place on the stage" in copy("a.zarr", "b.ome.tif")
    copy("b.ome.tif", "c.zarr")
    stated, levels, steps = read("c.zarr")
    assert_array_equal(levels[0], DATA)
    assert_allclose(steps[0]["scale"][2:], [0.3, 0.1, 0.1])
    assert [x["label"] for x in stated["omero"]["channels"]] == NAMES


def test_a_new_image_gets_the_standard_order_and_a_pyramid():
    data = noise((4, 2, 40, 1100))
    tifffile.imwrite("a.tif", data, imagej=True, metadata={"axes": "ZCYX"})
    copy("a.tif", "b.zarr")
    levels = read("b.zarr")[1]
    assert_array_equal(levels[0], data.swapaxes(0, 1))
    assert [x.shape for x in levels[1:]] == [(2, 2, 20, 550), (2, 1, 10, 275)]
    assert_allclose(levels[1], block_reduce(levels[0], (1, 2, 2, 2), np.mean), atol=0.51)


def test_a_colour_picture_comes_back():
    Image.fromarray(picture := noise((9, 12, 3), "u1")).save("a.png")
    copy("a.png", "b.zarr")
    copy("b.zarr", "c.png")
    assert_array_equal(Image.open("c.png"), picture)


def test_only_an_image_is_replaced_and_never_an_input():
    write("a.zarr", "0.5")
    write("old.zarr", "0.4", DATA[:1])
    copy("a.zarr", "old.zarr")
    assert_array_equal(read("old.zarr")[1][0], DATA)
    Path("notes.zarr").mkdir()
    Path("notes.zarr/thesis.txt").write_text("kept")
    for target, cause in (
        ("notes.zarr", "is a folder"),
        ("a.zarr", "is an input"),
        ("a.zarr/b.tif", "lies in one"),
    ):
        assert cause in said(f"denoise a.zarr -o {target}", 1)
    assert sorted(os.listdir()) == ["a.zarr", "notes.zarr", "old.zarr"]


def test_a_folder_of_them_is_done_one_by_one():
    write("in/a.zarr", "0.5", DATA[:1])
    copy("in", "out")
    assert_array_equal(read("out/a.zarr")[1][0], DATA[:1])


def test_other_zarr_is_refused_with_the_cause():
    zarr.save_array("plain.zarr", DATA)
    zarr.open_group("plate.zarr", mode="w").attrs["ome"] = {"plate": {}}
    assert "no OME metadata" in said("denoise plain.zarr -o b.tif", 1)
    assert "several images" in said("denoise plate.zarr -o b.tif", 1)
