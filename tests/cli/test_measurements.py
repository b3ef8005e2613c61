"""What the command does with a measurement when no flag is given."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command import error, in_an_empty_folder, said  # noqa: F401
from PIL import Image
from scipy import ndimage

from torchpd.cli import main
from torchpd.io.formats.tiff import ome

RANDOM = np.random.default_rng(0)
SPOTS = ndimage.gaussian_filter((RANDOM.random((64, 64)) < 0.004).astype(float), 1.5)
SPOTS /= SPOTS.max()
GEO = [(33550, "d", 3, (30, 30, 0), True)]


@pytest.mark.parametrize(
    ("name", "dtype", "shape", "options", "kind"),
    [
        ("a.tif", "u1", (8, 8), {}, "photograph"),
        ("a.tif", "u2", (8, 8, 3), {}, "photograph"),
        ("a.tif", "u2", (8, 8), {}, "measurement"),
        ("a.tif", "f4", (8, 8), {}, "measurement"),
        ("a.tif", "u1", (5, 8, 8), {}, "measurement"),
        ("a.tif", "u1", (8, 8), {"imagej": True}, "measurement"),
        ("a.tif", "u1", (8, 8), {"extratags": GEO}, "measurement"),
        ("a.ome.tif", "u1", (8, 8), {}, "measurement"),
    ],
)
def test_the_kind_is_said_and_decides_on_the_network(name, dtype, shape, options, kind, capsys):
    tifffile.imwrite(name, RANDOM.integers(0, 200, shape).astype(dtype), **options)
    assert main(["denoise", name, "-o", "b.tif"]) == 0
    heard, other = capsys.readouterr().err, ({"photograph", "measurement"} - {kind}).pop()
    assert f"taken for a {kind}" in heard
    assert ("learned" in heard) == (kind == "photograph")
    assert ("learned" in said(f"denoise {name} --kind {other} -o b.tif")) == (other == "photograph")


@pytest.mark.parametrize(
    ("dtype", "wider"), [("u1", "u2"), ("u2", "f4"), ("i2", "f4"), ("f2", "f4")]
)
def test_the_output_grows_with_its_peaks(dtype, wider):
    top = 0.9 * float((np.finfo if dtype == "f2" else np.iinfo)(dtype).max)
    tifffile.imwrite("a.tif", f := (top * (SPOTS + 0.02)).astype(dtype), ome=dtype != "f2")
    assert ("as counts" in said("deconvolve a.tif --gaussian 1.4 -o b.tif")) == (dtype != "f2")
    found = tifffile.imread("b.tif")
    assert found.dtype == wider
    assert found.sum(dtype=float) == pytest.approx(f.sum(dtype=float), rel=0.03)


def test_a_format_that_cannot_grow_is_an_error_unless_depth_clips():
    Image.fromarray((6e4 * SPOTS + 100).astype("u2")).save("a.png")
    assert "b.png cannot hold" in said("deconvolve a.png --gaussian 1.4 -o b.png", 1)
    said("deconvolve a.png --gaussian 1.4 --depth 16 -o b.png")
    assert np.max(Image.open("b.png")) == 65535


def test_faint_spots_keep_their_flux():
    tifffile.imwrite("a.tif", f := RANDOM.poisson(10 + 60 * SPOTS).astype("u2"))
    said("denoise a.tif -o b.tif")
    found, near = tifffile.imread("b.tif"), SPOTS > 0.01
    assert (found[near] - 10.0).sum() == pytest.approx((f[near] - 10.0).sum(), rel=0.05)


@pytest.mark.parametrize("command", ["denoise", "deconvolve --gaussian 1", "inpaint --mask m.png"])
def test_a_bayer_frame_keeps_its_colours(command):
    colours = np.tile([[1000.0, 3000], [3000, 500]], (21, 20))[:41]
    fits.writeto(
        "a.fits", RANDOM.normal(colours, 20).astype("u2"), fits.Header({"BAYERPAT": "RGGB"})
    )
    Image.fromarray(255 * np.eye(41, 40, dtype="u1")).save("m.png")
    said(f"{command} a.fits -o b.fits")
    assert error(fits.getdata("b.fits"), colours) < 21
    assert "Bayer" in said("superres a.fits -o c.fits", 1)


@pytest.mark.parametrize(
    ("command", "dtype", "mark"),
    [
        ("denoise", "i2", -9999),
        ("denoise", "f4", np.nan),
        ("denoise --depth float", "u1", 0),
        ("deconvolve --gaussian 1", "u1", 255),
        ("superres --scale 2", "f4", -3.4028234663852886e38),
    ],
)
def test_nodata_is_missing_and_stays_marked(command, dtype, mark):
    heights = RANDOM.normal(100, 2, (32, 32)).astype(dtype)
    heights[:, :8] = mark
    tifffile.imwrite("a.tif", heights, extratags=[*GEO, (42113, "s", 0, str(mark), True)])
    said(f"{command} a.tif -o b.tif")
    with tifffile.TiffFile("b.tif") as file:
        found, mark = file.asarray(), float(file.pages[0].tags.valueof(42113))
    gap, valid = np.split(found, [len(found) // 4], 1)
    np.testing.assert_array_equal(gap, np.full_like(gap, mark))
    assert np.abs(valid * (255.0 if "float" in command else 1.0) - 100).max() < 15


def test_a_long_dim_series_beats_the_best_gaussian_in_windows():
    truth = 1 + 6 * np.stack([ndimage.shift(SPOTS, (0, k / 10)) for k in range(30)]).clip(0)
    f = RANDOM.poisson(truth).astype("f4")
    tifffile.imwrite("a.tif", f, imagej=True, metadata={"axes": "TYX"})
    assert "with its neighbours" in said("denoise a.tif -o b.tif")
    filtered = (ndimage.gaussian_filter(f, (a, b, b)) for a in (1, 2, 3, 5) for b in (0.7, 1, 1.4))
    assert error(tifffile.imread("b.tif"), truth) < min(error(x, truth) for x in filtered)


def test_another_microscope_is_refused_with_the_flags_to_give():
    about = {"axes": "ZYX", "Channel": {"AcquisitionMode": ["STED"]}}
    tifffile.imwrite("a.ome.tif", np.ones((5, 8, 8), "u2"), metadata=about)
    assert "STED, whose PSF is not modelled. Give --kernel" in said(
        "deconvolve a.ome.tif -o b.tif", 1
    )
    said("deconvolve a.ome.tif --gaussian 1,1,1 -o b.tif")
    assert Path("b.tif").exists()


def test_a_pinhole_means_confocal_and_the_medium_in_use_counts():
    xml = (
        '<OME><Objective ID="0" LensNA="1.2" Immersion="Oil"/><ObjectiveSettings ID="0" '
        'Medium="Water"/><Pixels><Channel PinholeSize="90"/></Pixels></OME>'
    )
    assert ome.optics(xml) == [{"na": 1.2, "immersion": 1.333, "pinhole": 1}]
