"""What places or calibrates the pixels is kept, or named in a warning."""

import gzip
import struct
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from command import copy, in_an_empty_folder, noise, said  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from torchpd.io.reading import open_stack

IMAGE = noise((10, 12))
TANGENT = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 4.0, "CRPIX2": 7.0, "CRVAL2": 40.0}
TANGENT |= {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_2": 1e-3}
PLATE = {"PLTRAH": 5, "PLTRAM": 3, "PLTRAS": 2.0, "PLTDECSN": "+", "PLTDECD": 20, "PLTDECM": 1}
PLATE |= {"PLTDECS": 4.0, "PPO3": 1.7e5, "PPO6": 1.8e5, "CNPIX1": 4001, "CNPIX2": 9003}
PLATE |= {"XPIXELSZ": 25.0, "YPIXELSZ": 25.0, "PLTSCALE": 67.0}
PLATE |= {f"AMD{axis}{k}": 67.0 * (k == 1) for axis in "XY" for k in range(1, 14)}


def enlarge(source, target, scale=2):
    return said(f"superres {source} --scale {scale} --iterations 1 --regularizer huber -o {target}")


def test_imagej_means_a_step_of_one_by_none_and_escapes_its_unit():
    about = {"axes": "ZYX", "unit": "Xm"}
    tifffile.imwrite("a.tif", noise((5, 6, 7)), imagej=True, resolution=(4, 4), metadata=about)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().replace(b"unit=Xm", b"unit=\xb5m"))
    copy("a.tif", "b.tif")
    for name in ("a.tif", "b.tif"):
        with open_stack(Path(name)) as stack:
            assert stack.header.micrometres == {"Z": 1, "Y": 0.25, "X": 0.25}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("scale", [2, 1.5])
@pytest.mark.parametrize(
    "cards",
    [TANGENT | {"PC1_1": -2.0, "PC1_2": 0.4, "PC2_2": 2.0, "CDELT1": 5e-4, "CDELT2": 5e-4}, PLATE],
)
def test_a_star_keeps_its_place_in_the_sky(cards, scale):
    fits.writeto("a.fits", IMAGE, fits.Header(cards))
    enlarge("a.fits", "b.fits", scale)
    places = np.array([[1.0, 8], [10, 2]])
    before = WCS(fits.getheader("a.fits")).all_pix2world(places, 0)
    after = WCS(fits.getheader("b.fits")).all_pix2world((places + 0.5) * scale - 0.5, 0)
    assert np.ptp(before, axis=0).min() < 0.1
    assert_allclose(after, before, rtol=0, atol=1e-7)
    assert "cannot hold its coordinates" in copy("a.fits", "b.tif")


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_table_of_distortions_is_kept_for_the_old_pixels_only():
    sky = WCS(fits.Header(TANGENT))
    table = DistortionLookupTable(np.full((4, 4), 0.5, "f4"), (1, 1), (1, 1), (4, 4))
    sky.cpdis1, sky.cpdis2 = table, table
    (units := sky.to_fits())[0].data = IMAGE
    units.writeto("a.fits")
    copy("a.fits", "b.fits")
    assert "distortions are no longer used" in enlarge("a.fits", "c.fits")
    for name, is_kept in (("b.fits", True), ("c.fits", False)):
        with fits.open(name) as found:
            assert (WCS(found[0].header, found).cpdis1 is not None) == is_kept


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_the_other_units_of_a_fits_file_come_through_bit_for_bit(name):
    column = fits.Column("v", "PJ()", array=np.array([[1], [2, 3]], object))
    table, packed = fits.BinTableHDU.from_columns([column]), fits.CompImageHDU(noise((9, 9), "f4"))
    units = [fits.PrimaryHDU(), table, fits.CompImageHDU(IMAGE), packed, table.copy()]
    fits.HDUList(units).writeto(name, checksum=True)
    copy(name, "b.fits")
    with fits.open(name) as given:
        start, end = (given[k].fileinfo()["hdrLoc"] for k in (2, 3))
    before = Path(name).read_bytes()
    before = gzip.decompress(before) if name.endswith("gz") else before
    assert Path("b.fits").read_bytes().startswith(before[:start])
    assert Path("b.fits").read_bytes().endswith(before[end:])
    assert_array_equal(fits.getdata("b.fits", 2), IMAGE)


