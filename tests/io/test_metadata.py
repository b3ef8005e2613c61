"""What a file says beyond its pixels reaches the output."""

import itertools

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from command import copy, in_an_empty_folder, noise, said  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from PIL.ExifTags import IFD, Base

GREEN = np.outer([0, 1, 0], np.arange(256)).astype("u1")


def hyperstack(**more):
    metadata = {"axes": "ZCYX", "spacing": 500, "unit": "nm", **more}
    tifffile.imwrite(
        "in.tif", noise((5, 2, 6, 7)), imagej=True, resolution=(0.01, 0.01), metadata=metadata
    )


def test_imagej_keeps_its_calibration_tables_and_labels():
    hyperstack(
        LUTs=[GREEN, GREEN[[1, 0, 2]]], Labels=list("abcdefghij"), Info="µ", mode="composite"
    )
    copy("in.tif", "out.tif", "--volume")
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.pages.first.resolution == before.pages.first.resolution


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_lookup_table_is_no_palette(dtype):
    array, table = noise((5, 6, 7), dtype), 256 * GREEN.astype("u2")
    tifffile.imwrite("in.tif", array, imagej=True, colormap=table, metadata={"axes": "ZYX"})
    copy("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert_array_equal(file.asarray(), array)
        assert_array_equal(file.pages.first.colormap, table)


def test_the_voxel_size_passes_from_format_to_format():
    hyperstack()
    for source, target in [("in.tif", "a.nii"), ("a.nii", "b.mrc"), ("b.mrc", "c.tif")]:
        copy(source, target, "--axes TQZYX" if source == "a.nii" else "")
    assert_allclose(nibabel.load("a.nii").header.get_zooms()[:3], (0.1, 0.1, 0.5))
    with mrcfile.open("b.mrc") as file:
        assert_allclose(file.voxel_size.item(), (1000, 1000, 5000), rtol=1e-6)
    pixels = tifffile.xml2dict(tifffile.tiffcomment("c.tif"))["OME"]["Image"]["Pixels"]
    assert_allclose([pixels[f"PhysicalSize{k}"] for k in "XYZ"], (0.1, 0.1, 0.5), rtol=1e-6)


def test_ome_keeps_its_positions_and_follows_a_new_size_and_depth():
    stated = {"axes": "CYX", "PhysicalSizeX": 0.2, "Channel": {"Name": ["DAPI", "µ"]}}
    with tifffile.TiffWriter("in.ome.tif") as file:
        for level, name in ((100, "left well"), (900, "right well")):
            file.write(np.full((2, 6, 7), level, "u2"), metadata={**stated, "Name": name})
    said("superres in.ome.tif --scale 2 --depth float -o out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert [(s.name, s.axes) for s in file.series] == [
            ("left well", "CYX"),
            ("right well", "CYX"),
        ]
        assert_allclose(file.series[1].asarray(), np.full((2, 12, 14), 900 / 65535), rtol=1e-4)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"][1]["Pixels"]
    assert pixels["PhysicalSizeX"] == 0.1
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "µ"]


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    "grid", [{"CDELT1": -0.01, "CDELT2": 0.01}, {"CD1_2": 0.01, "CD2_1": 0.01}]
)
def test_fits_keeps_its_cards_its_other_units_and_its_sky(grid, kind):
    sky = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRPIX1": 2,
        "CRPIX2": 3,
        "CRVAL1": 80,
        **grid,
    }
    image = kind(noise((6, 7)), fits.Header({**sky, "EXPTIME": 30.0}), name="SCI")
    table = fits.BinTableHDU(np.rec.fromarrays([np.arange(3)], names="id"))
    first = fits.PrimaryHDU(header=fits.Header({"OBJECT": "M 1"}))
    fits.HDUList([first, image, table]).writeto("in.fits", checksum=True)
    said("superres in.fits --scale 3 -o out.fits")
    with fits.open("out.fits", checksum=True) as units:
        units.verify("exception")
        assert (units[0].header["OBJECT"], units["SCI"].header["EXPTIME"]) == ("M 1", 30)
        assert units["SCI"].data.shape == (18, 21)
        assert list(units[2].data["id"]) == [0, 1, 2]
        found = WCS(units["SCI"].header).pixel_to_world_values(13, 4)
    assert_allclose(found, WCS(fits.Header(sky)).pixel_to_world_values(4, 1))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_affine_also_for_labels_and_a_finer_grid(kind):
    affine = np.array([[0, -2, 0, 5], [1.5, 0, 0, -7], [0, 0, 3, 1], [0, 0, 0, 1]])
    volume = kind(noise((7, 6, 2)), affine)
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    nibabel.save(volume, "in.nii.gz")
    said("segment in.nii.gz --means 10000 50000 --weight 0 -o labels.nii")
    labels = nibabel.load("labels.nii")
    assert_array_equal(labels.dataobj, noise((7, 6, 2)) > 30000)
    assert_allclose(labels.affine, affine)
    assert labels.header.extensions[0].get_content() == b"kept"
    said("superres in.nii.gz --scale 3 -o fine.nii")
    assert_allclose(
        nibabel.load("fine.nii").affine @ [13, 4, 1, 1], affine @ [4, 1, 1, 1], atol=1e-5
    )


def test_mrc_keeps_its_origin_and_extension():
    with mrcfile.new("in.mrc", noise((5, 6, 7), "f4")) as file:
        file.voxel_size, file.header.origin = (2, 2, 6), (1, 2, 3)
        file.set_extended_header(np.frombuffer(b"tilt angles", "V1"))
    said("superres in.mrc --scale 2 -o out.mrc")
    with mrcfile.open("out.mrc") as file:
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1, 1, 6), (0.5, 1.5, 3))
        assert file.extended_header.tobytes() == b"tilt angles"


def test_exif_and_dpi_pass_from_format_to_format():
    exif = Image.Exif()
    exif[Base.Copyright], exif[IFD.Exif], exif[IFD.GPSInfo] = "mine", {Base.FNumber: 2.5}, {1: "N"}
    Image.new("RGB", (8, 6)).save("0.jpg", exif=exif, dpi=(300, 150))
    names = ["0.jpg", "1.tif", "2.png", "3.jpg"]
    for source, target in itertools.pairwise(names):
        assert not copy(source, target)
        with Image.open(target) as image:
            found = image.getexif()
            assert (found[Base.Copyright], found.get_ifd(IFD.GPSInfo)) == ("mine", {1: "N"})
            assert found.get_ifd(IFD.Exif)[Base.FNumber] == 2.5
            assert_allclose(np.array(image.info["dpi"], float), (300, 150), rtol=1e-3)


def test_a_further_band_stays_beside_rgb():
    tifffile.imwrite("in.tif", noise((6, 7, 4)), photometric="rgb", extrasamples=["unspecified"])
    copy("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages.first.photometric, file.pages.first.extrasamples) == (2, (0,))
