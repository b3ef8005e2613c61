"""Each format, depth and order of axes, against the library that its users read it with."""

import sys
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command import copy, error, in_an_empty_folder, noise, said  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps


def netpbm(path, x):
    kind = {"u": "56", "f": "fF"}[x.dtype.kind][x.ndim - 2]
    top, rows = (1.0, x[::-1]) if x.dtype.kind == "f" else (np.iinfo(x.dtype).max, x)
    start = f"P{kind}\n# a comment\n{x.shape[1]} {x.shape[0]}\n{top}\n".encode()
    Path(path).write_bytes(start + rows.astype(x.dtype.newbyteorder(">")).tobytes())


def read_netpbm(path):
    kind, size, top, data = Path(path).read_bytes().split(b"\n", 3)
    dtype = {b"255": "u1", b"65535": ">u2", b"-1": "<f4"}[top]
    x = np.frombuffer(data, dtype).reshape(*map(int, size.split()[::-1]), -1)
    x = x[::-1] if top == b"-1" else x
    return x if kind in (b"P6", b"PF") else x[..., 0]


def tiff(**options):
    return lambda path, x: tifffile.imwrite(path, x, **options), tifffile.imread


def named(axes, **options):
    return tiff(metadata={"axes": axes}, **options)


def codec(encode, decode):
    return lambda p, x: Path(p).write_bytes(encode(x)), lambda p: decode(Path(p).read_bytes())


GREY = {"photometric": "minisblack"}
PILLOW = (lambda p, x: Image.fromarray(x).save(p, lossless=True), lambda p: np.array(Image.open(p)))
PNG = codec(imagecodecs.png_encode, imagecodecs.png_decode)
JP2 = codec(imagecodecs.jpeg2k_encode, imagecodecs.jpeg2k_decode)
NETPBM, NPY = (netpbm, read_netpbm), (np.save, np.load)
FITS, MRC = (fits.writeto, fits.getdata), (mrcfile.write, mrcfile.read)
NIFTI = (
    lambda path, x: nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), path),
    lambda path: np.asarray(nibabel.load(path).dataobj),
)
# The ending, the writer and the reader, the dtypes, and the shapes.
TABLE = [
    (".png", PNG, "u1 u2", [(6, 7), (6, 7, 2), (6, 7, 3), (6, 7, 4)]),
    (".jp2", JP2, "u1 u2", [(6, 7), (6, 7, 3)]),
    (".bmp", PILLOW, "u1", [(6, 7), (6, 7, 3)]),
    (".webp", PILLOW, "u1", [(6, 7, 3)]),
    (".pgm", NETPBM, "u1 u2", [(6, 7)]),
    (".ppm", NETPBM, "u1 u2", [(6, 7, 3)]),
    (".pfm", NETPBM, "f4", [(6, 7), (6, 7, 3)]),
    (".npy", NPY, "u2 i8 f8", [(6, 7), (6, 7, 1), (5, 6, 7), (5, 6, 7, 3), (2, 1, 2, 6, 7)]),
    (".fits", FITS, "u1 i1 i2 u2 i4 u4 i8 f4 f8", [(6, 7), (1, 3, 6, 7)]),
    (".fits.gz", FITS, "u2", [(2, 6, 7)]),
    (".nii", NIFTI, "u1 i2 f4 f8", [(7, 6), (7, 6, 5), (7, 6, 5, 2)]),
    (".nii.gz", NIFTI, "i2", [(7, 6, 5, 2)]),
    (".mrc", MRC, "i1 i2 u2 f2 f4", [(6, 7), (5, 6, 7), (2, 5, 6, 7)]),
    (".tif", tiff(**GREY), "u1 i2 u4 f2 f8", [(6, 7), (6, 7, 1), (2, 1, 2, 6, 7)]),
    (".tif", tiff(**GREY, byteorder=">", bigtiff=True), "u2", [(2, 6, 7)]),
    (".tif", tiff(**GREY, compression="zlib", tile=(16, 16), metadata=None), "f4", [(2, 6, 7)]),
    (".tif", tiff(**GREY, volumetric=True, tile=(2, 16, 16)), "u2", [(5, 6, 7)]),
    (".tif", tiff(photometric="rgb"), "u1 f4", [(6, 7, 3), (2, 6, 7, 4)]),
    (".tif", tiff(photometric="rgb", planarconfig=2), "u2", [(3, 6, 7), (2, 4, 6, 7)]),
    *((".tif", named(axes, **GREY), "u2", [(2, 5, 6, 7)]) for axes in ("ZYXC", "CYXZ", "XYZT")),
    (".tif", named("ZYXC", photometric="rgb"), "u2", [(2, 6, 7, 3)]),
    (".tif", named("TZCYX", imagej=True), "u1 u2 f4", [(2, 3, 2, 6, 7)]),
    (".tif", named("ZCYX", imagej=True, truncate=True), "u2", [(3, 2, 6, 7)]),
    (".tif", named("TYXS", imagej=True), "u1", [(2, 6, 7, 3)]),
    *((".ome.tif", named(axes, **GREY), "u2", [(2, 3, 2, 6, 7)]) for axes in ("TCZYX", "ZTCYX")),
    (".ome.tif", named("ZYXS", photometric="rgb", compression="zlib"), "u1", [(2, 6, 7, 3)]),
]
FORMS = [
    pytest.param(suffix, *pair, dtype, shape, id=f"{row} {suffix} {dtype} {shape}")
    for row, (suffix, pair, dtypes, shapes) in enumerate(TABLE)
    for dtype in dtypes.split()
    for shape in shapes
]