def test_a_packed_map_keeps_its_layout_and_its_place():
    with mrcfile.new("a.map", noise((5, 6, 8), "f4")) as file:
        file.set_extended_header(np.arange(10, dtype="u1").view("V1"))
        file.voxel_size, file.header.nxstart, file.header.nzstart = 2, -3, 4
    data = bytearray(Path("a.map").read_bytes())
    data[128:132] = struct.pack("<hh", 2, 1)
    Path("a.map.gz").write_bytes(gzip.compress(data))
    enlarge("a.map.gz", "b.map")
    assert Path("b.map").read_bytes()[128:132] == data[128:132]
    with mrcfile.open("b.map", permissive=True) as file:
        assert file.header.origin.item() == (-6.5, -0.5, 8)


@pytest.mark.parametrize(("raster", "corner"), [(1, 6), (2, 6.5)])
def test_a_geotiff_keeps_its_place_on_the_earth(raster, corner):
    tags = [(33550, "d", 3, (30, 20, 0), 1), (33922, "d", 6, (3, 3, 0, 5e5, 4e6, 0), 1)]
    tags += [(34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster), 1), (42113, "s", 0, "-9", 1)]
    tifffile.imwrite("a.tif", IMAGE, metadata=None, extratags=tags)
    assert "cannot hold" not in enlarge("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        found = [file.pages.first.tags[code].value for code, *_ in tags]
    assert found == [(15, 10, 0), (corner, corner, 0, 5e5, 4e6, 0), tags[2][3], "-9"]
    assert "cannot hold its place on the earth" in copy("a.tif", "b.png")


def test_a_png_keeps_its_gamma_and_names_what_it_cannot_keep():
    (chunks := PngImagePlugin.PngInfo()).add(b"gAMA", struct.pack(">I", 100_000))
    chunks.add(b"sCAL", b"\x011e-6\x001e-6")
    Image.fromarray(IMAGE).save("a.png", pnginfo=chunks)
    assert not copy("a.png", "b.png")
    assert Image.open("b.png").info["gamma"] == 1
    assert "cannot hold its gamma" in copy("a.png", "b.tif")


WRITERS = {
    **{
        f"a.{kind}": lambda name, x: Image.fromarray(x).save(name)
        for kind in ("png", "jpg", "bmp", "webp", "jp2", "pgm")
    },
    "deep.png": lambda name, x: Image.fromarray(x.astype("u2")).save(name),
    "a.npy": np.save,
    "a.tif": tifffile.imwrite,
    "packed.tif": lambda name, x: tifffile.imwrite(name, x, compression="zlib"),
    **dict.fromkeys(("a.fits", "a.fits.gz"), fits.writeto),
    **dict.fromkeys(("a.mrc", "a.map.gz"), mrcfile.write),
    **{
        f"a.{kind}": lambda name, x: nibabel.save(nibabel.Nifti1Image(x, None), name)
        for kind in ("nii", "nii.gz")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_called_truncated(name):
    WRITERS[name](name, noise((90, 100), "u1"))
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
    assert "truncated" in said(f"denoise {name} -o out.tif --weight 0", 1)


def test_an_output_that_cannot_be_written_is_known_before_the_solve(monkeypatch):
    def refuse(path):
        raise OSError(30, "Read-only file system")

    np.save("a.npy", IMAGE)
    monkeypatch.setattr(Path, "touch", refuse)
    monkeypatch.setattr("torchpd.models.Denoise", None)
    assert "b.npy: Read-only file system" in said("denoise a.npy -o b.npy", 1)
