"""No output is lost, and none changes more than its pixels."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command import copy, in_an_empty_folder, noise, said  # noqa: F401
from PIL import Image

from torchpd.io.files import IMAGE_SUFFIXES, FileError
from torchpd.io.header import Header
from torchpd.io.stack import Stack
from torchpd.io.writing import write_stack

resource = pytest.importorskip("resource")


@pytest.fixture(autouse=True)
def _a_picture(in_an_empty_folder):  # noqa: F811
    Image.fromarray(noise((16, 16), "u1")).save("a.png")


def contents(path):
    return [x.read_bytes() for x in [path, *sorted(path.rglob("*"))] if x.is_file()]


@pytest.mark.parametrize("missing", [0.5, 0.001])
@pytest.mark.parametrize("suffix", IMAGE_SUFFIXES)
def test_a_short_write_leaves_the_old_file(suffix, missing):
    page = noise((96, 96, 3 if suffix == ".ppm" else 1), "f4" if suffix == ".pfm" else "u1")
    shape = page.shape if suffix == ".ppm" else page.shape[:2]
    header = Header("YXS"[: len(shape)], shape, page.dtype, "rgb" if suffix == ".ppm" else "grey")
    write_stack(path := Path(f"b{suffix}"), stack := Stack(header, lambda number: page))
    old, limits = contents(path), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int((1 - missing) * max(map(len, old))), limits[1]))
    try:
        with pytest.raises(FileError):
            write_stack(path, stack)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert contents(path) == old
    assert set(os.listdir()) == {"a.png", path.name}


def test_a_replaced_file_keeps_its_mode_and_its_link():
    Path("elsewhere").mkdir()
    (real := Path("elsewhere/b.png")).touch(0o600)
    Path("b.png").symlink_to(real)
    copy("a.png", "b.png")
    assert Path("b.png").is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert np.array_equal(Image.open(real), Image.open("a.png"))


def test_a_read_only_file_is_refused():
    Path("b.png").touch(0o444)
    assert "read-only" in said("denoise a.png -o b.png", 1)
    assert not Path("b.png").read_bytes()


@pytest.mark.parametrize("other", ["a.compare.png", "a.bmp"])
def test_no_comparison_takes_the_place_of_another_output(other):
    Image.open("a.png").save(other)
    assert "already the output" in said(f"denoise {other} a.png --weight 0 --compare -o out/", 1)
    assert Image.open(f"out/{other}").size == (16, 16)


def test_imagej_entries_come_through_byte_for_byte():
    lines = [b"well=007", b"lot=1e3", "sampleName=é".encode(), b"unit=\xb5m", b"note=a=b"]
    text = b"\n".join([b"ImageJ=1.53", *lines, b""])
    tifffile.imwrite("a.tif", noise((8, 8)), metadata=None, description=text)
    copy("a.tif", "b.tif")
    assert b"\n".join(lines) in Path("b.tif").read_bytes()
    assert np.array_equal(tifffile.imread("b.tif"), tifffile.imread("a.tif"))


@pytest.mark.parametrize("letter", [b"\t", b"\xe9"])
def test_a_fits_card_with_a_forbidden_letter_comes_through(letter):
    fits.writeto("a.fits", noise((8, 8)), fits.Header({"OBSERVER": "A B"}))
    Path("a.fits").write_bytes(Path("a.fits").read_bytes().replace(b"'A B", b"'A" + letter + b"B"))
    copy("a.fits", "b.fits")
    assert b"OBSERVER= 'A" + letter + b"B" in Path("b.fits").read_bytes()


@pytest.mark.parametrize("flag", ["--defocus 1e308", "--motion 1e308,0", "--gaussian 1e308"])
def test_a_huge_kernel_is_refused_before_it_is_built(flag):
    assert "--max-pixels" in said(f"deconvolve a.png {flag} -o b.png", 1)
