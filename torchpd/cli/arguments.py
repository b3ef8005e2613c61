"""The command's options and help. This module must not import torch."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchpd import __version__
from torchpd.io.files import MAX_PIXELS
from torchpd.io.units import IMMERSIONS

_COMMANDS = {
    "denoise": ("remove noise", "noisy.png -o clean.png"),
    "deconvolve": ("undo a blur, which is found if none is given", "shaken.jpg -o sharp.png"),
    "inpaint": ("fill in marked pixels", "photo.png --mask scratches.png -o mended.png"),
    "superres": ("enlarge an image, or the middle frame of a clip", "clip/ --frames -o large.png"),
    "segment": ("label regions", "photo.png --scribbles marks.png -o labels.png"),
    "flow": ("estimate optical flow", "a.png b.png -o motion.flo"),
    "stereo": ("estimate disparity", "left.png right.png --max-disparity 63 -o disparity.tif"),
}
_LEARNED = "default: learned for a photograph without --weight, else "


def parser() -> argparse.ArgumentParser:
    examples = {name: f"  torchpd {name} {usage}" for name, (_, usage) in _COMMANDS.items()}
    root = argparse.ArgumentParser(
        "torchpd",
        description="Restores and analyses photographs, stacks and volumes.",
        epilog="\n".join(["examples:", *examples.values()]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    root.add_argument("--version", action="version", version=__version__)
    subparsers = root.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, (summary, _) in _COMMANDS.items():
        commands[name] = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=f"example:\n{examples[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        _add_common(commands[name], is_pair=name in ("flow", "stereo"))

    for name in ("denoise", "deconvolve"):
        add = commands[name].add_argument
        usual = "l2" + ", but poisson for measured light" * (name == "deconvolve")
        add("--fidelity", choices=("l2", "l1", "huber", "poisson"), help=f"default: {usual}")
        add(
            "--regularizer",
            choices=("tv", "huber", "tgv", "hessian", "roughness", "learned"),
            help=_LEARNED + "tv" + ", or roughness for poisson" * (name == "deconvolve"),
        )
        add("--volume", action="store_true", help="solve a stack in 3-D, not page by page")
        add(
            "--spacing",
            **_numbers((2, 3), "SIZE", _positive),
            help="of a voxel: [Z,]Y,X; by default the file's",
        )
    for name in ("denoise", "deconvolve", "inpaint"):
        add = commands[name].add_mutually_exclusive_group().add_argument
        add("--mask", type=Path, help="bright or opaque where pixels are missing, besides NaN")
        add("--known", type=Path, help="the opposite: bright or opaque where they are not")
    for name in ("denoise", "deconvolve", "inpaint", "superres"):
        add = commands[name].add_argument
        add("--strength", type=_positive, default=1.0, help="a factor on the weight; default: 1")
        add(
            "--depth",
            choices=("8", "16", "float"),
            help="of the output; by default the input's, or more for a measurement that needs it",
        )
        add(
            "--kind",
            choices=("photograph", "measurement"),
            help="sets the defaults; by default from the file",
        )
        add("--memory", type=_bytes, metavar="SIZE", help="stay within this, such as 2GB")
        add("--scheduler", metavar="ADDRESS", help="send the chunks to this Dask cluster")
    for name in ("denoise", "deconvolve", "superres"):
        add = commands[name].add_argument
        add("--noise", type=_positive, metavar="SIGMA", help="its deviation; default: estimated")
    for name in (name for name in commands if name != "flow"):
        add = commands[name].add_argument
        add("--tol", type=_positive, help="solve until the energy is this near, such as 1e-4")
        add("--iterations", type=_at_least(1, int), help="run so many; with --tol, at most")
    for name, usual in (("deconvolve", "chosen from a photograph"), ("superres", "1")):
        about = f"the file's tone curve: srgb, a power, or 1 for none; default: {usual}"
        commands[name].add_argument("--gamma", type=_gamma, help=about)
    _add_blur(commands["deconvolve"])
    _add_optics(commands["deconvolve"])
    commands["inpaint"].add_argument(
        "--regularizer", choices=("framelet", "tgv", "tv", "learned"), help=_LEARNED + "framelet"
    )
    add = commands["superres"].add_argument
    add("--scale", type=_at_least(1, float), default=4, help="such as 1.5; default: %(default)s")
    add(
        "--blur",
        type=_lens,
        help="the resizer (bicubic, lanczos, box), or the lens's Gaussian sigma in output pixels; "
        "with --frames, auto",
    )
    add(
        "--regularizer",
        choices=("hessian", "huber", "learned"),
        help=_LEARNED + "hessian",
    )
    add("--frames", action="store_true", help="the inputs are one clip, ordered by number")
    add(
        "--window",
        type=_at_least(2, int),
        metavar="COUNT",
        help="with --frames: enlarge every frame, each from so many around it",
    )
    add("--joint", action="store_true", help="with --frames: refine flows and image in turn")
    add("--flows", type=Path, nargs="+", help="with --frames: a .flo per frame, to the middle one")
    add = commands["segment"].add_mutually_exclusive_group(required=True).add_argument
    add("--scribbles", type=Path, help="an image with a colour per label, on black or transparent")
    add(
        "--means",
        type=float,
        nargs="+",
        help="each label's grey value, in the file's units or with white as 1",
    )
    commands["flow"].add_argument("--penalty", choices=("l1", "l2"), default="l1")
    add = commands["stereo"].add_argument
    add("--min-disparity", type=int, default=0, help="default: %(default)s")
    add("--max-disparity", type=int, default=63, help="default: %(default)s")
    add("--truncation", type=_at_least(1, float), help="larger jumps cost no more than this one")
    return root


def _add_common(command: argparse.ArgumentParser, is_pair: bool) -> None:
    add = command.add_argument
    if is_pair:
        add("inputs", type=Path, nargs=2, metavar="IMAGE")
    else:
        add("inputs", type=Path, nargs="+", metavar="IN", help="files or folders")
    add("-o", "--output", required=True, help="a file; a folder for several inputs")
    add("--weight", type=_at_least(0, float), help="of the regulariser; by default automatic")
    add("--axes", type=_axes, help="names for the array's axes, such as TZCYX; S is colour")
    add("--compare", action="store_true", help="also write OUT.compare.png: before and after")
    add("--zarr-version", choices=("0.4", "0.5"), help="of OME-Zarr; default: the input's, or 0.5")
    add("--device", help="such as cpu or cuda:1; by default a GPU if there is one")
    add(
        "--max-pixels",
        type=_at_least(1, int),
        default=MAX_PIXELS,
        help="refuse to hold a larger image, kernel or cost volume whole; default: %(default)s",
    )


def _add_blur(command: argparse.ArgumentParser) -> None:
    add = command.add_mutually_exclusive_group().add_argument
    add(
        "--kernel",
        type=Path,
        action="append",
        help="an image, .npy or text; repeat it for each channel",
    )
    sigmas = _numbers((1, 2, 3), "SIGMA", _at_least(0, float), nargs=None)
    add("--gaussian", **sigmas, help="in pixels; or [Z,]Y,X for one along each axis")
    add("--defocus", type=_positive, metavar="RADIUS", help="a disc, in pixels")
    add(
        "--motion",
        type=_motion,
        metavar="LENGTH,ANGLE",
        help="in pixels, and degrees from right to up",
    )
    add("--blur-size", type=_at_least(3, int), metavar="PIXELS", help="of a blur to find, at most")
    add = command.add_mutually_exclusive_group().add_argument
    add("--raw-kernel", action="store_true", help="take the kernel as it is, with its background")
    add(
        "--centre-kernel",
        "--center-kernel",
        action="store_true",
        help="move its peak to the middle, also if it looks like a shake",
    )
    add = command.add_argument
    add(
        "--background",
        type=_number_or_path,
        help="in the file's units, or an image of it; for counts, it is estimated by default",
    )
    add("--save-kernel", type=Path, metavar="FILE", help="write the kernel: .png, .tif, .npy, .txt")
    add("--nonnegative", action="store_true", help="keep the result from falling below zero")
    boundaries = ("unknown", "reflect", "mirror", "circular", "zero", "replicate")
    add("--boundary", choices=boundaries, default="unknown", help="the scene past the frame")


def _add_optics(command: argparse.ArgumentParser) -> None:
    about = "A microscope's PSF. An OME-TIFF may state these; --spacing is then in micrometres."
    add = command.add_argument_group("optics", about).add_argument
    add("--na", type=_positive, help="the objective's numerical aperture")
    add("--wavelength", type=_wavelengths, metavar="NM", help="of emission; 520,610 for channels")
    add("--immersion", type=_index, help=f"its refractive index, or {', '.join(IMMERSIONS)}")
    add("--sample", type=_index, help="the same of the sample; by default the immersion's")
    add("--sample-depth", type=_at_least(0, float), help="in micrometres below the cover glass")
    add("--pinhole", type=_positive, help="of a confocal microscope, in Airy units")
    add("--excitation", type=_wavelengths, metavar="NM", help="of a confocal microscope's laser")


def _wavelengths(text: str) -> list[float]:
    """In micrometres. No light has as few nanometres as those, so both units are understood."""
    return [x / 1000 if x > 20 else x for x in map(_positive, text.split(","))]


def _index(text: str) -> float:
    try:
        return IMMERSIONS.get(text.lower()) or _at_least(1, float)(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be an index or one of {', '.join(IMMERSIONS)}"
        ) from None


def _numbers(
    counts: tuple[int, ...], name: str, kind: Callable[[str], float], nargs: str | None = "+"
) -> dict[str, Any]:
    """The options of a flag that takes a few numbers, with commas or else spaces between."""

    class Numbers(argparse.Action):
        def __call__(self, parser: Any, found: Any, words: Any, flag: str | None = None) -> None:
            texts = (",".join(words) if nargs else words).split(",")
            try:
                setattr(found, self.dest, list(map(kind, texts)))
            except (ValueError, argparse.ArgumentTypeError) as error:
                raise argparse.ArgumentError(self, str(error)) from None
            if len(texts) not in counts:
                raise argparse.ArgumentError(self, f"takes {min(counts)} to {max(counts)} numbers")

    return {"action": Numbers, "metavar": name, "nargs": nargs}


def _axes(text: str) -> str:
    axes = text.upper()
    is_unique = all(axes.count(axis) <= 1 for axis in "TZCYXS")
    if not (re.fullmatch(r"[TZCYXSQ]+", axes) and is_unique and {"Y", "X"} <= set(axes)):
        raise argparse.ArgumentTypeError(f"must be Y, X and some of T, Z, C, S and Q, not {text}")
    return axes


def _bytes(text: str) -> float:
    if not (found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([MGT])(I?)B?", text.upper())):
        raise argparse.ArgumentTypeError(f"must be a size such as 800MB or 2GB, not {text}")
    return _positive(found[1]) * (1024 if found[3] else 1000) ** (2 + "MGT".index(found[2]))


def _gamma(text: str) -> str | float:
    if text.lower() != "srgb" and not re.fullmatch(r"\d+\.?\d*|\.\d+", text):
        raise argparse.ArgumentTypeError(f"must be srgb or a number, such as 2.2, not {text}")
    return "srgb" if text.lower() == "srgb" else _positive(text)


def _lens(text: str) -> str | float:
    return (
        text
        if text in ("auto", "bicubic", "lanczos", "box")
        else _at_least(0, float)(text) or "box"
    )


def _motion(text: str) -> tuple[float, float]:
    length, comma, angle = text.partition(",")
    if not comma or not math.isfinite(float(angle)):
        raise argparse.ArgumentTypeError(f"must be LENGTH,ANGLE, such as 15,30, not {text}")
    return _positive(length), float(angle)


def _number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive, not {text}")
    return float(text)


def _at_least(lowest: int, kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not lowest <= kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {lowest}, not {text}")
        return kind(text)

    return number