def axes_of(path):
    with tifffile.TiffFile(path) as file:
        return file.series[0].axes.replace("I", "Q"), file.is_imagej, file.is_ome


@pytest.mark.parametrize(("suffix", "write", "read", "dtype", "shape"), FORMS)
def test_a_round_trip_keeps_every_value(suffix, write, read, dtype, shape):
    source, target, array = f"in{suffix}", f"out{suffix}", noise(shape, dtype)
    write(source, array)
    assert not copy(source, target)
    found = read(target)
    assert (found.shape, found.dtype.name) == (shape, array.dtype.name)
    assert_allclose(found, array, rtol=0, atol=2e-3 if dtype == "f4" else 1e-9)
    if suffix.endswith(".tif"):
        assert axes_of(target) == axes_of(source)
    # Its check of the statistics overflows in half precision.
    if suffix == ".mrc" and dtype != "f2":
        assert mrcfile.validate(target)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        (".fits", fits.getdata),
        (".mrc", mrcfile.read),
        (".nii.gz", lambda path: NIFTI[1](path).T),
        (".npy", np.load),
        (".ome.tif", tifffile.imread),
    ],
)
def test_a_stack_passes_through_another_format(suffix, read):
    tifffile.imwrite("in.tif", array := noise((2, 5, 6, 7)), imagej=True, metadata={"axes": "TZYX"})
    copy("in.tif", f"between{suffix}")
    assert_array_equal(read(f"between{suffix}"), array)
    copy(f"between{suffix}", "out.tif")
    assert_array_equal(tifffile.imread("out.tif"), array)


@pytest.mark.parametrize(
    ("name", "write"),
    [("in.fits", FITS[0]), ("in.nii", NIFTI[0]), ("in.mrc", MRC[0]), ("in.pgm", netpbm)],
)
def test_a_truncated_file_gets_one_line(name, write):
    write(name, noise((60, 70)))
    Path(name).write_bytes(Path(name).read_bytes()[:-3000])
    (line,) = said(f"denoise {name} -o out.tif", 1).splitlines()
    assert name in line
    assert not Path("out.tif").exists()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    mrcfile.write("in.mrc", noise((6, 7)))
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    monkeypatch.delitem(sys.modules, "torchpd.io.formats.mrc", raising=False)
    assert 'pip install "torchpd[science]"' in said("denoise in.mrc -o out.tif", 1)


def test_scaled_integers_and_blanks_are_read_as_their_values():
    stored, image = noise((6, 7), "i2"), fits.PrimaryHDU(noise((6, 7), "i2"))
    image.header.update(BSCALE=0.5, BZERO=10)
    image.writeto("scaled.fits")
    volume = nibabel.Nifti1Image(stored.T, np.eye(4))
    volume.header.set_slope_inter(0.5, 10)
    nibabel.save(volume, "scaled.nii")
    for name in ("scaled.fits", "scaled.nii"):
        copy(name, "out.npy")
        assert_allclose(np.load("out.npy"), 0.5 * stored + 10)
    flat = np.full((6, 7), 900, "u2")
    flat[2, 3] = 0
    fits.writeto("blank.fits", flat, fits.Header({"BLANK": -32768}))
    assert "1 of its values" in said("inpaint blank.fits -o out.fits")
    assert_allclose(fits.getdata("out.fits"), 900, atol=0.01)


