"""Runs a command over its files, going on past those that fail."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from pathlib import Path

import torch
from tqdm import tqdm

from torchpd._progress import showing
from torchpd.cli.notes import telling
from torchpd.cli.plans import around
from torchpd.cli.processing import outputs_of, process
from torchpd.cli.setup import Setup
from torchpd.io import files
from torchpd.io.files import FileError


def run(arguments: Namespace) -> int:
    with telling():
        setup, jobs = Setup(arguments, choose_device(arguments.device)), _jobs(arguments)
    inputs = [*setup.files, *(path for sources, _ in jobs for path in sources)]
    failed, written = False, set[tuple[int, int]]()
    for sources, target in tqdm(jobs, unit="file", disable=len(jobs) == 1 or None):
        outputs = outputs_of(arguments, target)
        before = _identities(outputs)
        try:
            for path in (x for x in outputs if _identities([x]) & written):
                raise FileError(sources[0], f"{path} is already the output of another input")
            with telling(f"{sources[0]}: "), showing():
                process(setup, sources, target, inputs)
        except FileError as error:
            failed = True
            tqdm.write(f"torchpd: {error}", sys.stderr)
        # A job that fails may have written some of its files.
        written |= _identities(outputs) - before
    return int(failed)


def _identities(paths: list[Path]) -> set[tuple[int, int]]:
    """Return those of the files that exist. Links, and names in another case, may be one file."""
    return {(x.st_dev, x.st_ino) for x in map(os.stat, filter(os.path.exists, paths))}


def choose_device(name: str | None, local_rank: int | None = None) -> torch.device:
    """Under `torchrun`, each rank takes its own GPU and touches no other."""
    # Apple's GPUs cannot exchange slabs.
    is_apple = local_rank is None and torch.backends.mps.is_available()
    name = name or ("cuda" if torch.cuda.is_available() else "mps" if is_apple else "cpu")
    try:
        device = torch.device(name)
        if device.type == "cuda" and local_rank is not None:
            device = _own_gpu(device, local_rank)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name}: {str(error).splitlines()[0]}") from None
    return device


def _own_gpu(device: torch.device, local_rank: int) -> torch.device:
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", local_rank + 1))
    if device.index is not None and ranks > 1:
        raise ValueError(f"ranks cannot share {device}; choose GPUs with CUDA_VISIBLE_DEVICES")
    if ranks > (count := torch.cuda.device_count()):
        raise ValueError(
            f"this machine has {ranks} ranks, but only {count} GPUs for them; "
            "lower --nproc-per-node, or add --device cpu"
        )
    device = torch.device("cuda", local_rank if device.index is None else device.index)
    torch.cuda.set_device(device)
    return device


def _jobs(arguments: Namespace) -> list[tuple[list[Path], Path]]:
    """The input files of each job, with its output."""
    output, is_clip = Path(arguments.output), getattr(arguments, "frames", False)
    if arguments.command in ("flow", "stereo"):
        return [(arguments.inputs, output)]
    sources = files.expand(arguments.inputs)
    window = getattr(arguments, "window", None)
    if window and arguments.flows:
        raise ValueError("--flows lead to one middle frame, so --window cannot take them")
    sources = files.by_number(sources) if is_clip else sources
    if is_clip and not (window and len(sources) > 1):
        return [(sources, output)]
    if not is_clip and any(getattr(arguments, x, None) for x in ("joint", "flows", "window")):
        raise ValueError("--joint, --flows and --window need --frames")
    if getattr(arguments, "save_kernel", None) and len(sources) > 1:
        raise ValueError("--save-kernel names one file, but there are several inputs")
    is_image = files.suffix_of(output) in files.SUFFIXES["zarr"]
    wants_folder = not is_image and (output.is_dir() or arguments.output.endswith(("/", os.sep)))
    if not wants_folder and files.suffix_of(output) in files.IMAGE_SUFFIXES and len(sources) > 1:
        raise FileError(output, "several inputs need a folder as the output")
    if not wants_folder and len(sources) == 1 and (output.suffix or sources == arguments.inputs):
        return [(sources, output)]
    with files.naming(output):
        output.mkdir(parents=True, exist_ok=True)
    return [(around(sources, k, window or 1), output / x.name) for k, x in enumerate(sources)]
