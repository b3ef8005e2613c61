import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
from command import error
from PIL import Image, ImageCms

from torchpd.cli import main
from torchpd.io.files import expand
from torchpd.io.flo import read_flow, write_flow
from torchpd.io.reading import open_stack
from torchpd.models import Denoise

COLOUR = skimage.data.astronaut()[100:140, 200:248]
GREY = COLOUR[..., 1]
ALPHA = np.arange(GREY.size, dtype=np.uint8).reshape(GREY.shape)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
DEEP = COLOUR.astype(np.uint16) * 250 + 7


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(GREY).save("a.png")


def run(line):
    return main(line.split())


def pillow(array, mode=None, **options):
    image = Image.fromarray(array)
    return lambda path: (image.convert(mode) if mode else image).save(path, **options)


def tiff(array, **options):
    return lambda path: tifffile.imwrite(path, array, **options)


PALETTE = Image.fromarray(COLOUR).quantize(16)
STACK = np.stack([GREY, GREY // 2, GREY // 3])
# name: (writer, the pixels that it holds)
FILES = {
    "one bit.png": (pillow(GREY > 128), GREY > 128),
    "Bjørn é.PNG": (pillow(COLOUR, icc_profile=PROFILE), COLOUR),
    "deep.png": (pillow(DEEP[..., 0], icc_profile=PROFILE), DEEP[..., 0]),
    "deep colour.png": (lambda path: path.write_bytes(imagecodecs.png_encode(DEEP)), DEEP),
    "palette.png": (PALETTE.save, np.asarray(PALETTE.convert("RGB"))),
    "alpha.png": (pillow(np.dstack([COLOUR, ALPHA])), COLOUR),
    "grey alpha.png": (pillow(np.dstack([GREY, ALPHA])), GREY),
    "deep.tif": (tiff(DEEP, photometric="rgb", iccprofile=PROFILE), DEEP),
    "alpha.tif": (pillow(np.dstack([COLOUR, ALPHA])), COLOUR),
    "planar.tif": (tiff(COLOUR.transpose(2, 0, 1), photometric="rgb", planarconfig=2), COLOUR),
    "float.TIFF": (tiff(GREY * np.float32(-3.5)), GREY * np.float32(-3.5)),
    "big-endian.tif": (tiff(DEEP[..., 0], byteorder=">"), DEEP[..., 0]),
    "lzw.tif": (tiff(GREY, compression="lzw"), GREY),
    "inverted.tif": (tiff(255 - GREY, photometric="miniswhite"), GREY),
    "turned.tif": (tiff(np.rot90(GREY), extratags=[(274, 3, 1, 6)]), GREY),
    "stack.tif": (tiff(STACK, photometric="minisblack"), STACK),
    "array.npy": (lambda path: np.save(path, COLOUR / 255), COLOUR / 255),
    "volume.npy": (lambda path: np.save(path, STACK.astype(np.int16)), STACK.astype(np.int16)),
}


@pytest.mark.parametrize("name", FILES)
def test_a_zero_weight_gives_the_file_back(name):
    (write, pixels), source = FILES[name], Path(name)
    write(source)
    target = source.with_stem("result")
    assert main(["denoise", name, "-o", str(target), "--weight", "0", "--compare"]) == 0
    with open_stack(target, wants_colour=True) as stack:
        after, profile = stack.read(), stack.header.profile
    np.testing.assert_array_equal(after.pixels.squeeze(), pixels, strict=True)
    assert (profile == PROFILE) == (name in ("Bjørn é.PNG", "deep.png", "deep.tif"))
    assert "alpha" not in name or np.array_equal(after.alpha.squeeze(), ALPHA)
    assert Image.open("result.compare.png").size == (96, 40)


def test_jpeg_rotation_and_cmyk():
    exif = Image.Exif()
    exif[274] = 6
    pillow(np.rot90(COLOUR), quality=98, exif=exif, icc_profile=PROFILE)("turned.jpg")
    pillow(COLOUR, "CMYK", quality=98)("print.JPEG")
    for source, target, mode in [
        ("turned.jpg", "b.jpg", "RGB"),
        ("print.JPEG", "c.jpg", "CMYK"),
        ("print.JPEG", "d.tif", "CMYK"),
        ("print.JPEG", "e.png", "RGB"),
    ]:
        assert run(f"denoise {source} -o {target} --weight 0") == 0
        assert Image.open(target).mode == mode
        assert error(Image.open(target).convert("RGB"), COLOUR) < 4
    assert Image.open("b.jpg").info["icc_profile"] == PROFILE


@pytest.mark.parametrize(
    ("line", "is_learned"),
    [
        ("denoise a.png", True),
        ("superres a.png --scale 1", True),
        ("denoise a.png --weight 0.1", False),
        ("denoise a.png --regularizer huber", False),
        ("denoise deep.png", False),
    ],
)
def test_a_plain_call_on_eight_bits_uses_the_learned_regulariser(line, is_learned, capsys):
    Image.fromarray(DEEP[..., 0]).save("deep.png")
    assert run(f"{line} -o b.png") == 0
    assert ("learned regulariser" in capsys.readouterr().err) == is_learned
    if line == "denoise a.png":
        assert error(Image.open("b.png"), 255 * Denoise(regularizer="learned")(GREY).numpy()) < 0.4


def test_a_dim_16_bit_stack_takes_its_neighbouring_pages():
    clean = np.stack([500 + 11.0 * GREY] * 8)
    noisy = (clean + np.random.default_rng(0).normal(0, 150, clean.shape)).astype(np.uint16)
    tifffile.imwrite("dim.tif", noisy)
    assert run("denoise dim.tif -o pages.tif --regularizer tv") == 0
    assert run("denoise dim.tif -o volume.tif") == 0
    pages, volume = tifffile.imread("pages.tif"), tifffile.imread("volume.tif")
    assert pages.dtype == volume.dtype == np.uint16
    assert error(volume, clean) < error(pages, clean) < 0.65 * 150


@pytest.mark.parametrize("bright", [np.uint8(1), np.uint8(255), np.uint8([255, 0, 0])])
def test_inpaint_with_each_kind_of_mask(bright):
    missing = np.zeros(GREY.shape, bool)
    missing[:, 20] = True
    Image.fromarray(np.multiply.outer(missing, bright)).save("mask.png")
    Image.fromarray(GREY * ~missing).save("scratched.png")
    assert run("inpaint scratched.png --mask mask.png -o b.png") == 0
    result = np.asarray(Image.open("b.png"))
    assert np.array_equal(result[~missing], GREY[~missing])
    assert error(result[missing], GREY[missing]) < 12


def test_flow_and_stereo():
    Image.fromarray(np.roll(GREY, -2, 1)).save("b.png")
    for target in ("v.flo", "v.png", "v.npy --compare"):
        assert run(f"flow a.png b.png -o {target}") == 0
    assert np.allclose(np.median(read_flow(Path("v.flo")), (0, 1)), [-2, 0], atol=0.05)
    assert np.array_equal(np.load("v.npy"), read_flow(Path("v.flo")))
    assert Image.open("v.png").mode == "RGB"
    assert run("stereo a.png b.png --max-disparity 5 -o d.tif") == 0
    assert np.median(tifffile.imread("d.tif")) == 2


def test_superres_takes_the_middle_frame_by_number():
    Path("clip").mkdir()
    for number, level in ((1, 10), (2, 100), (10, 200)):
        Image.new("LA", (8, 6), (level, 77)).save(f"clip/f{number}.png")
        write_flow(Path(f"f{number}.flo"), np.zeros((6, 8, 2)))
    assert [path.stem for path in expand([Path("clip")])] == ["f1", "f2", "f10"]
    for options in ("--joint", "--flows f1.flo f2.flo f10.flo"):
        assert run(f"superres clip --frames --scale 2 -o b.png {options}") == 0
        assert np.array_equal(Image.open("b.png"), np.full((12, 16, 2), (100, 77)))
    assert run("superres a.png --scale 3 --blur 0.5 -o c.png") == 0
    assert Image.open("c.png").size == (144, 120)


def test_segment():
    halves, marks = np.tile(np.arange(48) >= 24, (40, 1)), np.zeros((40, 48, 3), np.uint8)
    noise = np.random.default_rng(0).normal(0, 20, halves.shape)
    Image.fromarray((90 + 70 * halves + noise).astype(np.uint8)).save("halves.png")
    marks[:, 3, 2] = marks[:, 40, 0] = 255
    Image.fromarray(marks).save("marks.png")
    for options in ("--scribbles marks.png", "--means 0.35 0.63", "--means 90 160"):
        assert run(f"segment halves.png {options} -o labels.npy") == 0
        assert (np.load("labels.npy") == halves).mean() > 0.99


def test_a_folder_goes_on_past_a_bad_file(capsys):
    Path("in").mkdir()
    Path("in/1.png").write_text("no image")
    pillow(GREY)("in/2.png")
    assert run("denoise in a.png -o results") == 1
    assert sorted(path.name for path in Path("results").iterdir()) == ["2.png", "a.png"]
    assert "1.png: not a PNG" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["deep colour.png", "alpha.png", "stack.tif", "lzw.tif", "array.npy", "c.jpg"]
)
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_truncated_file_gets_one_line(name, share, capsys):
    path = Path(name)
    (FILES[name][0] if name in FILES else pillow(COLOUR))(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert main(["denoise", name, "-o", "b.tif"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert name in line
    assert not Path("b.tif").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise missing.png -o b.png", "missing.png: no such file"),
        ("denoise a.png -o ./a.png", "a.png: is an input"),
        ("denoise a.png -o .", "a.png: is an input"),
        ("denoise a.png -o b.gif", "b.gif: the name must end in"),
        ("denoise a.png -o nowhere/b.png", "does not exist"),
        ("denoise a.png -o b.png --max-pixels 100", "a.png: 1,920 pixels exceed"),
        ("denoise a.png -o b.png --device tpu", "--device tpu"),
        ("denoise a.png -o b.png --volume", "a.png: --volume"),
        ("denoise a.png -o b.jpg --depth 16", "b.jpg: this format cannot hold uint16"),
        ("denoise nan.npy -o b.npy", "nan.npy: the image holds NaN"),
        ("deconvolve nan.npy --kernel a.png -o a.png", "a.png: is an input"),
        ("inpaint nan.npy --mask a.png -o b.npy", "--mask has size"),
        ("flow a.png a.png -o b.txt", "b.txt"),
    ],
)
def test_failures_name_the_file_and_change_nothing(line, message, capsys):
    np.save("nan.npy", np.full((5, 5), np.nan))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(line) == 1
    (found,) = (x for x in capsys.readouterr().err.splitlines() if "taken for a" not in x)
    assert message in found
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_the_pixel_limit_needs_only_the_header(capsys):
    Image.new("1", (20_000, 20_000)).save("huge.png")
    Path("huge.png").write_bytes(Path("huge.png").read_bytes()[:200])
    assert run("denoise huge.png -o b.png") == 1
    assert "400,000,000 pixels exceed" in capsys.readouterr().err


def test_an_interrupt_leaves_the_old_file_and_no_other(monkeypatch):
    def interrupted(file, *args, **options):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(tifffile, "imwrite", interrupted)
    Path("b.tif").write_bytes(b"old")
    assert run("denoise a.png -o b.tif") == 130
    assert sorted(path.name for path in Path().iterdir()) == ["a.png", "b.tif"]
    assert Path("b.tif").read_bytes() == b"old"


@pytest.mark.parametrize(
    ("line", "unit"),
    [
        ("denoise a.png --regularizer tv", "it/s"),
        ("superres a.png --scale 2 --blur 1", "round"),
        ("superres a.png --scale 2 --regularizer huber", "it/s"),
        ("flow a.png a.png", "it/s"),
        ("stereo a.png a.png --max-disparity 3", "it/s"),
    ],
)
def test_progress_shows_on_a_terminal_only(line, unit, monkeypatch, capsys):
    monkeypatch.setattr("torchpd._progress.DELAY", 0)
    run(f"{line} -o b.png")
    assert unit not in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(f"{line} -o b.png")
    assert unit in capsys.readouterr().err


@pytest.mark.parametrize(("call", "is_spared"), [("main()", True), ("main(sys.argv[1:])", False)])
def test_only_a_process_of_its_own_is_spared_the_last_collection(call, is_spared):
    script = f"""
import atexit, gc, sys
from torchpd.cli import main
atexit.register(lambda: print(gc.get_freeze_count() > 0))
sys.exit({call})
"""
    command = [sys.executable, "-c", script, "denoise", "a.png", "-o", "b.png", "--regularizer=tv"]
    assert subprocess.check_output(command, text=True).split() == [str(is_spared)]
    assert imagecodecs.imread("b.png").shape == GREY.shape


def test_help_has_examples_and_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchpd", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    for name in ("denoise", "deconvolve", "inpaint", "superres", "segment", "flow", "stereo"):
        assert f"torchpd {name} " in shown.stdout
    assert not any(line.endswith(" torch") for line in shown.stderr.splitlines())