@pytest.mark.parametrize(("bits", "gain"), [(2, 85), (4, 17), (12, 1), (14, 1)])
def test_packed_shades_fill_a_byte_and_packed_counts_stay(bits, gain):
    levels = noise((6, 8)) % 2**bits
    rows = np.packbits((levels[..., None] >> np.arange(bits)[::-1] & 1).reshape(6, -1), 1)
    tifffile.imwrite("in.tif", rows, metadata=None)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages.first.tags["BitsPerSample"].overwrite(bits)
        file.pages.first.tags["ImageWidth"].overwrite(8)
    Path("in.pgm").write_text(f"P2 8 6 {2**bits - 1} {' '.join(map(str, levels.flat))}")
    for name in ("in.tif", "in.pgm"):
        assert ("kept as they are" in copy(name, "out.tif")) == (gain == 1)
        assert_array_equal(tifffile.imread("out.tif"), gain * levels)


RGB = noise((16, 16, 3), "u1")
SMOOTH = np.dstack(np.broadcast_arrays(*np.ogrid[60:124:4, 100:164:4], 90)).astype("u1")
OPACITY = np.tile(np.arange(64, 256, 12, dtype="u1"), (16, 1))
PREMULTIPLIED = np.dstack([(RGB * (OPACITY[..., None] / 255)).round().astype("u1"), OPACITY])
PALETTE = Image.fromarray(RGB).quantize(16)
COLOURS = {
    "premultiplied.tif": lambda p: tifffile.imwrite(p, PREMULTIPLIED, extrasamples=["assocalpha"]),
    "ycbcr.tif": lambda p: tifffile.imwrite(p, SMOOTH, photometric="rgb", compression="jpeg"),
    "palette.tif": PALETTE.save,
    "palette-alpha.tif": Image.merge("PA", [PALETTE, Image.fromarray(OPACITY)]).save,
    "palette-alpha.png": lambda p: PALETTE.save(p, transparency=bytes(range(0, 256, 16))),
    "keyed-rgb.png": lambda p: Image.fromarray(RGB).save(p, transparency=tuple(RGB[0, 0].tolist())),
    "keyed-grey.png": lambda p: Image.fromarray(OPACITY).save(p, transparency=64),
    "keyed-bits.png": lambda p: Image.fromarray(OPACITY > 99).save(p, transparency=0),
    "palette.gif": PALETTE.save,
}


@pytest.mark.parametrize("name", COLOURS)
def test_colours_come_out_as_a_viewer_shows_them(name):
    COLOURS[name](name)
    assert not copy(name, "out.png")
    before, after = (np.asarray(Image.open(path).convert("RGBA")) for path in (name, "out.png"))
    assert error(after, before) < 1


@pytest.mark.parametrize("space", ["cielab", "icclab", "ycbcr"])
def test_other_colour_spaces_are_refused(space):
    tifffile.imwrite(
        "in.tif", RGB, photometric=space, subsampling=(1, 1) if space == "ycbcr" else None
    )
    assert space.upper() in said("denoise in.tif -o out.tif", 1)


def test_deep_colour_that_pillow_would_cut_is_refused():
    Image.fromarray(RGB).save("in.sgi", bpc=2)
    assert "more than 8 bits" in said("denoise in.sgi -o out.tif", 1)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_deep_png_is_turned_upright(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise((6, 7))).save("in.png", exif=exif)
    copy("in.png", "out.png")
    assert_array_equal(Image.open("out.png"), ImageOps.exif_transpose(Image.open("in.png")))
    assert 274 not in Image.open("out.png").getexif()


def test_depth_keeps_counts_and_tells_of_clipping():
    np.save("counts.npy", counts := np.linspace(100, 4100, 42, dtype="f4").reshape(6, 7))
    assert "are counts" in copy("counts.npy", "out.png", "--depth 16")
    assert_array_equal(Image.open("out.png"), counts.round())
    assert "40 values do not fit uint8" in copy("counts.npy", "out.png", "--depth 8")
    np.save("shares.npy", counts / 4100)
    assert not copy("shares.npy", "out.png", "--depth 8")
    assert_array_equal(Image.open("out.png"), (255 * counts / 4100).round())
    np.save("shares.npy", counts / 4000)
    assert "2 values do not fit" in copy("shares.npy", "out.png", "--depth 16")
