"""The command's options and help. This module must not import torch."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from torchpd import __version__
from torchpd.io.files import MAX_PIXELS

_COMMANDS = {
    "denoise": ("remove noise", "noisy.png -o clean.png"),
    "deconvolve": ("undo a known blur", "shaken.jpg --kernel shake.txt -o sharp.png"),
    "inpaint": ("fill in marked pixels", "photo.png --mask scratches.png -o mended.png"),
    "superres": ("enlarge an image, or the middle frame of a clip", "clip/ --frames -o large.png"),
    "segment": ("label regions", "photo.png --scribbles marks.png -o labels.png"),
    "flow": ("estimate optical flow", "a.png b.png -o motion.flo"),
    "stereo": ("estimate disparity", "left.png right.png --max-disparity 63 -o disparity.tif"),
}


def parser() -> argparse.ArgumentParser:
    examples = {name: f"  torchpd {name} {usage}" for name, (_, usage) in _COMMANDS.items()}
    root = argparse.ArgumentParser(
        "torchpd",
        description="Restores and analyses PNG, JPEG, TIFF and .npy images.",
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
        add("--fidelity", choices=("l2", "l1", "huber", "poisson"), default="l2", help="the noise")
        add("--regularizer", choices=("tv", "huber", "tgv"), default="tv")
        add("--volume", action="store_true", help="solve a TIFF stack in 3-D, not page by page")
    for name in ("denoise", "deconvolve", "inpaint", "superres"):
        commands[name].add_argument(
            "--depth", choices=("8", "16", "float"), help="of the output; by default the input's"
        )
    commands["deconvolve"].add_argument(
        "--kernel", type=Path, required=True, help="an image, .npy or text; scaled to sum to 1"
    )
    add = commands["inpaint"].add_argument
    add("--mask", type=Path, required=True, help="bright or opaque where pixels are missing")
    add("--regularizer", choices=("framelet", "tgv", "tv"), default="framelet")
    add = commands["superres"].add_argument
    add("--scale", type=_at_least(1, int), default=4, help="default: %(default)s")
    add("--blur", type=_at_least(0, float), help="the camera's Gaussian σ, in output pixels")
    add("--frames", action="store_true", help="the inputs are one clip, ordered by number")
    add("--joint", action="store_true", help="with --frames: refine flows and image in turn")
    add("--flows", type=Path, nargs="+", help="with --frames: a .flo per frame, to the middle one")
    add = commands["segment"].add_mutually_exclusive_group(required=True).add_argument
    add("--scribbles", type=Path, help="an image with a colour per label, on black or transparent")
    add("--means", type=float, nargs="+", help="each label's grey value; white is 1")
    commands["flow"].add_argument("--penalty", choices=("l1", "l2"), default="l1")
    add = commands["stereo"].add_argument
    add("--max-disparity", type=_at_least(2, int), default=63, help="default: %(default)s")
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
    add("--compare", action="store_true", help="also write OUT.compare.png: before and after")
    add("--device", help="such as cpu or cuda:1; by default a GPU if there is one")
    add(
        "--max-pixels",
        type=_at_least(1, int),
        default=MAX_PIXELS,
        help="refuse larger files; default: %(default)s",
    )


def _at_least(lowest: int, kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not lowest <= kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {lowest}, not {text}")
        return kind(text)

    return number
