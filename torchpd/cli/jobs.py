"""Runs a command over its files, going on past those that fail."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from tqdm import tqdm

from torchpd.cli.commands import Commands, flow_colours
from torchpd.io import files
from torchpd.io.files import FileError
from torchpd.io.flo import write_flow
from torchpd.io.picture import Picture, from_float, to_float
from torchpd.io.reading import read_picture
from torchpd.io.writing import check_format, write_picture


def run(arguments: Namespace) -> int:
    # What tifffile logs about a broken file is reported as that file's error.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    commands = Commands(arguments, choose_device(arguments.device))
    jobs = _jobs(arguments)
    inputs = [*commands.shared_files, *(path for sources, _ in jobs for path in sources)]
    failed, written = False, set[Path]()
    for sources, target in tqdm(jobs, unit="file", disable=len(jobs) == 1 or None):
        try:
            if target in written:
                raise FileError(sources[0], f"{target} is already the output of another input")
            with warnings.catch_warnings(record=True) as notes:
                _process(commands, sources, target, inputs)
            written.add(target)
            for note in notes:
                tqdm.write(f"torchpd: {sources[0]}: warning: {note.message}", sys.stderr)
        except FileError as error:
            failed = True
            tqdm.write(f"torchpd: {error}", sys.stderr)
    return int(failed)


def choose_device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name}: {str(error).splitlines()[0]}") from None
    return device


def _jobs(arguments: Namespace) -> list[tuple[list[Path], Path]]:
    """The input files of each job, with its output."""
    output, is_clip = Path(arguments.output), getattr(arguments, "frames", False)
    if arguments.command in ("flow", "stereo"):
        return [(arguments.inputs, output)]
    sources = files.expand(arguments.inputs)
    if is_clip:
        return [(files.by_number(sources), output)]
    if getattr(arguments, "joint", False) or getattr(arguments, "flows", None):
        raise ValueError("--joint and --flows need --frames")
    wants_folder = output.is_dir() or arguments.output.endswith(("/", os.sep))
    if not wants_folder and output.suffix.lower() in files.IMAGE_SUFFIXES and len(sources) > 1:
        raise FileError(output, "several inputs need a folder as the output")
    if not wants_folder and len(sources) == 1 and (output.suffix or sources == arguments.inputs):
        return [(sources, output)]
    with files.naming(output):
        output.mkdir(parents=True, exist_ok=True)
    return [([source], output / source.name) for source in sources]


@torch.no_grad()
def _process(commands: Commands, sources: list[Path], target: Path, inputs: list[Path]) -> None:
    arguments = commands.arguments
    comparison = target.with_name(f"{target.stem}.compare.png")
    for path in (target, comparison) if arguments.compare else (target,):
        files.check_target(path, inputs)
    pictures = [read_picture(path, arguments.max_pixels) for path in sources]
    is_flo = arguments.command == "flow" and target.suffix.lower() == ".flo"
    if not is_flo:
        check_format(target, _blank_result(commands, pictures[0]))
    elif len(pictures[0].pixels) > 1:
        raise FileError(target, "a .flo file holds one flow, but the input is a stack")
    with files.naming(sources[0]):
        result = getattr(commands, arguments.command)(pictures, target)
    if is_flo:
        write_flow(target, result.pixels[0])
    else:
        write_picture(target, result)
    if arguments.compare:
        before = pictures[len(pictures) // 2 if arguments.command == "superres" else 0]
        write_picture(comparison, _side_by_side(before, result, arguments.command))


def _blank_result(commands: Commands, source: Picture) -> Picture:
    """Has the form of the result, so that a wrong format is refused before the work."""
    pages = 1 if getattr(commands.arguments, "frames", False) else len(source.pixels)
    if not hasattr(commands.arguments, "depth"):
        return Picture(np.zeros((pages, 1, 1, 1), np.uint8))
    blank = np.zeros((pages, 1, 1, source.pixels.shape[-1]), commands.depth(source))
    return replace(source, pixels=blank)


def _side_by_side(before: Picture, after: Picture, command: str) -> Picture:
    """The middle pages, in 8 bits. Deeper images are stretched to their range."""
    left, right = (
        torch.from_numpy(to_float(picture.pixels[len(picture.pixels) // 2])).movedim(-1, 0).float()
        for picture in (before, after)
    )
    right = flow_colours(right) if command == "flow" and len(right) == 2 else right
    left = F.interpolate(left[None], right.shape[-2:])[0].nan_to_num()
    is_same_kind = command not in ("flow", "stereo", "segment")
    halves = []
    for image, picture in ((left, before), (right, after)):
        if (before if is_same_kind else picture).pixels.dtype != np.uint8:
            lowest, highest = (right if is_same_kind else image).aminmax()
            image = (image - lowest) / (highest - lowest).clamp(min=1e-30)
        image = (1 - image[:3]) * (1 - image[3:]) if picture.is_cmyk else image
        halves.append(image if len(image) == 3 else image.mean(0).expand(3, -1, -1))
    both = torch.cat(halves, 2).movedim(0, -1)[None].numpy()
    return Picture(from_float(both, np.dtype(np.uint8)))
