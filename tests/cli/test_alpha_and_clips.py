"""Transparent pixels hold no data, and a clip can be enlarged frame by frame."""

import imageio.v3 as iio
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from scipy import ndimage

from torchpd import models
from torchpd.cli import main
from torchpd.cli.plans import around

ROWS, COLUMNS = np.mgrid[:48, :48]
IS_SEEN = np.hypot(ROWS - 24, COLUMNS - 24) < 18
FACE = skimage.data.astronaut()[80:128, 200:248]
COMMANDS = {
    "denoise": ["denoise", "IN"],
    "deconvolve": ["deconvolve", "IN", "--gaussian", "1"],
    "inpaint": ["inpaint", "IN", "--mask", "MASK"],
    "superres": ["superres", "IN", "--scale", "2"],
    "burst": ["superres", "IN", "NEXT", "--frames", "--scale", "2", "--regularizer", "hessian"],
    "segment": ["segment", "IN", "--means", "60", "200"],
    "flow": ["flow", "IN", "NEXT"],
    "stereo": ["stereo", "IN", "NEXT", "--max-disparity", "4"],
}


def run(folder, words, image):
    paths = {name: folder / f"{name}.png" for name in ("IN", "NEXT", "MASK")}
    for path, content in zip(
        paths.values(), (image, np.roll(image, -1, 1), np.uint8(255 * (ROWS == 20))), strict=True
    ):
        iio.imwrite(path, content)
    assert main([str(paths.get(word, word)) for word in words] + ["-o", f"{folder}/out.png"]) == 0
    return iio.imread(folder / "out.png")


def cut_out(hidden):
    return np.dstack([np.where(IS_SEEN[..., None], FACE, hidden), 255 * IS_SEEN]).astype(np.uint8)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_hidden_colour_changes_nothing_that_is_seen(tmp_path, name):
    on_black, on_white = (run(tmp_path, COMMANDS[name], cut_out(x)) for x in (0, 255))
    if name in ("denoise", "deconvolve"):
        assert (on_white[~IS_SEEN] == (255, 255, 255, 0)).all()
        on_black, on_white = on_black[IS_SEEN], on_white[IS_SEEN]
    assert np.array_equal(on_black, on_white)


def test_a_logo_gets_a_sharp_outline_and_no_fringe(tmp_path):
    shape = ndimage.gaussian_filter(np.hypot(*(np.mgrid[:192, :192] - 96)) // 30 % 2, 0.6)
    alpha = shape.reshape(48, 4, 48, 4).mean((1, 3)).round(3)
    logo = np.uint8(255 * np.dstack([alpha > 0.004] * 3 + [alpha]))
    large = run(tmp_path, ["superres", "IN"], logo) / 255
    assert ((1 - large[..., :3]) * large[..., 3:]).max() < 0.02
    smooth = ndimage.zoom(alpha, 4, grid_mode=True, mode="nearest").clip(0, 1)
    assert (large[..., 3] - shape).std() < 0.5 * (smooth - shape).std()
    assert not large[90:102, 90:102, 3].any()


def test_each_frame_is_put_in_the_middle_of_its_neighbours():
    assert [around("abcde", k, 3) for k in (0, 2, 4)] == [[*"bac"], [*"bcd"], [*"ced"]]
    for count in range(1, 8):
        windows = [around(range(5), k, count) for k in range(5)]
        assert [x[len(x) // 2] for x in windows] == [*range(5)]
        assert {len(set(x)) for x in windows} == {min(count, 5)}


@pytest.mark.parametrize("is_stack", [True, False])
def test_every_frame_of_a_clip_is_enlarged(tmp_path, is_stack):
    clip = np.stack([FACE[k : k + 20, :20, 1] for k in range(4)]) / np.float32(255)
    (folder := tmp_path / "clip").mkdir()
    for name, x in {"all": clip}.items() if is_stack else zip((8, 9, 10, 11), clip, strict=True):
        tifffile.imwrite(folder / f"{name}.tif", x, photometric="minisblack")
    options = ["--frames", "--window", "3", "--scale", "2", "-o"]
    target = tmp_path / ("large.tif" if is_stack else "large")
    assert main(["superres", str(folder), *options, str(target)]) == 0
    paths = target if is_stack else [target / f"{k}.tif" for k in (8, 9, 10, 11)]
    found = tifffile.imread(paths)
    assert found.shape == (4, 40, 40)
    for k, order in ((0, [1, 0, 2]), (2, [1, 2, 3])):
        expected = models.MultiFrameSuperResolve(2)(torch.tensor(clip[order]))
        np.testing.assert_allclose(found[k], expected, atol=1e-4)
